// The array's soundings side by side, and the card that puts them on the map.

const MOST_SIDE_BY_SIDE = 100;
const NEAR_PERIOD = 1.25; // a site's band stands for a period that is within this factor

// The place of the sounding's band at that period, or -1.
function bandAt(sounding, periodS) {
  const n = nearestPeriod(sounding.period, periodS);
  return Math.abs(Math.log(sounding.period[n] / periodS)) < Math.log(NEAR_PERIOD) ? n : -1;
}

// Along the line that fits the sites best, from its west or south end; by name with no positions.
function alongArray(sites) {
  if (sites.length < 2 || !sites.every(isPlaced))
    return { sites: [...sites].sort((a, b) => byName(a.site, b.site)), order: "By name" };
  const places = offsetsKm(sites);
  const mean = (of) => places.reduce((sum, place) => sum + of(...place), 0) / places.length;
  const [east, north] = [mean((x) => x), mean((_, y) => y)];
  const lean = mean((x, y) => 2 * (x - east) * (y - north));
  const angle =
    Math.atan2(
      lean,
      mean((x, y) => (x - east) ** 2 - (y - north) ** 2),
    ) / 2;
  const along = new Map(
    places.map(([x, y], n) => [sites[n], x * Math.cos(angle) + y * Math.sin(angle)]),
  );
  const [first, last] = extent([...along.values()]);
  return {
    sites: [...sites].sort((a, b) => along.get(a) - along.get(b)),
    order: `In order over ${distance(1000 * (last - first))} towards ${Math.round(90 - (angle * 180) / Math.PI)}°`,
  };
}

function arraySoundingPanels() {
  let [array, soundings] = [null, []];
  const band = stateChooser("Period on the map", "period");
  const rotation = stateField("Rotate x to (° east of north)", "rotate", -360, 360);
  const estimated = () => array.sites.filter((site) => site.estimated_to);
  const names = () =>
    estimated()
      .slice(0, MOST_SIDE_BY_SIDE)
      .map((site) => site.site);
  const map = plotCard("Map", band.element);
  const sections = plotCard(
    "Pseudosections",
    !IS_REPORT && [
      rotation.element,
      button("Download", () => arrayDownload(names(), rotation.value), "Download the estimates"),
    ],
  );
  const load = loader(sections, (answer) => {
    soundings = answer.soundings.filter((each) => each.period.length);
    draw();
  });

  function draw() {
    const periods = [...new Set(soundings.flatMap((each) => each.period))].sort((a, b) => a - b);
    const offered = periods.map((each) => [Number(each.toPrecision(4)), period(each)]);
    band.offer([["none", "Health only"], ...offered], offered[Math.floor(periods.length / 2)]?.[0]);
    const placed = array.sites.filter(isPlaced);
    const onMap = band.value === "none" ? [] : soundings;
    map.element.hidden = !placed.length;
    map.show(
      [placed.map((site) => [site.site, site.health, position(site)]), onMap, band.value],
      () => placed.length > 0 && arrayMap(placed, onMap, band.value),
    );
    sections.element.hidden = soundings.length < 2;
    const left = estimated().length - soundings.length;
    sections.show(
      soundings,
      () => soundings.length > 1 && pseudosections(array.sites, soundings, left),
    );
  }

  function update(newest) {
    array = newest;
    const query = IS_REPORT ? {} : { sites: names().join(), rotate: rotation.value || null };
    if (names().length)
      load("page/soundings", query, [
        writes,
        array.sites.length < 20 && estimated().map((site) => site.estimated_to),
      ]);
    draw();
  }

  return { map: map.element, sections: sections.element, update };
}

function pseudosections(rows, soundings, leftOut) {
  const electric = soundings.filter((each) => hasRows(each, "ex", "ey"));
  if (!electric.length) return nothing("No site has an impedance yet.");
  const of = new Map(electric.map((each) => [each.site, each]));
  const { sites, order } = alongArray(rows.filter((site) => of.has(site.site)));
  const ordered = sites.map((site) => of.get(site.site));
  const x = {
    range: [-0.5, sites.length - 0.5],
    names: sites.map((site) => site.site.slice(0, 10)),
  };
  const y = {
    kind: "log",
    range: logRange(
      ordered.map((each) => each.period),
      1,
      0.1,
    ).reverse(),
  };
  const tipBy = (text) => (place, periodS) => {
    const sounding = ordered[clamp(Math.round(place), 0, ordered.length - 1)];
    const n = bandAt(sounding, periodS);
    return [
      sounding.site,
      ...(n < 0 ? [] : [period(sounding.period[n]), ...text(sounding, n)]),
    ].join("\n");
  };
  const valueOf =
    (quantity, [, output, i, k]) =>
    (sounding, n) => {
      const value = sounding[quantity][n][i][k];
      if (!hasMeaning(gradeOf(sounding, output, n))) return null;
      return quantity === "phase" ? shownPhase(value, i) : value;
    };
  const section = (title, value, shade, unit) =>
    plot({
      title: `${title}, by period (s)`,
      x,
      y,
      draw: (sx, sy) =>
        cells(
          sx,
          sy,
          ordered.flatMap((sounding, place) =>
            sounding.period.flatMap((periodS, n) => {
              const found = value(sounding, n);
              const edges = [periodS / 2 ** 0.25, periodS * 2 ** 0.25];
              return found == null ? [] : [[place - 0.5, place + 0.5, ...edges, shade.of(found)]];
            }),
          ),
        ),
      tip: tipBy((sounding, n) => [`${figures(value(sounding, n))}${unit}`]),
    });
  const pair = IMPEDANCES.slice(0, 2);
  const rhos = pair.map((element) =>
    ordered.map((each) => each.period.map((_, n) => valueOf("rho", element)(each, n))),
  );
  const range = logRange([quantile(rhos, 0.02), quantile(rhos, 0.98)], 1, 0);
  const skew = skewColours();
  const quantities = [
    [
      "rho",
      "Apparent resistivity",
      colours(RESISTIVITY, { kind: "log", range }, (v) => `${figures(v, 2)} Ω m`),
      " Ω m",
    ],
    [
      "phase",
      "Phase",
      colours([...RESISTIVITY].reverse(), { range: [0, 90] }, (v) => `${v}°`),
      "°",
    ],
  ];
  const drawEllipses = (sx, sy, width) => {
    const radius = clamp(width / ordered.length / 2, 3, 9);
    return ordered.map((sounding, place) =>
      sounding.period.map(
        (periodS, n) =>
          n % 2 === 0 && ellipse(ellipseOf(sounding, n), sx(place), sy(periodS), radius, skew),
      ),
    );
  };
  return [
    quantities.map(([quantity, title, shade, unit]) => [
      columns(
        pair.map((element) =>
          section(`${title}, ${element[0]}`, valueOf(quantity, element), shade, unit),
        ),
      ),
      shade.key,
    ]),
    plot({
      title: "Phase tensors, north up, by period (s)",
      height: 280,
      x,
      y,
      draw: drawEllipses,
      tip: tipBy(tensorText),
    }),
    skew.key,
    note(
      `${order}. The phase of yx is shown plus 180°. Blank is no value that can be trusted.`,
      leftOut > 0 && ` ${counted(leftOut, "more site")} not shown.`,
    ),
  ];
}
