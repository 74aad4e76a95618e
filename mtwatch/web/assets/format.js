// Numbers and times as people read them. Times are UTC, and are held as seconds from the epoch.

const ABSENT = "–";
const LATEST_S = 7e9; // in the year 2191
const byName = new Intl.Collator("en", { numeric: true }).compare;
const withUnit = (text, unit) => `${text}\u00a0${unit}`;
const seconds = (time) => Date.parse(time) / 1000;
const isoTime = (timeS) => new Date(timeS * 1000).toISOString();
const known = (values) => values.flat(Infinity).filter(Number.isFinite);
const counted = (count, thing) => `${count} ${thing}${count === 1 ? "" : "s"}`;
const words = (name) => name.replaceAll("_", " ");
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function quantile(values, share) {
  const sorted = known(values).sort((a, b) => a - b);
  return sorted[Math.round(share * (sorted.length - 1))];
}

function extent(values) {
  const span = [Infinity, -Infinity];
  for (const value of known(values)) {
    span[0] = Math.min(span[0], value);
    span[1] = Math.max(span[1], value);
  }
  return span[0] <= span[1] ? span : null;
}

// The place of the item whose `distance` is least.
function nearest(items, distance) {
  const distances = items.map((item) => Math.abs(distance(item)));
  return distances.indexOf(Math.min(...distances));
}

const nearestPeriod = (periods, period) => nearest(periods, (each) => Math.log(each / period));

function figures(value, count = 3) {
  if (!Number.isFinite(value)) return ABSENT;
  const size = Math.abs(value);
  const isFar = size >= 1e6 || (size < 1e-3 && size > 0);
  const rounded = Number(
    value.toPrecision(isFar ? count : Math.max(count, `${Math.round(size)}`.length)),
  );
  return (isFar ? rounded.toExponential().replace("+", "") : `${rounded}`).replace(/^-/, "−");
}

const percent = (share, count = 2) =>
  share == null ? ABSENT : withUnit(figures(100 * share, count), "%");
const period = (periodS) => (periodS == null ? ABSENT : withUnit(figures(periodS), "s"));
const distance = (metres) =>
  metres < 1000 ? `${figures(metres, 2)} m` : `${figures(metres / 1000, 2)} km`;

function duration(spanS) {
  if (spanS == null) return ABSENT;
  const size = Math.abs(spanS);
  const units = [
    ["years", 31557600],
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ];
  const [unit, unitS] = units.find(([, each]) => size >= 1.5 * each || size === each) ?? ["s", 1];
  return withUnit(figures(spanS / unitS, 2), unit);
}

function moment(time, withSeconds = false) {
  const text = isoTime(typeof time === "number" ? time : seconds(time));
  return text.slice(0, withSeconds ? 19 : 16).replace("T", " ");
}

const timeSpan = (start, end) => `${moment(start)} to ${moment(end)} UTC`;
const ago = (time, now) => `${duration(Math.max(Math.round(seconds(now) - seconds(time)), 0))} ago`;
