// The modes of an array: their power, the noise of each channel, and maps of the field.

const CHANNELS = ["hx", "hy", "hz", "ex", "ey"];
const MODE_TONES = ["blue", "sky", "red", "amber"];

function modesPanel() {
  let [array, found] = [null, null];
  const member = chooser("Array", () => update(array));
  const band = chooser("Period of the maps", () => draw(found));
  const panel = plotCard("Array modes", member.element, band.element);
  const load = loader(panel, draw);

  function draw(answer) {
    found = answer;
    const periods = found.modes.map((each) => each.period);
    band.offer(
      periods.map((each) => [each, `Maps at ${period(each)}`]),
      periods[periods.length >> 1],
    );
    panel.show([found, band.value], () => {
      if (!periods.length) return nothing("The sites share too little of the field so far.");
      const verdicts = found.verdicts.map((each) =>
        html("p", { class: "callout" }, `${sentence(each.message)}.`),
      );
      return [
        verdicts,
        columns(modeSpectrum(found.modes), channelNoise(found)),
        modeMaps(found.modes[periods.indexOf(band.value)], found.sites, array.sites),
        note(
          `North is up. A plane wave makes two strong modes; a third is coherent noise or a near source. ${timeSpan(found.start, found.end)}.`,
        ),
      ];
    });
  }

  function update(newest) {
    array = newest;
    const offered = array.mode_arrays.filter(
      ([first]) => !IS_REPORT || savedAnswer(apiPath(first, "modes")),
    );
    member.offer(offered.map((sites) => [sites[0], `${sites[0]} to ${sites.at(-1)}`]));
    panel.element.hidden = !offered.length;
    if (offered.length) load(apiPath(member.value, "modes"), {});
  }

  return { element: panel.element, update };
}

function modeSpectrum(bands) {
  const periods = bands.map((band) => band.period);
  const power = (mode) => bands.map((band) => band.eigenvalues[mode]);
  const drawn = plot({
    title: "Power over the noise",
    height: 260,
    x: periodAxis(periods),
    y: { kind: "log", range: [0.3, 3 * Math.max(10, ...power(0))] },
    draw: (sx, sy, width) => [
      stroke(`M0,${sy(1)}H${width}`, "dashed ink"),
      [7, 6, 5, 4, 3, 2, 1, 0].map((mode) =>
        curve(sx, sy, periods, power(mode), MODE_TONES[mode] ?? "grey thin"),
      ),
    ],
    tip: (x) => {
      const band = bands[nearestPeriod(periods, x)];
      return `${period(band.period)}: ${band.eigenvalues
        .slice(0, 4)
        .map((each) => figures(each, 2))
        .join(", ")}`;
    },
  });
  return stack(drawn, legend(MODE_TONES.map((tone, n) => [tone, `mode ${n + 1}`])));
}

function channelNoise({ modes: bands, sites }) {
  const names = sites.flatMap((site) => CHANNELS.map((channel) => `${site}.${channel}`));
  const periods = bands.map((band) => band.period);
  const edges = periodEdges(periods);
  const shade = colours(HEAT, { kind: "log", range: [0.01, 1] }, percent);
  const rows = names.map((name, row) => [row + 0.5, name]);
  const ticked =
    sites.length <= 4 ? rows : sites.map((site, n) => [CHANNELS.length * (n + 0.5), site]);
  const drawn = plot({
    title: "Noise over amplitude; blank where set aside",
    height: Math.max(260, 42 + 14 * ticked.length),
    left: 66,
    x: { ...periodAxis(periods), range: [edges[0], edges.at(-1)] },
    y: {
      range: [names.length, 0],
      ticks: ticked.map(([at, text]) => [at, text.length > 10 ? `…${text.slice(-8)}` : text]),
    },
    draw: (sx, sy) =>
      cells(
        sx,
        sy,
        bands.flatMap((band, n) =>
          band.channels.map((name, k) => {
            const row = names.indexOf(name);
            return [edges[n], edges[n + 1], row, row + 1, shade.of(band.noise[k])];
          }),
        ),
      ),
    tip: (x, y) => {
      const [band, name] = [bands[nearestPeriod(periods, x)], names[Math.floor(y)]];
      return (
        name &&
        `${name} at ${period(band.period)}: ${band.set_aside[name] ?? percent(band.noise[band.channels.indexOf(name)])}`
      );
    },
  });
  return stack(drawn, shade.key);
}

function modeMaps(band, names, rows) {
  const sites = names.map((name) => rows.find((row) => row.site === name) ?? {});
  const side = Math.ceil(Math.sqrt(names.length));
  const onEarth = sites.every(isPlaced) && extent(offsetsKm(sites))[1] > 0;
  const places = onEarth
    ? offsetsKm(sites)
    : names.map((_, n) => [n % side, -Math.floor(n / side)]);
  const spans = [0, 1].map((k) => extent(places.map((place) => place[k])));
  const unit =
    (0.45 * Math.max(...spans.map(([low, high]) => high - low))) / Math.sqrt(names.length);
  const axis = ([low, high]) => ({
    range: [low - 1.4 * unit, high + 1.4 * unit],
    ticks: [],
    silent: true,
  });
  const map = (field, mode) =>
    plot({
      title: `Mode ${mode + 1} (${figures(band.eigenvalues[mode], 2)})`,
      height: 200,
      left: 1,
      equal: true,
      x: axis(spans[0]),
      y: axis(spans[1]),
      draw: (sx, sy) =>
        names.map((name, n) => {
          const [hx, hy, hz] = CHANNELS.map(
            (channel) => field[band.channels.indexOf(`${name}.${channel}`)] ?? [0, 0],
          );
          const [x, y, reach] = [sx(places[n][0]), sy(places[n][1]), sx(unit) - sx(0)];
          return [
            disc(x, y, "blue ring", reach * Math.hypot(...hz)),
            ["ink", "red"].map((tone, part) =>
              stroke(`M${x},${y}l${reach * hy[part]},${-reach * hx[part]}`, tone),
            ),
            disc(x, y, "ink", 2),
            names.length <= 12 && label(x, y + 15, name, "middle"),
          ];
        }),
    });
  return [
    html("div", { class: "columns narrow" }, band.maps.slice(0, 4).map(map)),
    legend([
      ["rule ink", "horizontal field, real"],
      ["rule red", "imaginary"],
      ["blue ring", "vertical, as a radius"],
    ]),
    !onEarth && note("With no positions, the sites are on a grid."),
  ];
}
