// Raw and cleaned samples with their flags, beside those of a remote.

const FLAG_TONES = { spike: "amber", step: "plum", gap: "grey", train: "sky" };
const SERIES_TONES = { raw: "red", cleaned: "blue" };
const MOST_TICK_DIGITS = 6;

const remotesAtRate = (site, time) =>
  Object.keys(site.remotes).filter((name) => site.remotes[name].includes(time.query.sample_rate));

function seriesPanels(name, time) {
  let [site, series, remote] = [null, null, null];
  const which = stateChooser("Series", "series");
  const filter = stateChooser("Filter", "filter");
  const band = [
    stateField("Periods from (s)", "shortest", 1e-6, 1e9),
    stateField("to (s)", "longest", 1e-6, 1e9),
  ];
  const beside = stateChooser("Remote beside it", "beside");
  const panel = plotCard(
    "Series",
    which.element,
    filter.element,
    band.map((each) => each.element),
    beside.element,
    !IS_REPORT && button("Download", () => seriesDownload(name, time.range), "Download samples"),
  );
  const spectra = plotCard("Spectra");
  const load = loader(panel, (answer) => draw((series = answer)));
  const loadRemote = loader(
    { element: html("div"), show: (error) => draw((remote = { error })) },
    (answer) => draw((remote = answer)),
  );

  function draw() {
    if (!series || panel.isRefused) return;
    const other = beside.value && remote && { name: beside.value, ...remote };
    const look = { which: which.value, detrend: filter.value === "detrend" };
    panel.show([series, other, look, site.masks, site.notes], () =>
      seriesParts(series, other, look, site, !IS_REPORT && time),
    );
    const lines = site.lines.filter((line) => line.sample_rate === series.sample_rate);
    spectra.show([series, lines, site.corrections], () => [
      spectraParts(series, lines),
      site.corrections.map((text) => html("p", { class: "callout" }, text)),
    ]);
  }

  function update(newest) {
    site = newest;
    panel.element.hidden = spectra.element.hidden = !time.range;
    if (!time.range) return;
    which.offer([
      ["both", "Raw and cleaned"],
      ["cleaned", "Cleaned"],
      ["raw", "Raw"],
    ]);
    filter.offer([
      [null, "As recorded"],
      ["detrend", "Detrended"],
      ...(IS_REPORT ? [] : [["band", "Band-passed"]]),
    ]);
    const remotes = IS_REPORT ? [] : remotesAtRate(site, time);
    beside.offer([[null, "No remote"], ...remotes.map((each) => [each, `With ${each}`])]);
    const query = { ...time.query };
    for (const each of band) each.element.hidden = filter.value !== "band";
    if (filter.value === "band") {
      // Until one is given, the band leaves out what is slower than a tenth of the span.
      const usualS = Number(((time.range[1] - time.range[0]) / 10).toPrecision(1));
      band[1].element.lastChild.placeholder = usualS;
      Object.assign(query, { shortest_s: band[0].value, longest_s: band[1].value ?? usualS });
    }
    load(sitePath(name, "series"), query, time.version(600));
    if (beside.value) {
      const until = isoTime(time.range[1]);
      loadRemote(sitePath(beside.value, "series"), { ...query, until }, time.version(600));
    }
    draw();
  }

  return { element: [panel.element, spectra.element], update };
}

// Less the straight line that fits their middles best.
function detrended(points) {
  const held = points.flatMap(([low, high], n) => (low == null ? [] : [[n, (low + high) / 2]]));
  const mean = (of) => held.reduce((sum, point) => sum + of(...point), 0) / held.length;
  const [place, level] = [mean((n) => n), mean((_, value) => value)];
  const slope = mean((n, value) => (n - place) * (value - level)) / mean((n) => (n - place) ** 2);
  return points.map((pair, n) =>
    pair.map((value) => (value == null ? null : value - level - (slope || 0) * (n - place))),
  );
}

function seriesStrip(series, name, { title, kinds, detrend, x, site, time, isRemote }) {
  const [channel, startS] = [series.channels[name], seconds(series.start)];
  const traces = kinds
    .filter((kind) => channel[kind])
    .map((kind) => [kind, detrend ? detrended(channel[kind]) : channel[kind]]);
  const flags = series.flags
    .filter((flag) => flag.channel === name)
    .map((flag) => ({ ...flag, span: [seconds(flag.start), seconds(flag.end)] }));
  const range = linearRange(traces, 0.12);
  // A small signal on a large steady field would need more digits than a tick has room for.
  const size = 10 ** Math.ceil(Math.log10(range[1] - range[0]));
  const isOffset = Math.abs(range[0]) / size > 10 ** (MOST_TICK_DIGITS - 3);
  const offset = isOffset ? Math.floor(range[0] / size) * size : 0;
  const remarks = masksAndNotes(isRemote ? { masks: [], notes: [] } : site, x.range, name);
  const spansOf = (kind) => flags.filter((flag) => flag.kind === kind).map((flag) => flag.span);
  const place = (sx) => (n) => sx(startS + n * series.step_s);
  return plot({
    title: `${title} (${channel.units})${offset ? `, less ${figures(offset, 12)}` : ""}`,
    height: x.silent ? 90 : 106,
    x,
    y: { range: range.map((value) => value - offset) },
    draw: (sx, sy, width, height) => [
      Object.entries(FLAG_TONES).map(([kind, tone]) => [
        bands(sx, spansOf(kind), height, `wash ${tone}`),
        bands(sx, spansOf(kind), 4, `solid ${tone}`),
      ]),
      traces.map(([kind, points]) =>
        envelope(
          points,
          place(sx),
          (value) => sy(value - offset),
          isRemote && kind === kinds.at(-1) ? "ink" : SERIES_TONES[kind],
        ),
      ),
      remarks.draw(sx, height),
    ],
    tip: (timeS) => {
      const nearS = (x.range[1] - x.range[0]) / 200;
      const flag = flags.find(({ span }) => span[0] - nearS < timeS && timeS < span[1] + nearS);
      const values = traces.map(([kind, points]) => {
        const pair = points[Math.round((timeS - startS) / series.step_s)] ?? [];
        const digits = clamp(Math.ceil(Math.log10(Math.abs(pair[0]) / size)) + 4, 3, 12) || 3;
        return `${kind} ${[...new Set(pair.map((v) => figures(v, digits)))].join(" to ") || ABSENT}`;
      });
      const found = flag && [
        `${sentence(flag.kind)} of ${duration(flag.span[1] - flag.span[0])} at ${moment(flag.start, true)}`,
        `${flag.basis}${flag.replaced ? ", replaced" : ""}`,
      ];
      return [moment(timeS, true), ...values, ...(found || []), ...remarks.at(timeS)].join("\n");
    },
    time,
  });
}

function seriesParts(series, remote, { which, detrend }, site, time) {
  const names = Object.keys(series.channels);
  const isCleaned = names.some((name) => series.channels[name].cleaned);
  const kinds = !isCleaned ? ["raw"] : which === "both" ? ["raw", "cleaned"] : [which];
  const range = [seconds(series.start), seconds(series.end)];
  const strips = ["hx", "hy", "hz", "ex", "ey"].flatMap((name) => [
    ...(series.channels[name] ? [[series, name, name]] : []),
    ...(remote?.channels?.[name] ? [[remote, name, `${name} at ${remote.name}`]] : []),
  ]);
  const count = (kind) => series.flags.filter((flag) => flag.kind === kind).length;
  return [
    strips.map(([of, name, title], n) => {
      const x = { kind: "time", range, silent: n < strips.length - 1 };
      return seriesStrip(of, name, {
        title,
        kinds,
        detrend,
        x,
        site,
        time,
        isRemote: of === remote,
      });
    }),
    legend([
      ...kinds.map((kind) => [`rule ${SERIES_TONES[kind]}`, kind]),
      ...Object.entries(FLAG_TONES).map(
        ([kind, tone]) => count(kind) > 0 && [`block ${tone}`, counted(count(kind), kind)],
      ),
      site.masks.length > 0 && ["block masked", "masked"],
      site.notes.length > 0 && ["ink triangle", "note"],
    ]),
    note(
      `${timeSpan(series.start, series.end)}.`,
      !isCleaned && " Choose a shorter span for the cleaned series.",
      series.sampled && " Only part of the samples behind each point were read.",
      series.flags_cut_short && " Only the newest flags are shown.",
      remote?.error && ` ${sentence(remote.error)}.`,
    ),
  ];
}
