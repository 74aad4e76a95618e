// Axes and colours.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TIME_STEPS_S = [
  0.001,
  0.01,
  0.05,
  0.1,
  0.5,
  1,
  2,
  5,
  10,
  30,
  60,
  120,
  300,
  600,
  1800,
  3600,
  7200,
  10800,
  21600,
  43200,
  ...[1, 2, 5, 10, 30, 90, 365, 1825].map((days) => days * 86400),
];
// None of these sets red against green.
const DIVERGING = ["#2166ac", "#67a9cf", "#f1f1f1", "#ef8a62", "#b2182b"];
const HEAT = ["#fff7dc", "#fec44f", "#ec7014", "#993404", "#3d1400"];
const BLUES = ["#fff7dc", "#a8d8d8", "#3f9bc8", "#1f569e", "#0b1d58"];
const RESISTIVITY = ["#7a1c00", "#b9762a", "#e6d79c", "#9bd8dc", "#3a89c3", "#1a3399"];
const SHADES = 32;

// From a value to pixels along `length`; `invert` goes back.
function scale({ range, kind }, length, isUpward) {
  const [to, from] = kind === "log" ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = range.map(to);
  const turned = (share) => (isUpward ? 1 - share : share);
  const place = (value) => {
    const pixels = length * turned((to(value) - low) / (high - low));
    return Math.round(10 * clamp(pixels, -1e5, 1e5)) / 10;
  };
  place.invert = (pixels) => from(low + turned(pixels / length) * (high - low));
  return place;
}

// Room around the values, and a range even if they are all alike or there are none.
function linearRange(values, margin = 0.06) {
  const [low, high] = extent(values) ?? [0, 0];
  const room = margin * (high - low) || 1e-3 * Math.abs(high) || 1;
  return [low - room, high + room];
}

function logRange(values, leastDecades = 1, margin = 0.15) {
  const [low, high] = extent(known(values).map(Math.log10)) ?? [1, 2];
  const room = Math.max(margin, (leastDecades - (high - low)) / 2);
  return [10 ** (low - room), 10 ** (high + room)];
}

const periodAxis = (periods) => ({ kind: "log", range: logRange(periods), label: "Period (s)" });

function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  const count = clamp(Math.floor(high / step + 1e-9) - first + 1, 0, 50);
  return Array.from({ length: count }, (_, n) => (first + n) * step);
}

// About `most` of them and never under two, as [value, text].
function ticks(axis, most) {
  if (axis.ticks) return axis.ticks;
  const named = axis.names?.map((name, n) => [n, name]);
  if (named) return named.filter(([n]) => n % Math.ceil(named.length / most) === 0);
  const [low, high] = extent(axis.range);
  const least = (high - low) / most;
  if (axis.kind === "time") return timeTicks(low, high, least);
  const logarithmic = axis.kind === "log" ? logTicks(low, high, most, axis.text ?? figures) : [];
  if (logarithmic.length > 1) return logarithmic;
  if (axis.kind === "log" && high > 5 * low && most < 20) return ticks(axis, 1.5 * most);
  const steps =
    axis.steps ?? [0.5, 1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(least)));
  const fitting = steps.filter((step) => multiples(step, low, high).length > 1);
  const step = fitting.find((each) => each >= least) ?? fitting.at(-1) ?? steps[0];
  const text = axis.text ?? ((value) => figures(value, 10));
  return multiples(step, low, high).map((value) => [value, text(value)]);
}

function logTicks(low, high, most, text) {
  const decades = Math.log10(high / low);
  const within = decades < 1.2 ? [1, 2, 5] : decades < Math.min(2.6, most / 2) ? [1, 3] : [1];
  return multiples(Math.ceil(decades / most), Math.floor(Math.log10(low)), Math.log10(high))
    .flatMap((power) => within.map((each) => each * 10 ** power))
    .filter((value) => value >= low && value <= high)
    .map((value) => [value, text(value)]);
}

function timeTicks(low, high, least) {
  const step = TIME_STEPS_S.find((each) => each >= least) ?? TIME_STEPS_S.at(-1);
  return multiples(step, low, high).map((timeS) => {
    const text = isoTime(timeS + 1e-4);
    const day = `${Number(text.slice(8, 10))} ${MONTHS[text.slice(5, 7) - 1]}`;
    if (timeS % 86400 === 0) return [timeS, step > 30 * 86400 ? text.slice(0, 10) : day];
    return [timeS, step < 1 ? text.slice(14, 23) : text.slice(11, step < 60 ? 19 : 16)];
  });
}

// `of` gives a value's colour, and `key` is the bar that explains them.
function colours(stops, axis, text = figures) {
  const place = scale(axis, SHADES);
  const channel = (stop, n) => parseInt(stop.slice(1 + 2 * n, 3 + 2 * n), 16);
  const shades = Array.from({ length: SHADES + 1 }, (_, shade) => {
    const at = (shade / SHADES) * (stops.length - 1);
    const [below, above] = [stops[Math.floor(at)], stops[Math.ceil(at)]];
    const mix = (n) =>
      Math.round(channel(below, n) + (at % 1) * (channel(above, n) - channel(below, n)));
    return `rgb(${[0, 1, 2].map(mix)})`;
  });
  const bar = html("span", { class: "ramp" });
  bar.style.background = `linear-gradient(to right, ${stops})`;
  return {
    of: (value) => shades[clamp(Math.round(place(value)), 0, SHADES)],
    key: html("div", { class: "legend key" }, text(axis.range[0]), bar, text(axis.range[1])),
  };
}

// Where the cells of these ascending periods meet.
function periodEdges(periods) {
  const between = periods.slice(1).map((each, n) => Math.sqrt(each * periods[n]));
  return [periods[0] / 2 ** 0.25, ...between, periods.at(-1) * 2 ** 0.25];
}
