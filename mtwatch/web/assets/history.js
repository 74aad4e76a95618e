// What has changed: resistivity, the share of events rejected, and the earth, against time.

const OUTPUT_TEXTS = { ex: "xy (ex)", ey: "yx (ey)", hz: "Tipper (hz)" };
const FULL_CHANGE = 0.2;
const SIGNIFICANT_ERRORS = 2;

function historyPanel(name) {
  let [site, history, intervalS] = [null, null, null]; // until one is chosen, the server chooses
  const length = chooser("Length of the intervals", () => {
    intervalS = length.value;
    update(site);
  });
  const output = chooser("Component", () => draw(history));
  const panel = card("Through time", !IS_REPORT && length.element, output.element);
  const load = loader(panel, draw);

  function draw(answer) {
    history = answer;
    length.value = history.interval_s;
    output.offer(Object.keys(history.outputs).map((each) => [each, OUTPUT_TEXTS[each]]));
    panel.show([history, output.value], () => historyParts(history, history.outputs[output.value]));
  }

  function update(newest) {
    site = newest;
    const intervals = site.estimates.filter((each) => each.interval_s !== BEST);
    length.offer(intervals.map((each) => [each.interval_s, intervalText(each.interval_s)]));
    load(
      sitePath(name, "history"),
      { interval_s: intervalS },
      intervals.map((each) => each.ends.at(-1)),
    );
  }

  return { element: panel.element, update };
}

function historyParts(history, grids) {
  if (!grids) return nothing("No interval has an estimate yet.");
  const { interval_s: intervalS, period: periods } = history;
  const startsS = history.start.map(seconds);
  const x = { kind: "time", range: [startsS[0], startsS.at(-1) + intervalS] };
  const edges = periodEdges(periods);
  const section = (title, grid, shade, colour, text) =>
    stack(
      plot({
        title,
        height: 170,
        x,
        y: { kind: "log", range: [edges.at(-1), edges[0]] },
        draw: (sx, sy) =>
          cells(
            sx,
            sy,
            grid.flatMap((row, n) =>
              row.flatMap((value, k) =>
                value == null
                  ? []
                  : [[startsS[n], startsS[n] + intervalS, edges[k], edges[k + 1], colour(n, k)]],
              ),
            ),
          ),
        tip: (timeS, periodS) => {
          const [n, k] = [
            startsS.findIndex((startS) => timeS >= startS && timeS < startS + intervalS),
            nearestPeriod(periods, periodS),
          ];
          return (
            grid[n]?.[k] != null && `${moment(startsS[n])}, ${period(periods[k])}: ${text(n, k)}`
          );
        },
      }),
      shade.key,
    );
  const { change, change_err: errors, rejected } = grids;
  const changed = colours(DIVERGING, { range: [-FULL_CHANGE, FULL_CHANGE] }, percent);
  const lost = colours(HEAT, { range: [0, 1] }, percent);
  const isSignificant = (n, k) => Math.abs(change[n][k]) > SIGNIFICANT_ERRORS * errors[n][k];
  return [
    known(change).length > 0 &&
      section(
        "Change of apparent resistivity from its median, by period (s); grey if within two errors",
        change,
        changed,
        (n, k) => changed.of(isSignificant(n, k) ? change[n][k] : 0),
        (n, k) => `${percent(change[n][k])} ± ${percent(errors[n][k])}`,
      ),
    section(
      "Share of events rejected, by period (s)",
      rejected,
      lost,
      (n, k) => lost.of(rejected[n][k]),
      (n, k) => percent(rejected[n][k]),
    ),
    earthThroughTime(history.models, x),
    note(
      `Each column is an estimate from ${duration(intervalS)} of its own. Blank is no value that can be trusted.`,
    ),
  ];
}
