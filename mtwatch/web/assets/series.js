// Raw and cleaned samples with their flags, and the spectra of the same span.

const SPANS_S = [0.1, 1, 10, 60, 600, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400, 365 * 86400];
const WHOLE_RECORD_S = 1e12;
const [LEAST_SPAN_SAMPLES, USUAL_SPAN_SAMPLES] = [50, 3600];
const CHANNEL_TONES = { hx: "blue", hy: "red", hz: "green", ex: "plum", ey: "amber" };
const FLAG_TONES = { spike: "amber", step: "plum", gap: "grey", train: "sky" };

function seriesPanels(name, atS) {
  let [site, series, until, zoomS] = [null, null, null, null]; // with no `until`, it follows the newest
  const path = sitePath(name, "series");
  const rate = chooser("Sample rate", () => moveTo(null, null));
  const span = chooser("Span", () => moveTo(until, span.value === zoomS ? zoomS : null));
  const which = chooser("Series", () => draw(series));
  const earlier = button("◀", () => page(-1), "Earlier");
  const later = button("▶", () => page(1), "Later");
  const latest = button("Newest", () => moveTo(null, zoomS));
  const panel = card(
    "Series",
    rate.element,
    span.element,
    which.element,
    !IS_REPORT && html("span", { class: "controls" }, earlier, later, latest),
  );
  const spectra = card("Spectra");
  const load = loader(panel, draw);
  const stream = () => site.streams.find((each) => each.sample_rate === rate.value);

  function moveTo(endS, spanS) {
    [until, zoomS] = [endS != null && endS < seconds(stream().end) ? endS : null, spanS];
    update(site);
  }

  function page(direction) {
    const endS = (until ?? seconds(stream().end)) + direction * span.value;
    moveTo(Math.max(endS, seconds(stream().start) + span.value), zoomS);
  }

  function zoom(fromS, toS) {
    zoomS = Math.max(toS - fromS, LEAST_SPAN_SAMPLES / rate.value);
    offerSpans();
    span.value = zoomS;
    moveTo(toS, zoomS);
  }

  function offerSpans() {
    const wholeS = seconds(stream().end) - seconds(stream().start);
    const spansS = IS_REPORT
      ? savedQueries(path)
          .filter((query) => query.sample_rate === rate.value)
          .map((query) => query.span_s)
      : [
          ...SPANS_S.filter((each) => each * rate.value >= LEAST_SPAN_SAMPLES && each < wholeS),
          WHOLE_RECORD_S,
        ];
    const usualS = spansS.find((each) => each * rate.value >= USUAL_SPAN_SAMPLES - 1);
    const offered = [...spansS, ...(zoomS ? [zoomS] : [])].sort((a, b) => a - b);
    span.offer(
      offered.map((each) => [each, each >= wholeS ? "Whole record" : duration(each)]),
      usualS,
    );
  }

  function draw(answer) {
    series = answer;
    which.offer([
      ["both", "Raw and cleaned"],
      ["cleaned", "Cleaned"],
      ["raw", "Raw"],
    ]);
    panel.show([series, which.value], () => seriesParts(series, which.value, !IS_REPORT && zoom));
    spectra.show(series, () => spectraParts(series));
  }

  function update(newest) {
    site = newest;
    panel.element.hidden = spectra.element.hidden = !site.streams.length;
    if (!site.streams.length) return;
    rate.offer(site.streams.map((each) => [each.sample_rate, `${figures(each.sample_rate)} Hz`]));
    offerSpans();
    if (atS) {
      // An alert's start is known to some minutes, or to some samples at a low rate.
      const wholeS = seconds(stream().end) - seconds(stream().start);
      span.value = SPANS_S.find((each) => each < wholeS && each >= Math.max(600, 1800 / rate.value)) ?? WHOLE_RECORD_S;
      const endS = Math.max(atS + span.value / 2, seconds(stream().start) + span.value);
      [until, atS] = [endS < seconds(stream().end) ? endS : null, null];
    }
    later.disabled = latest.disabled = until == null;
    earlier.disabled = (until ?? seconds(stream().end)) - span.value <= seconds(stream().start);
    // A long span is not asked for again until it has moved on by enough to see.
    const version = until ?? Math.floor((600 * seconds(stream().end)) / span.value);
    load(
      path,
      { span_s: span.value, until: until && isoTime(until), sample_rate: rate.value },
      version,
    );
  }

  return { element: [panel.element, spectra.element], update };
}

function seriesParts(series, which, drag) {
  const channels = Object.entries(series.channels);
  const isCleaned = channels.some(([, channel]) => channel.cleaned);
  const kinds = !isCleaned ? ["raw"] : which === "both" ? ["raw", "cleaned"] : [which];
  const [startS, endS] = [seconds(series.start), seconds(series.end)];
  const flags = series.flags.map((flag) => ({
    ...flag,
    fromS: seconds(flag.start),
    toS: seconds(flag.end),
  }));
  const strip = ([name, channel], n) => {
    const own = flags.filter((flag) => flag.channel === name);
    const isLast = n === channels.length - 1;
    const band = (sx, flag, height) =>
      `M${sx(flag.fromS) - 1},0H${sx(flag.toS) + 1}V${height}H${sx(flag.fromS) - 1}z`;
    return plot({
      title: `${name} (${channel.units})`,
      height: isLast ? 106 : 90,
      left: 56,
      x: { kind: "time", range: [startS, endS], silent: !isLast },
      y: {
        range: linearRange(
          kinds.map((kind) => channel[kind]),
          0.12,
        ),
      },
      draw: (sx, sy, width, height) => [
        Object.entries(FLAG_TONES).map(([kind, tone]) =>
          [
            [height, "wash"],
            [4, "solid"],
          ].map(([depth, look]) =>
            svg("path", {
              d: own
                .filter((flag) => flag.kind === kind)
                .map((flag) => band(sx, flag, depth))
                .join(""),
              class: `${look} ${tone}`,
            }),
          ),
        ),
        kinds.map((kind) =>
          envelope(
            channel[kind],
            (k) => sx(startS + k * series.step_s),
            sy,
            kind === "raw" ? "red" : "blue",
          ),
        ),
      ],
      tip: (timeS) => {
        const near = (endS - startS) / 200;
        const flag = own.find((each) => each.fromS - near < timeS && timeS < each.toS + near);
        if (!flag) return moment(timeS, true);
        return `${sentence(flag.kind)} of ${duration(flag.toS - flag.fromS)} at ${moment(flag.start, true)}\n${flag.basis}${flag.replaced ? ", replaced" : ""}`;
      },
      drag,
    });
  };
  const count = (kind) => counted(flags.filter((flag) => flag.kind === kind).length, kind);
  return [
    channels.map(strip),
    legend([
      ...kinds.map((kind) => [`rule ${kind === "raw" ? "red" : "blue"}`, kind]),
      ...Object.entries(FLAG_TONES).map(([kind, tone]) => [`block ${tone}`, count(kind)]),
    ]),
    note(
      `${timeSpan(series.start, series.end)}.`,
      !isCleaned && " Choose a shorter span for the cleaned series.",
      series.sampled && " Only part of the samples behind each point were read.",
      series.flags_cut_short && " Only the newest flags are shown.",
      drag && " Drag across a plot to zoom.",
    ),
  ];
}

// The band between the least and the greatest sample of each point. A gap stays open.
function envelope(points, place, sy, tone) {
  const corners = points.map(([low, high], n) =>
    low == null ? [NaN] : [place(n), sy(low), sy(high)],
  );
  const outline = (run) => [
    ...run.map(([x, , high]) => [x, high]),
    ...run.map(([x, low]) => [x, low]).reverse(),
  ];
  return svg("path", {
    d: runs(corners)
      .map((run) => `M${outline(run).join("L")}z`)
      .join(""),
    class: `envelope ${tone}`,
  });
}

function spectraParts(series) {
  const group = (letter, title) => {
    const channels = Object.entries(series.channels).filter(
      ([name, channel]) =>
        name.startsWith(letter) && channel.raw_spectrum?.some((value) => value > 0),
    );
    if (!channels.length) return null;
    const units = [...new Set(channels.map(([, channel]) => channel.units))].join(" or ");
    const line = (sx, sy, name, values, look) =>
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
      draw: (sx, sy) =>
        channels.map(([name, channel]) => [
          line(sx, sy, name, channel.raw_spectrum, "thin dashed"),
          line(sx, sy, name, channel.cleaned_spectrum, ""),
        ]),
      tip: (periodS) => `${period(periodS)}, ${figures(1 / periodS)} Hz`,
    });
    return stack(
      drawn,
      legend([
        ...channels.map(([name]) => [`rule ${CHANNEL_TONES[name]}`, name]),
        ["rule dashed ink", "raw"],
      ]),
    );
  };
  const groups = [group("h", "Magnetic"), group("e", "Electric")].filter(Boolean);
  return groups.length
    ? columns(groups)
    : nothing("This span is too long, too short or too flat for a spectrum.");
}
