// Resistivity, phase and tipper, with a slider through past estimates.

const BEST = 0;
const IMPEDANCES = [
  ["xy", "ex", 0, 1, "blue"],
  ["yx", "ey", 1, 0, "red"],
];
const TIPPERS = [
  ["Re Tx", 0, 0, "green"],
  ["Im Tx", 0, 1, "sky"],
  ["Re Ty", 1, 0, "plum"],
  ["Im Ty", 1, 1, "amber"],
];

const intervalText = (intervalS) =>
  intervalS === BEST ? "Best so far" : `Each ${duration(intervalS)}`;

// `onBest` is given each new best estimate, and `onPick` a period that is clicked.
function soundingPanel(name, onBest, onPick) {
  let [site, best, at, ends] = [null, null, null, []]; // with no `at`, it follows the newest
  const kind = chooser("Kind of estimate", () => slideTo(null));
  const oninput = () => slideTo(slider.value === slider.max ? null : ends[slider.value]);
  const slider = html("input", { type: "range", min: 0, "aria-label": "Past estimates", oninput });
  const download = html(
    "a",
    { class: "button", download: `${name}.edi`, hidden: true },
    "Download EDI",
  );
  const panel = card("Sounding", kind.element, slider, download);
  const load = loader(panel, draw);

  function slideTo(end) {
    at = end;
    update(site);
  }

  function draw(estimate, query) {
    const isBest = query.interval_s === BEST && query.at == null;
    if (isBest) onBest((best = estimate));
    const culled = (isBest && site.model?.culled) || [];
    const edi = IS_REPORT && savedAnswer(sitePath(name, "edi"), query);
    download.hidden = !localRows(estimate).length || (IS_REPORT && !edi);
    download.href = edi
      ? `data:text/plain,${encodeURIComponent(edi)}`
      : address(sitePath(name, "edi"), query);
    panel.show([estimate, culled], () => soundingParts(estimate, !isBest && best, culled, onPick));
  }

  function update(newest) {
    site = newest;
    kind.offer(site.estimates.map((each) => [each.interval_s, intervalText(each.interval_s)]));
    ends = site.estimates.find((each) => each.interval_s === kind.value)?.ends ?? [];
    slider.hidden = ends.length < 2;
    slider.max = ends.length - 1;
    slider.value = at == null ? slider.max : nearest(ends, (end) => seconds(end) - seconds(at));
    load(
      sitePath(name, "estimate"),
      { interval_s: kind.value ?? BEST, at },
      at ?? [ends.at(-1), site.model?.end],
    );
  }

  return { element: panel.element, update };
}

// The rows of Z and of the tipper that have a value.
const localRows = (estimate) =>
  estimate.responses.filter(
    (row) => row.grade !== "unavailable" && ["ex", "ey", "hz"].includes(row.output),
  );

// For each of the three plots its series, as {name, tone, points}.
function soundingSeries(estimate, culled) {
  const rows = localRows(estimate);
  const series = (name, output, tone, read, element) => ({
    name,
    tone,
    points: estimate.period.flatMap((periodS, n) => {
      const row = rows.find((each) => each.period === periodS && each.output === output);
      if (!row) return [];
      const [value, error] = read(n);
      const isCulled = culled.some(
        (each) =>
          each.period === periodS &&
          [`${element}_det`, `${element}_${name}`].includes(each.element),
      );
      const look = { untrustworthy: "grey hollow", poor: `${tone} hollow` }[row.grade] ?? tone;
      return [{ period: periodS, value, error, row, tone: look, culled: isCulled }];
    }),
  });
  const turned = (degrees, row) => (row === 0 ? degrees : ((degrees + 360) % 360) - 180);
  return {
    rho: IMPEDANCES.map(([name, output, i, k, tone]) =>
      series(name, output, tone, (n) => [estimate.rho[n][i][k], estimate.rho_err[n][i][k]], "rho"),
    ),
    phase: IMPEDANCES.map(([name, output, i, k, tone]) =>
      series(
        name,
        output,
        tone,
        (n) => [turned(estimate.phase[n][i][k], i), estimate.phase_err[n][i][k]],
        "phase",
      ),
    ),
    tipper: TIPPERS.map(([name, k, part, tone]) =>
      series(name, "hz", tone, (n) => [estimate.tipper[n][k]?.[part], estimate.tipper_err[n][k]]),
    ),
  };
}

// The values that set an axis: those of the best grades that there are, so that one wild point
// does not flatten the curves.
function steadyValues(series) {
  const points = series.flatMap((each) => each.points);
  const graded = (...grades) => points.filter((point) => grades.includes(point.row.grade));
  const chosen = [graded("good", "fair"), graded("good", "fair", "poor")].find(
    (some) => some.length > points.length / 3,
  );
  return (chosen ?? points).map((point) => point.value);
}

// A past estimate is drawn over the `best` one, and on its axes.
function soundingParts(estimate, best, culled, pick) {
  if (!localRows(estimate).length) {
    const reason = estimate.responses[0]?.reason;
    return nothing(reason ? `No estimate yet: ${reason}.` : "No estimate yet.");
  }
  const [shown, behind] = [soundingSeries(estimate, culled), best && soundingSeries(best, [])];
  const x = periodAxis([estimate.period, best ? best.period : []]);
  const panel = (key, title, axis, lacking) => {
    const [series, references] = [shown[key], behind ? behind[key] : []];
    if (!series.some((each) => each.points.length)) return lacking && nothing(lacking);
    const y = axis([...steadyValues(series), ...steadyValues(references)]);
    const trace = ({ points, tone }, sx, sy) =>
      curve(
        sx,
        sy,
        points.map((point) => point.period),
        points.map((point) => (point.row.grade === "untrustworthy" ? null : point.value)),
        `thin ${tone}`,
      );
    const draw = (sx, sy) => [
      references.map((each) => trace(each, sx, sy)),
      series.map((each) => errorBars(sx, sy, each.points, y.kind === "log")),
    ];
    const tip = (at) => soundingTip(series, estimate.period[nearestPeriod(estimate.period, at)]);
    return stack(
      plot({ title, height: 300, x, y, draw, tip, pick }),
      legend(series.map((each) => [each.tone, each.name])),
    );
  };
  const tipperAxis = (values) => ({
    range: [-1.3, 1.3].map((side) => side * Math.max(0.1, ...known(values).map(Math.abs))),
  });
  return [
    columns(
      panel(
        "rho",
        "Apparent resistivity (Ω m)",
        (values) => ({ kind: "log", range: logRange(values, 1.6, 0.3) }),
        "No impedance",
      ),
      panel("phase", "Phase (°), yx + 180", (values) => ({
        range: linearRange([values, 5, 85]),
        steps: [15, 30, 45, 90],
      })),
      panel("tipper", "Tipper", tipperAxis, "No tipper"),
    ),
    legend([
      ["ink hollow", "poor"],
      ["grey hollow", "untrustworthy"],
      culled.length > 0 && ["cross", "culled by the inversion"],
      best && ["ink rule", "best estimate"],
    ]),
    note(
      `${timeSpan(estimate.start, estimate.end)}. ${methodsText(localRows(estimate))} Bars are standard errors.`,
    ),
  ];
}

const methodText = (row) =>
  `${row.method}${row.remotes.length ? ` with ${row.remotes.join(" and ")}` : ""}`;

function methodsText(rows) {
  const used = rows.map(methodText);
  const uses = (method) => used.filter((each) => each === method).length;
  const [most, ...others] = [...new Set(used)].sort((a, b) => uses(b) - uses(a));
  return `Method: ${others.length ? "mostly " : ""}${most}.`;
}

function soundingTip(series, periodS) {
  const found = series.flatMap(({ name, points }) =>
    points.filter((point) => point.period === periodS).map((point) => ({ name, ...point })),
  );
  const lines = found.map(
    ({ name, value, error, row }) =>
      `${name} ${figures(value)} ± ${figures(error, 2)}, ${row.grade}, ${methodText(row)}`,
  );
  const doubt = found.find(({ row }) => row.grade === "untrustworthy")?.row.reason;
  return [period(periodS), ...lines, doubt].filter(Boolean).join("\n");
}
