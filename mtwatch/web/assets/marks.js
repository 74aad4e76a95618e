// What is drawn within a plot. Series differ in shape or dashes as well as in colour.

const SHAPES = {
  square: (r) => `m${-0.9 * r},${-0.9 * r}h${1.8 * r}v${1.8 * r}h${-1.8 * r}z`,
  triangle: (r) => `m0,${-1.3 * r}l${1.2 * r},${2.1 * r}h${-2.4 * r}z`,
  diamond: (r) =>
    `m0,${-1.3 * r}l${1.3 * r},${1.3 * r}l${-1.3 * r},${1.3 * r}l${-1.3 * r},${-1.3 * r}z`,
};

const label = (x, y, text, anchor = "start") => svg("text", { x, y, "text-anchor": anchor }, text);
const stroke = (d, tone) => svg("path", { d, class: `line ${tone}` });
const cross = (x, y, tone, r = 6) =>
  stroke(`M${x - r},${y - r}l${2 * r},${2 * r}m0,${-2 * r}l${-2 * r},${2 * r}`, tone);

// A circle, unless the tone names one of SHAPES.
function disc(cx, cy, tone, r = 3) {
  const outline = SHAPES[tone.split(" ").find((word) => word in SHAPES)];
  return outline
    ? svg("path", { d: `M${cx},${cy}${outline(r)}`, class: `disc ${tone}` })
    : svg("circle", { cx, cy, r, class: `disc ${tone}` });
}

// Upright bands between the times in `spans`, at least two pixels wide.
function bands(sx, spans, height, tone) {
  const outline = ([fromS, toS]) =>
    `M${sx(fromS) - 1},0H${sx(toS) + 1}V${height}H${sx(fromS) - 1}z`;
  return spans.length > 0 && svg("path", { d: spans.map(outline).join(""), class: tone });
}

// The stretches of `points` between those that have a part missing.
function runs(points) {
  const found = [[]];
  for (const point of points) {
    if (point.every(Number.isFinite)) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((run) => run.length);
}

function curve(sx, sy, xs, ys, tone) {
  const points = xs.map((x, n) => [sx(x), ys[n] == null ? NaN : sy(ys[n])]);
  return stroke(
    runs(points)
      .map((run) => `M${run.join("L")}`)
      .join(""),
    tone,
  );
}

// Thousands of points as one element.
function cloud(points, tone) {
  return svg("path", {
    d: runs(points)
      .flat()
      .map((point) => `M${point}h0`)
      .join(""),
    class: `cloud ${tone}`,
  });
}

// `list` holds [x0, x1, y0, y1, colour]; there is one element for each colour.
function cells(sx, sy, list) {
  const outlines = new Map();
  for (const [x0, x1, y0, y1, colour] of list) {
    outlines.set(
      colour,
      `${outlines.get(colour) ?? ""}M${sx(x0)},${sy(y0)}H${sx(x1)}V${sy(y1)}H${sx(x0)}z`,
    );
  }
  return [...outlines].map(([colour, d]) => svg("path", { d, fill: colour, class: "cells" }));
}

// `points` hold {period, value, error, tone}, and may have `hasBar` false.
function errorBars(sx, sy, points, isLog = false) {
  return points
    .filter(({ value }) => value != null && (value > 0 || !isLog))
    .map((point) => {
      const { value, error, tone } = point;
      const [x, low] = [
        sx(point.period),
        isLog ? Math.max(value - error, value * 1e-6) : value - error,
      ];
      return [
        point.hasBar !== false && stroke(`M${x},${sy(low)}V${sy(value + error)}`, `thin ${tone}`),
        disc(x, sy(value), tone),
        point.culled && cross(x, sy(value), "culled"),
      ];
    });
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

// Rows of colours, top first, each across the whole box. As shapes they would slow a phone.
function raster(rows, x, width, height) {
  const canvas = html("canvas", { width: 600, height: rows.length });
  const brush = canvas.getContext("2d");
  rows.forEach((row, top) =>
    row.forEach((colour, n) => {
      const [left, right] = [n, n + 1].map((edge) => Math.round((600 * edge) / row.length));
      brush.fillStyle = colour ?? "transparent";
      brush.fillRect(left, top, right - left, 1);
    }),
  );
  const href = canvas.toDataURL();
  return svg("image", { href, x, width, height, preserveAspectRatio: "none", class: "cells" });
}
