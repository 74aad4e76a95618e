// The 1-D earth beneath a site: its model, the fit, and models through time.

// [top, bottom, resistivity] in m and ohm m. A log axis has no surface, so the first is cut short.
function layersOf({ depth, resistivity }) {
  return resistivity.map((value, n) => [
    depth[n] || depth[1] / 1.5,
    depth[n + 1] ?? 1.5 * depth[n],
    value,
  ]);
}

const depthAxis = (depths) => ({
  kind: "log",
  range: extent(depths).reverse(),
  text: (metres) => figures(metres / 1000),
});

function earthParts(model) {
  if (model.refused) return nothing(`No model: ${model.refused}.`);
  const seen = model.investigation_depth;
  const periods = new Set(model.culled.map((each) => each.period));
  return [
    model.warnings.map((warning) => html("p", { class: "callout" }, `${sentence(warning)}.`)),
    columns(
      modelPlot(model),
      Object.keys(model.fit)
        .sort()
        .reverse()
        .map((element) => fitPlot(model, element)),
    ),
    legend([
      ["blue", "estimate"],
      ["rule ink", "model"],
      periods.size > 0 && ["cross", "culled"],
      ["block grey", "beyond the data's reach"],
    ]),
    note(
      `The rms misfit is ${figures(model.rms, 2)}`,
      periods.size > 0 &&
        `, and was ${figures(model.rms_before_culling, 2)} before culling at ${counted(periods.size, "period")}`,
      `. The data reach ${distance(seen)}. ${timeSpan(model.start, model.end)}.`,
    ),
  ];
}

function modelPlot(model) {
  const layers = layersOf(model);
  const y = depthAxis(layers.map(([top, bottom]) => [top, bottom]));
  return plot({
    title: "Depth (km)",
    height: 250,
    x: { kind: "log", range: logRange(model.resistivity, 1.5), label: "Resistivity (Ω m)" },
    y,
    draw: (sx, sy, width, height) => [
      svg("rect", {
        y: Math.max(sy(model.investigation_depth), 0),
        width,
        height,
        class: "wash grey",
      }),
      stroke(
        `M${layers.map(([top, bottom, value]) => `${sx(value)},${sy(top)}V${sy(bottom)}`).join("L")}`,
        "ink",
      ),
    ],
    tip: (_, depth) => layerTip(layers, depth),
  });
}

function layerTip(layers, depth) {
  const layer = layers.find(([top, bottom]) => depth >= top && depth < bottom);
  return layer && `${distance(depth)}: ${figures(layer[2])} Ω m`;
}

// The inversion holds resistivities as their logarithms.
function fitPlot(model, element) {
  const fit = model.fit[element];
  const [quantity, response] = element.split("_");
  const isRho = quantity === "rho";
  const plain = (value) => (isRho ? 10 ** value : value);
  const points = fit.period.map((periodS, n) => ({
    period: periodS,
    value: plain(fit.value[n]),
    error: fit.error[n] * (isRho ? Math.LN10 * plain(fit.value[n]) : 1),
    tone: "blue",
    culled: model.culled.some((each) => each.period === periodS && each.element === element),
  }));
  const shown = [fit.value.map(plain), fit.predicted.map(plain)];
  return plot({
    title: isRho ? `Apparent resistivity, ${response} (Ω m)` : `Phase, ${response} (°)`,
    height: 250,
    x: periodAxis(fit.period),
    y: isRho
      ? { kind: "log", range: logRange(shown, 1.5) }
      : { range: linearRange([shown, 5, 85]), steps: [15, 30, 45, 90] },
    draw: (sx, sy) => [
      curve(sx, sy, fit.period, shown[1], "ink"),
      errorBars(sx, sy, points, isRho),
    ],
  });
}

function earthThroughTime(models, x) {
  const made = models
    .filter((model) => model.investigation_depth > 0)
    .map((model) => ({
      fromS: seconds(model.start),
      toS: seconds(model.end),
      layers: layersOf(model).filter(([top]) => top <= model.investigation_depth),
    }));
  const layers = made.flatMap((model) => model.layers);
  if (!layers.length) return null;
  const values = layers.map(([, , value]) => value);
  const range = logRange([quantile(values, 0.02), quantile(values, 0.98)], 1, 0);
  const shade = colours(RESISTIVITY, { kind: "log", range }, (value) => `${figures(value, 2)} Ω m`);
  const drawn = plot({
    title: "Resistivity of the 1-D model, by depth (km), as deep as the data reach",
    height: 190,
    x,
    y: depthAxis(layers.map(([top, bottom]) => [top, bottom])),
    draw: (sx, sy) =>
      cells(
        sx,
        sy,
        made.flatMap(({ fromS, toS, layers: own }) =>
          own.map(([top, bottom, value]) => [fromS, toS, top, bottom, shade.of(value)]),
        ),
      ),
    tip: (timeS, depth) =>
      layerTip(made.find(({ fromS, toS }) => timeS >= fromS && timeS < toS)?.layers ?? [], depth),
  });
  return stack(drawn, shade.key);
}
