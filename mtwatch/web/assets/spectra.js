// Amplitude spectra of the span on view, with the lines that the site's estimate names.

const CHANNEL_TONES = { hx: "blue", hy: "red", hz: "ink", ex: "blue", ey: "red" };
const NEAR_LINE = 1.06; // in period

function lineName(line) {
  const base = line.source ?? (line.harmonic > 1 ? `${figures(line.fundamental_hz)} Hz` : "a line");
  const kin = line.harmonic > 1 ? `harmonic ${line.harmonic} of ${base}` : base;
  return `${figures(line.frequency_hz, 4)} Hz: ${kin}${line.aliased ? ", aliased" : ""}`;
}

const linesNear = (lines, periodS) =>
  lines.filter((line) => Math.abs(Math.log(line.frequency_hz * periodS)) < Math.log(NEAR_LINE));

// The strongest are labelled, as far as there is room.
function lineMarks(lines, sx, height) {
  const labelled = [];
  return [...lines]
    .sort((a, b) => b.prominence_db - a.prominence_db)
    .map((line) => {
      const x = sx(1 / line.frequency_hz);
      const hasRoom = labelled.every((other) => Math.abs(other - x) > 60);
      if (hasRoom) labelled.push(x);
      return [
        stroke(`M${x},0V${hasRoom ? height : 8}`, "thin dotted ink notch"),
        hasRoom && label(x + 3, 12, `${figures(line.frequency_hz)} Hz`),
      ];
    });
}

function spectraParts(series, lines) {
  const group = (letter, title) => {
    const channels = Object.entries(series.channels).filter(
      ([name, channel]) =>
        name.startsWith(letter) && channel.raw_spectrum?.some((value) => value > 0),
    );
    if (!channels.length) return null;
    const units = [...new Set(channels.map(([, channel]) => channel.units))].join(" or ");
    const own = lines.filter((line) => line.channels.some((name) => name.startsWith(letter)));
    const trace = (sx, sy, name, values, look) =>
      curve(sx, sy, series.period, values, `${look} ${CHANNEL_TONES[name]}`);
    const drawn = plot({
      title: `${title} (${units} per √Hz)`,
      height: 250,
      x: periodAxis(series.period),
      y: {
        kind: "log",
        range: logRange(
          channels.map(([, channel]) => [channel.raw_spectrum, channel.cleaned_spectrum]),
        ),
      },
      draw: (sx, sy, width, height) => [
        lineMarks(own, sx, height),
        channels.map(([name, channel]) => [
          trace(sx, sy, name, channel.raw_spectrum, "thin dashed"),
          trace(sx, sy, name, channel.cleaned_spectrum, ""),
        ]),
      ],
      tip: (periodS) => {
        const n = nearestPeriod(series.period, periodS);
        const values = channels.map(
          ([name, each]) =>
            `${name} ${figures(each.cleaned_spectrum[n])}, raw ${figures(each.raw_spectrum[n])}`,
        );
        const place = `${period(series.period[n])}, ${figures(1 / series.period[n])} Hz`;
        return [place, ...values, ...linesNear(own, periodS).map(lineName)].join("\n");
      },
    });
    return stack(
      drawn,
      legend([
        ...channels.map(([name]) => [`rule ${CHANNEL_TONES[name]}`, name]),
        ["rule dashed ink", "raw"],
        own.length > 0 && ["rule dotted ink", "notched line"],
      ]),
    );
  };
  const groups = [group("h", "Magnetic"), group("e", "Electric")].filter(Boolean);
  return groups.length
    ? columns(groups)
    : nothing("This span is too long, too short or too flat for a spectrum.");
}
