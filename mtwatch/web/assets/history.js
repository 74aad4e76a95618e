// What has changed: resistivity, the share of events rejected, and the earth, against time.

const OUTPUT_TEXTS = { ex: "xy (ex)", ey: "yx (ey)", hz: "Tipper (hz)" };
const FULL_CHANGE = 0.2;
const SIGNIFICANT_ERRORS = 2;
const LEAST_INTERVALS = 3;

// They show the time window if that has been chosen and holds a few intervals, and else the record.
function historyPanel(name, time) {
  let [site, history, range] = [null, null, null];
  const length = chooser("Length of the intervals", () => setState({ intervals: length.value }));
  const output = stateChooser("Component", "component");
  const band = stateChooser("Period against time", "band");
  const resistivity = plotCard(
    "Resistivity against time",
    !IS_REPORT && length.element,
    band.element,
  );
  const panel = plotCard("Through time", output.element);
  const load = loader(panel, (answer) => draw((history = answer)));

  function draw() {
    if (!history || panel.isRefused) return;
    length.value = history.interval_s;
    output.offer(Object.keys(history.outputs).map((each) => [each, OUTPUT_TEXTS[each]]));
    const offered = history.period.map((each) => [Number(each.toPrecision(4)), period(each)]);
    band.offer(offered, offered[steadiestBand(history)]?.[0]);
    const startsS = history.start.map(seconds);
    const x = { kind: "time", range: range ?? [startsS[0], startsS.at(-1) + history.interval_s] };
    const gestures = !IS_REPORT && time.range && time;
    const remarks = [x, site.masks, site.notes];
    panel.show([history, output.value, remarks], () =>
      historyParts(history, history.outputs[output.value], x, gestures),
    );
    resistivity.element.hidden = !known(Object.values(history.outputs).map((each) => each.rho))
      .length;
    resistivity.show(
      [history, band.value, site.alerts, remarks],
      () =>
        !resistivity.element.hidden &&
        resistivityParts(history, nearestPeriod(history.period, band.value), site, x, gestures),
    );
  }

  function update(newest) {
    site = newest;
    const intervals = site.estimates.filter((each) => each.interval_s !== BEST);
    length.offer(intervals.map((each) => [each.interval_s, intervalText(each.interval_s)]));
    const chosen = intervals.find(
      (each) => !IS_REPORT && each.interval_s === stateNumber("intervals"),
    );
    const leastS = LEAST_INTERVALS * (chosen ?? intervals[0])?.interval_s;
    range = time.isChosen && time.range[1] - time.range[0] >= leastS ? time.range : null;
    load(
      sitePath(name, "history"),
      { interval_s: chosen?.interval_s, ...(range && spanQuery(range)) },
      [writes, intervals.map((each) => each.ends.at(-1))],
    );
    draw();
  }

  return { element: [resistivity.element, panel.element], update };
}

// The place of the period whose resistivities are known best, over all the intervals.
function steadiestBand({ period: periods, outputs }) {
  const errors = (k) => Object.values(outputs).map((each) => each.change_err.map((row) => row[k]));
  const precision = (k) => known(errors(k)).reduce((sum, error) => sum + 1 / (error + 0.01), 1e-9);
  return nearest([...periods.keys()], (k) => 1 / precision(k));
}

function resistivityParts(history, k, site, x, time) {
  const { interval_s: intervalS } = history;
  const timesS = history.start.map((start) => seconds(start) + intervalS / 2);
  const alerts = site.alerts.map((alert) => ({
    ...alert,
    span: [seconds(alert.since), alert.resolved_at ? seconds(alert.resolved_at) : x.range[1]],
  }));
  const remarks = masksAndNotes(site, x.range);
  const strip = ([name, output, , , tone]) => {
    const { rho, rho_err: errors } = history.outputs[output] ?? { rho: [] };
    const points = rho
      .map((row, n) => ({ period: timesS[n], value: row[k], error: errors[n][k], tone }))
      .filter((point) => point.value > point.error);
    if (!points.length) return null;
    const usualError = quantile(
      points.map((point) => point.error),
      0.5,
    );
    const reach = points
      .filter((point) => point.error <= 3 * usualError)
      .map(({ value, error }) => [value - error, value + error]);
    return plot({
      title: `Resistivity ${name} at ${period(history.period[k])} (Ω m)`,
      height: 160,
      x,
      y: { range: linearRange(reach, 0.15) },
      draw: (sx, sy, width, height) => [
        alerts.map((alert) => bands(sx, [alert.span], height, "wash amber alert")),
        remarks.draw(sx, height),
        errorBars(sx, sy, points),
      ],
      tip: (timeS) => {
        const point = points[nearest(points, (each) => each.period - timeS)];
        const open = alerts.filter(({ span }) => span[0] <= timeS && timeS <= span[1]);
        return [
          timeSpan(point.period - intervalS / 2, point.period + intervalS / 2),
          `${figures(point.value)} ± ${figures(point.error, 2)} Ω m`,
          ...open.map((alert) => `Alert: ${words(alert.kind)}`),
          ...remarks.at(timeS),
        ].join("\n");
      },
      time,
    });
  };
  const strips = IMPEDANCES.slice(0, 2).map(strip).filter(Boolean);
  if (!strips.length) return nothing("No interval has a resistivity at this period.");
  return [
    strips,
    legend([alerts.length > 0 && ["block wash amber", "an alert was open"]]),
    note(
      `Each point is an estimate from ${duration(intervalS)} of its own, with its standard error.`,
    ),
  ];
}

function historyParts(history, grids, x, time) {
  if (!grids) return nothing("No interval has an estimate yet.");
  const { interval_s: intervalS, period: periods } = history;
  const startsS = history.start.map(seconds);
  const edges = periodEdges(periods);
  const section = (title, grid, shade, colour, text) =>
    stack(
      plot({
        title,
        height: 170,
        x,
        time,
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
