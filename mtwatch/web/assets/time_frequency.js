// Spectrograms, and coherence against period and time.

const TREND_BANDS = 6; // on either side, which is half a decade
const SPECTROGRAM_DB = [-10, 30];

// `parts` takes the answer, the site and the time window; `choose` gives more of the query.
function timeFrequencyPanel(title, route, time, parts, more = { element: null, choose: () => {} }) {
  let [site, answer] = [null, null];
  const kind = stateChooser(`Series for ${title.toLowerCase()}`, route);
  const panel = plotCard(title, more.element, kind.element);
  const draw = () => panel.show([answer, site.masks, site.notes], () => parts(answer, site, time));
  const load = loader(panel, (found) => draw((answer = found)));

  function update(newest) {
    site = newest;
    if ((panel.element.hidden = IS_REPORT || !time.range)) return;
    kind.offer(["raw", "cleaned"].map((each) => [each, sentence(each)]));
    const query = { ...time.query, kind: kind.value, ...more.choose(site) };
    load(sitePath(site.site, route), query, [time.version(50), writes]);
  }

  return { element: panel.element, update };
}

const spectrogramPanel = (time) =>
  timeFrequencyPanel("Spectrograms", "spectrograms", time, spectrogramParts);

function coherencePanel(time) {
  const reference = stateChooser("Coherence with", "coherent");
  const choose = (site) => {
    const remotes = remotesAtRate(site, time).map((each) => [each, `With B at ${each}`]);
    reference.offer([[null, "With its own B"], ...remotes]);
    return { reference: reference.value };
  };
  const more = { element: reference.element, choose };
  return timeFrequencyPanel("Coherence", "coherences", time, coherenceParts, more);
}

// One plot for each channel. `describe` gives its {title, colour(value, band), text(value, band)}.
function timeFrequencyPlots(answer, site, time, describe) {
  const range = [seconds(answer.start), seconds(answer.end)];
  const channels = Object.entries(answer.channels).filter(([, each]) => each.period.length > 1);
  return channels.map(([name, channel], n) => {
    const { title, colour, text } = describe(name, channel);
    const { period: periods, cells: rows } = channel;
    const [half, remarks] = [Math.sqrt(periods[1] / periods[0]), masksAndNotes(site, range, name)];
    const shades = rows.map((row, k) =>
      row.map((value) => (value == null ? null : colour(value, k))),
    );
    const silent = n < channels.length - 1;
    return plot({
      title: `${title}, by period (s)`,
      height: silent ? 120 : 136,
      x: { kind: "time", range, silent },
      y: { kind: "log", range: [periods.at(-1) * half, periods[0] / half] },
      draw: (sx, sy, width, height) => [raster(shades, 0, width, height), remarks.draw(sx, height)],
      tip: (timeS, periodS) => {
        const k = nearestPeriod(periods, periodS);
        const share = clamp((timeS - range[0]) / (range[1] - range[0]), 0, 0.9999);
        const value = rows[k][Math.floor(share * rows[k].length)];
        const own = site.lines.filter((line) => line.channels.includes(name));
        return [
          `${moment(timeS, true)}, ${period(periods[k])}`,
          value == null ? "no samples" : text(value, k),
          ...linesNear(own, periods[k]).map(lineName),
          ...remarks.at(timeS),
        ].join("\n");
      },
      time,
    });
  });
}

// For each band its usual amplitude, with the neighbours' slope, so that a steady line stands out.
function spectralTrend(rows) {
  const usual = rows.map((row) => Math.log(quantile(row, 0.5)));
  return usual.map((own, k) => {
    const reach = Math.min(TREND_BANDS, k, usual.length - 1 - k);
    const pairs = Array.from({ length: reach + 1 }, (_, n) => (usual[k - n] + usual[k + n]) / 2);
    return Math.exp(Math.min(quantile(pairs, 0.5) ?? own, own));
  });
}

function spectrogramParts(answer, site, time) {
  const shade = colours(HEAT, { range: SPECTROGRAM_DB }, (value) => `${figures(value)} dB`);
  const plots = timeFrequencyPlots(answer, site, time, (name, channel) => {
    const trend = spectralTrend(channel.cells);
    const excessDb = (value, k) => 20 * Math.log10(value / trend[k]) || 0;
    return {
      title: `Amplitude of ${name}`,
      colour: (value, k) => shade.of(excessDb(value, k)),
      text: (value, k) =>
        `${figures(value)} ${channel.units} per √Hz, ${figures(excessDb(value, k), 2)} dB`,
    };
  });
  if (!plots.length) return nothing("This span has too few samples for a spectrogram.");
  return [
    plots,
    shade.key,
    note("Colour is amplitude over the smooth, usual spectrum of the span."),
  ];
}

function coherenceParts(answer, site, time) {
  const shade = colours(BLUES, { range: [0, 1] });
  const where = answer.reference === site.site ? "" : ` at ${answer.reference}`;
  const plots = timeFrequencyPlots(answer, site, time, (name) => ({
    title: `Coherence of ${name} with hx and hy${where}`,
    colour: shade.of,
    text: (value) => `coherence ${Math.max(value, 0).toFixed(2)}`,
  }));
  if (!plots.length) return nothing("This span has too few samples in common for a coherence.");
  const meaning =
    "Squared multiple coherence, less its bias. What is coherent with the site's own field " +
    "but not with a remote's is local noise.";
  return [plots, shade.key, note(meaning)];
}
