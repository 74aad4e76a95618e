// Plots in SVG, drawn at the width that they have, so that text stays legible on a phone.

const TIME_PLOT_MARGIN = 58; // the same for all, so that their axes line up

// An axis is {range, kind, label}. `draw` takes the two scales and the size, and gives the marks.
// `tip` and `pick` take the place of the pointer in the axes' units. `time` is the time window
// that a drag acts on. With `equal`, a unit is as long on both axes.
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
  const [left, top] = [content.left ?? (x.kind === "time" ? TIME_PLOT_MARGIN : 46), 6];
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
  const marks = svg("g", {}, content.draw(sx, sy, width, height));
  const inside = svg(
    "svg",
    { width, height },
    svg("rect", { width, height, class: "ground" }),
    svg("path", { d: grid.join(""), class: "grid" }),
    marks,
  );
  const tip = html("div", { class: "tip", role: "status", hidden: true });
  const size = { width: fullWidth, height: fullHeight };
  const whole = svg(
    "svg",
    { ...size, role: "group", "aria-label": title, tabindex: content.tip && 0 },
    svg(
      "g",
      { transform: `translate(${left},${top})` },
      inside,
      svg("rect", { width, height, class: "frame" }),
      !x.silent &&
        across.filter(fits).map(([at, text]) => label(sx(at), height + 14, text, "middle")),
      svg(
        "g",
        { class: "y-ticks" },
        up.map(([at, text]) => label(-5, sy(at) + 4, text, "end")),
      ),
      x.label && label(width / 2, height + 31, x.label, "middle"),
    ),
  );
  followPointer({ whole, inside, marks, tip }, content, { left, top, width, height }, sx, sy);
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
