// Phase-tensor ellipses and induction arrows. North is up in all of them.

const FULL_SKEW_DEG = 6;
const WIDEST_ELLIPSE_ERROR_DEG = 15;
const WIDEST_ARROW_ERROR = 0.25;
const ARROW_LOOKS = { real: "ink", imaginary: "dashed red" };

const skewColours = () =>
  colours(DIVERGING, { range: [-FULL_SKEW_DEG, FULL_SKEW_DEG] }, (value) => `β ${figures(value)}°`);

// The phase tensor of the nth period, or null if it means nothing.
function ellipseOf(sounding, n) {
  const parts = Object.entries(sounding.phase_tensor).map(([key, values]) => [key, values[n]]);
  const tensor = Object.fromEntries(parts);
  const isKnown =
    ["ex", "ey"].every((output) => hasMeaning(gradeOf(sounding, output, n))) &&
    tensor.phi_max_deg > 0 &&
    Math.max(tensor.phi_min_err_deg, tensor.phi_max_err_deg) < WIDEST_ELLIPSE_ERROR_DEG;
  return isKnown ? tensor : null;
}

function arrowsOf(sounding, n) {
  if (!hasMeaning(gradeOf(sounding, "hz", n))) return [];
  return Object.entries(sounding.arrows)
    .filter(([, arrow]) => arrow.length[n] > 0 && arrow.length_err[n] < WIDEST_ARROW_ERROR)
    .map(([part, arrow]) => ({ part, length: arrow.length[n], azimuth: arrow.azimuth_deg[n] }));
}

// All have the same major axis, and the minor is to it as tan(phi_min) is to tan(phi_max).
function ellipse(tensor, x, y, radius, shade) {
  if (!tensor) return null;
  const tan = (degrees) => Math.abs(Math.tan((degrees * Math.PI) / 180));
  return svg("ellipse", {
    rx: Math.max(radius * Math.min(tan(tensor.phi_min_deg) / tan(tensor.phi_max_deg), 1), 0.5),
    ry: radius,
    transform: `translate(${x},${y}) rotate(${tensor.azimuth_deg ?? 0})`,
    fill: shade.of(tensor.beta_deg ?? 0),
    class: "ellipse",
  });
}

function arrow({ part, length, azimuth }, x, y, unitPixels) {
  const [reach, head] = [length * unitPixels, Math.min(length * unitPixels, 5)];
  const shaft = stroke(`M0,0V${-reach}`, `arrow ${ARROW_LOOKS[part]}`);
  const tip = stroke(
    `M${-head / 2},${head - reach}L0,${-reach}l${head / 2},${head}`,
    ARROW_LOOKS[part],
  );
  return svg("g", { transform: `translate(${x},${y}) rotate(${azimuth ?? 0})` }, shaft, tip);
}

const arrowLegend = () =>
  legend(Object.entries(ARROW_LOOKS).map(([part, look]) => [`rule ${look}`, `${part} arrow`]));

function tensorText(sounding, n) {
  const tensor = ellipseOf(sounding, n);
  const angle = (key) =>
    `${figures(tensor[`${key}_deg`])} ± ${figures(tensor[`${key}_err_deg`], 2)}°`;
  return [
    tensor && `Φmin ${angle("phi_min")}, Φmax ${angle("phi_max")}`,
    tensor && `β ${angle("beta")}, azimuth ${figures(tensor.azimuth_deg)}°`,
    ...arrowsOf(sounding, n).map(
      ({ part, length, azimuth }) =>
        `${part} arrow ${figures(length, 2)} towards ${figures(azimuth)}°`,
    ),
  ].filter(Boolean);
}

// A round length that most of the arrows are within.
function arrowScale(arrows) {
  const usual =
    quantile(
      arrows.map((each) => each.length),
      0.9,
    ) ?? 0;
  return [0.05, 0.1, 0.2, 0.5, 1].find((each) => each >= usual) ?? 2;
}

function tensorPlots(sounding, x) {
  const { period: periods } = sounding;
  const [ellipses, arrows] = [ellipseOf, arrowsOf].map((of) =>
    periods.map((_, n) => of(sounding, n)),
  );
  const [shade, most] = [skewColours(), arrowScale(arrows.flat())];
  const tip = (at) => {
    const n = nearestPeriod(periods, at);
    return [period(periods[n]), ...tensorText(sounding, n)].join("\n");
  };
  const drawEllipses = (sx, sy, width) => {
    const radius = clamp((0.55 * width) / periods.length, 7, 16);
    return ellipses.map(
      (tensor, n) => tensor && ellipse(tensor, sx(periods[n]), sy(tensor.beta_deg), radius, shade),
    );
  };
  const drawArrows = (sx, sy) =>
    arrows.map((both, n) => both.map((each) => arrow(each, sx(periods[n]), sy(0), sy(0) - sy(1))));
  const skews = ellipses.map((tensor) => tensor?.beta_deg);
  const common = { height: 190, x, tip };
  return [
    ellipses.some(Boolean) &&
      stack(
        plot({
          title: "Phase-tensor ellipses, north up, at their skew β (°)",
          y: { range: linearRange([skews, -FULL_SKEW_DEG, FULL_SKEW_DEG], 0.15) },
          draw: drawEllipses,
          ...common,
        }),
        shade.key,
      ),
    arrows.flat().length > 0 &&
      stack(
        plot({
          title: "Induction arrows, north up; real ones point to conductors",
          y: { range: [-1.2 * most, 1.2 * most] },
          draw: drawArrows,
          ...common,
        }),
        arrowLegend(),
      ),
  ].filter(Boolean);
}
