// Plots in SVG, drawn at the width that they have, so that text stays legible on a phone.

const LEAST_DRAG_PIXELS = 8;

// An axis is {range, kind, label}. `draw` takes the two scales, and gives the marks.
// `tip` and `pick` take the place of the pointer in the axes' units, and `drag` a range of x.
// With `equal`, a unit is as long on both axes.
function plot({ title, height = 220, ...content }) {
  const area = html("div", { class: "area" });
  area.style.height = `${height}px`;
  const watcher = new ResizeObserver(() => {
    if (!area.isConnected) watcher.disconnect();
    else if (area.clientWidth) fill(area, drawPlot(content, title, area.clientWidth, height));
  });
  watcher.observe(area);
  return html("figure", {}, title && html("figcaption", {}, title), area);
}

function drawPlot(content, title, fullWidth, fullHeight) {
  let { x, y } = content;
  const [left, top] = [content.left ?? 46, 6];
  const width = Math.max(fullWidth - left - 8, 20);
  const height = fullHeight - top - (x.label ? 36 : x.silent ? 4 : 20);
  if (content.equal) [x, y] = equalised(x, y, width / height);
  const [sx, sy] = [scale(x, width), scale(y, height, true)];
  const across = ticks(x, Math.max(width / 70, 3));
  const up = ticks(y, Math.max(height / 32, 3.5));
  const grid = [
    ...across.map(([at]) => `M${sx(at)},0V${height}`),
    ...up.map(([at]) => `M0,${sy(at)}H${width}`),
  ];
  const fits = ([at, text]) => sx(at) + 3.3 * text.length < width + 8;
  const inside = svg(
    "svg",
    { width, height },
    svg("rect", { width, height, class: "ground" }),
    svg("path", { d: grid.join(""), class: "grid" }),
    content.draw(sx, sy, width, height),
  );
  const tip = html("div", { class: "tip", hidden: true });
  const whole = svg(
    "svg",
    { width: fullWidth, height: fullHeight, role: "group", "aria-label": title },
    svg(
      "g",
      { transform: `translate(${left},${top})` },
      inside,
      svg("rect", { width, height, class: "frame" }),
      !x.silent &&
        across.filter(fits).map(([at, text]) => label(sx(at), height + 14, text, "middle")),
      up.map(([at, text]) => label(-5, sy(at) + 4, text, "end")),
      x.label && label(width / 2, height + 31, x.label, "middle"),
    ),
  );
  const pixels = (event) => {
    const box = whole.getBoundingClientRect();
    return [clamp(event.clientX - box.left - left, 0, width), event.clientY - box.top - top];
  };
  followPointer(inside, tip, content, pixels, sx, sy, width);
  return [whole, tip];
}

function equalised(x, y, aspect) {
  const length = ({ range }) => range[1] - range[0];
  const reach = Math.max(length(x) / aspect, length(y)) / 2;
  const widened = (axis, by) => {
    const middle = (axis.range[0] + axis.range[1]) / 2;
    return { ...axis, range: [middle - by, middle + by] };
  };
  return [widened(x, reach * aspect), widened(y, reach)];
}

function followPointer(inside, tip, content, pixels, sx, sy, width) {
  const brush = svg("rect", { class: "brush", height: "100%", width: 0 });
  let from = null;
  const follow = (event) => {
    const [px, py] = pixels(event);
    const text = content.tip?.(sx.invert(px), sy.invert(py));
    fill(tip, text).hidden = !text;
    tip.classList.toggle("on-left", px > width / 2);
    if (from !== null) furnish(brush, { x: Math.min(from, px), width: Math.abs(px - from) }, []);
  };
  const release = () => {
    from = null;
    brush.setAttribute("width", 0);
  };
  inside.append(brush);
  inside.classList.toggle("active", Boolean(content.drag || content.pick));
  inside.addEventListener("pointermove", follow);
  inside.addEventListener("pointercancel", release);
  inside.addEventListener("pointerdown", (event) => {
    follow(event);
    if (!content.drag) return;
    [from] = pixels(event);
    inside.setPointerCapture(event.pointerId);
  });
  inside.addEventListener("pointerup", (event) => {
    const [px] = pixels(event);
    if (from !== null && Math.abs(px - from) > LEAST_DRAG_PIXELS)
      content.drag(...extent([from, px].map(sx.invert)));
    release();
  });
  inside.addEventListener(
    "pointerleave",
    (event) => (tip.hidden ||= event.pointerType === "mouse"),
  );
  inside.addEventListener("click", (event) => content.pick?.(sx.invert(pixels(event)[0])));
}

const label = (x, y, text, anchor = "start") => svg("text", { x, y, "text-anchor": anchor }, text);
const stroke = (d, tone) => svg("path", { d, class: `line ${tone}` });
const disc = (cx, cy, tone, r = 3) => svg("circle", { cx, cy, r, class: `disc ${tone}` });
const cross = (x, y, tone, r = 6) =>
  stroke(`M${x - r},${y - r}l${2 * r},${2 * r}m0,${-2 * r}l${-2 * r},${2 * r}`, tone);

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

// `points` hold {period, value, error, tone}.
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
        stroke(`M${x},${sy(low)}V${sy(value + error)}`, `thin ${tone}`),
        disc(x, sy(value), tone),
        point.culled && cross(x, sy(value), "culled"),
      ];
    });
}
