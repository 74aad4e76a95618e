// The events of one period and what became of each, as Platz and Weckmann draw them.

const ELEMENTS = { ex: ["Zxx", "Zxy"], ey: ["Zyx", "Zyy"], hz: ["Tx", "Ty"] };
const STAGE_TONES = ["blue", "grey", "amber", "plum", "red", "ink"];

// It makes the estimate afresh, which is costly, so it waits to be asked.
function selectionPanel(name) {
  let [rows, round] = [[], 0];
  const path = apiPath(name, "selection");
  const band = chooser("Period", show);
  const output = chooser("Row", () => {
    offerBands();
    show();
  });
  const panel = plotCard(
    "Selection",
    output.element,
    band.element,
    !IS_REPORT && button("Show events", show),
  );
  const load = loader(panel, (found) => panel.show(found, () => selectionParts(found)), Infinity);
  const periods = () => rows.filter((row) => row.output === output.value).map((row) => row.period);
  panel.element.hidden = true;
  panel.show(null, () =>
    note("Choose a period, here or on the sounding, to see which of its events were kept and why."),
  );

  function show() {
    load(path, { period: band.value, output: output.value }, (round += 1));
  }

  function offerBands() {
    band.offer(
      periods().map((each) => [each, period(each)]),
      periods()[Math.floor(periods().length / 3)],
    );
  }

  function offer(best) {
    rows = IS_REPORT ? savedQueries(path) : localRows(best);
    panel.element.hidden = !rows.length;
    output.offer(
      [...new Set(rows.map((row) => row.output))].sort().map((each) => [each, OUTPUT_TEXTS[each]]),
    );
    offerBands();
    if (IS_REPORT && rows.length) show();
  }

  function pick(periodS) {
    band.value = periods()[nearestPeriod(periods(), periodS)];
    if (band.value !== undefined) show();
  }

  return { element: panel.element, offer, pick };
}

function selectionParts(found) {
  if (found.refused) return nothing(`${found.refused}.`);
  const ofStage = (values, stage) => values.filter((_, n) => found.stage[n] === stage);
  const stages = found.stages
    .map((_, stage) => stage)
    .filter((stage) => found.stage.includes(stage));
  // Those that were kept go on top.
  const clouds = (points) =>
    stages.map((stage) => cloud(ofStage(points, stage), STAGE_TONES[stage])).reverse();
  const plane = (element, k) => {
    const points = found.own_value.map((pair) => pair[k].map((part) => part ?? NaN));
    const groups = stages
      .map((stage) => ofStage(points, stage))
      .filter((group) => group.length > 0.03 * points.length);
    // Single events have long tails, so the view holds the bulk of each group.
    const bulk = (part) =>
      groups.map((group) =>
        [0.08, 0.92].map((share) =>
          quantile(
            group.map((point) => point[part]),
            share,
          ),
        ),
      );
    const range = (part) => linearRange([bulk(part), found.value[k][part]], 0.4);
    return plot({
      title: `Im ${element} of each event`,
      height: 270,
      equal: true,
      x: { range: range(0), label: `Re ${element}${found.output === "hz" ? "" : " ((mV/km)/nT)"}` },
      y: { range: range(1) },
      draw: (sx, sy) => [
        clouds(points.map(([re, im]) => [sx(re), sy(im)])),
        cross(sx(found.value[k][0]), sy(found.value[k][1]), "ink"),
      ],
    });
  };
  const directions = plot({
    title: "Polarisation of B (° from north)",
    height: 270,
    x: { kind: "time", range: linearRange(found.time_s, 0.02), label: "UTC" },
    y: { range: [-93, 93], steps: [45] },
    draw: (sx, sy) =>
      clouds(found.time_s.map((timeS, n) => [sx(timeS), sy(found.direction_deg[n] ?? NaN)])),
  });
  const count = (stage) =>
    `${stage ? "rejected: " : ""}${found.stages[stage]} (${ofStage(found.stage, stage).length})`;
  return [
    columns(ELEMENTS[found.output].map(plane), directions),
    legend([...stages.map((stage) => [STAGE_TONES[stage], count(stage)]), ["cross", "estimate"]]),
    note(
      `${found.output} at ${period(found.period)} is ${found.grade}, by ${methodText(found)}: ${found.reason}.`,
    ),
  ];
}
