// Resistivity, phase, tipper and inter-station functions against period.

// Name, output, row, column and look.
const IMPEDANCES = [
  ["xy", "ex", 0, 1, "blue"],
  ["yx", "ey", 1, 0, "red square"],
  ["xx", "ex", 0, 0, "sky triangle"],
  ["yy", "ey", 1, 1, "ink diamond"],
];
const PART_LOOKS = ["blue", "sky triangle", "red square", "ink diamond"];
const OVERLAY_DASHES = ["unbroken", "dashed", "dotted", "dash-dotted", "long-dashed"];
const WIDEST_PHASE_BAR_DEG = 30;

const hasMeaning = (grade) => ["good", "fair", "poor"].includes(grade);
// Another program's file has no grades.
const gradeOf = (sounding, output, n) => sounding.grades?.[output][n] ?? "fair";
const hasRows = (sounding, ...outputs) =>
  outputs.some((output) => sounding.grades?.[output].some((grade) => grade !== "unavailable"));
// Zyx and Zyy are shown half a turn on, so that Zyx lies beside Zxy.
const shownPhase = (degrees, row) =>
  degrees == null || row === 0 ? degrees : ((degrees + 360) % 360) - 180;

// For each plot its series, as {name, tone, points}. `read` gives [value, error, is the bar of use].
function soundingSeries(sounding, elements, culled = []) {
  const series = (name, output, tone, read, quantity) => ({
    name,
    tone,
    points: sounding.period.flatMap((periodS, n) => {
      const [grade, [value, error, isTelling]] = [gradeOf(sounding, output, n), read(n)];
      if (grade === "unavailable" || value == null) return [];
      const isCulled = culled.some(
        (each) =>
          each.period === periodS &&
          [`${quantity}_det`, `${quantity}_${name}`].includes(each.element),
      );
      const look = !hasMeaning(grade)
        ? `${tone.replace(/\w+/, "grey")} hollow`
        : `${tone}${grade === "poor" || !isTelling ? " hollow" : ""}`;
      const hasBar = hasMeaning(grade) && isTelling;
      return [
        { period: periodS, value, error, hasBar, grade, output, tone: look, culled: isCulled },
      ];
    }),
  });
  const ofImpedance = (quantity, read) =>
    elements.map(([name, output, i, k, tone]) => {
      const pair = (n) => [sounding[quantity][n][i][k], sounding[`${quantity}_err`][n][i][k]];
      return series(name, output, tone, (n) => read(...pair(n), i), quantity);
    });
  const ofParts = (names, outputs, pair) =>
    PART_LOOKS.map((tone, place) => {
      const [k, part] = [place >> 1, place & 1];
      const read = (n) => {
        const [value, error] = pair(n, k);
        return [value?.[part], error, error < 0.5];
      };
      return series(`${["Re", "Im"][part]} ${names[k]}`, outputs[k], tone, read);
    });
  return {
    rho: ofImpedance("rho", (value, error) => [value, error, error < value]),
    phase: ofImpedance("phase", (value, error, row) => [
      shownPhase(value, row),
      error,
      error < WIDEST_PHASE_BAR_DEG,
    ]),
    tipper: ofParts(["Tx", "Ty"], ["hz", "hz"], (n, k) => [
      sounding.tipper?.[n][k],
      sounding.tipper_err?.[n][k],
    ]),
    intersite: ofParts(["Mxx", "Myy"], ["hx", "hy"], (n, k) => [
      sounding.intersite?.[n][k][k],
      sounding.intersite_err?.[n][k][k],
    ]),
  };
}

// The values that set an axis, so that one wild point does not flatten the curves.
function steadyValues(series) {
  const points = series.flatMap((each) => each.points);
  const telling = points.filter((point) => point.hasBar);
  const trusted = telling.filter((point) => point.grade !== "poor");
  const chosen = [trusted, telling].find((some) => some.length > telling.length / 2);
  return (chosen ?? points).map((point) => point.value);
}

const CURVE_PLOTS = {
  rho: [
    "Apparent resistivity (Ω m)",
    (values) => ({ kind: "log", range: logRange(values, 1.6, 0.3) }),
  ],
  phase: [
    "Phase (°), yx + 180",
    (values) => ({ range: linearRange([values, 5, 85]), steps: [15, 30, 45, 90] }),
  ],
  tipper: [
    "Tipper",
    (values) => ({
      range: [-1.3, 1.3].map((side) => side * Math.max(0.1, ...known(values).map(Math.abs))),
    }),
  ],
  intersite: ["Inter-station function", (values) => ({ range: linearRange([values, -0.1, 1.1]) })],
};

// `overlays` are {name, series}, and are drawn as lines. Gives null if there is nothing to draw.
function curvePlot(key, sounding, shown, overlays, x, pick) {
  const [[title, axis], series] = [CURVE_PLOTS[key], shown[key]];
  if (!series.some((each) => each.points.length)) return null;
  const y = axis([series, ...overlays.map((each) => each.series[key])].flatMap(steadyValues));
  const trace = ({ points, tone }, dashes, sx, sy) =>
    curve(
      sx,
      sy,
      points.map((point) => point.period),
      points.map((point) => (point.hasBar ? point.value : null)),
      `overlay ${dashes} ${tone}`,
    );
  const draw = (sx, sy) => [
    overlays.map((overlay, n) =>
      overlay.series[key].map((each) => trace(each, OVERLAY_DASHES[n], sx, sy)),
    ),
    series.map((each) => errorBars(sx, sy, each.points, y.kind === "log")),
  ];
  const tip = (at) =>
    curveTip(sounding, sounding.period[nearestPeriod(sounding.period, at)], series, overlays, key);
  return stack(
    plot({ title, height: 300, x, y, draw, tip, pick }),
    legend(series.map((each) => [each.tone, each.name])),
  );
}

const methodText = (row) =>
  `${row.method}${row.remotes.length ? ` with ${row.remotes.join(" and ")}` : ""}`;

function curveTip(sounding, periodS, series, overlays, key) {
  const near = (some) =>
    some.flatMap(({ name, points }) => {
      const point = points[nearest(points, (each) => Math.log(each.period / periodS))];
      return point && Math.abs(Math.log(point.period / periodS)) < 0.17 ? [{ name, ...point }] : [];
    });
  const rowOf = ({ output }) =>
    sounding.rows.find((row) => row.period === periodS && row.output === output);
  const own = near(series).filter((point) => point.period === periodS);
  const lines = own.map(
    (point) =>
      `${point.name} ${figures(point.value)} ± ${figures(point.error, 2)}, ${point.grade}, ${methodText(rowOf(point))}`,
  );
  const others = overlays.map((overlay) => {
    const values = near(overlay.series[key]).map(({ name, value }) => `${name} ${figures(value)}`);
    return values.length > 0 && `${overlay.name}: ${values.join(", ")}`;
  });
  const doubtful = own.find((point) => !hasMeaning(point.grade));
  return [period(periodS), ...lines, doubtful && rowOf(doubtful).reason, ...others]
    .filter(Boolean)
    .join("\n");
}
