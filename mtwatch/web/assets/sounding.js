// A site's sounding: of any time, span or method, rotated, and under others.

const BEST = 0;

const intervalText = (intervalS) =>
  intervalS === BEST ? "Best so far" : `Each ${duration(intervalS)}`;

// `onBest` is given each new best estimate, and `onPick` a period that is clicked.
function soundingPanel(name, time, onBest, onPick) {
  let [site, ends, query] = [null, [], null];
  let [shown, best, beforeMasks] = [null, null, null]; // each is {sounding, query, masks}
  const kind = stateChooser("Kind of estimate", "estimate", { past: null });
  const oninput = () =>
    setState({ past: slider.value === slider.max ? null : ends[slider.value] }, true);
  const slider = html("input", { type: "range", min: 0, "aria-label": "Past estimates", oninput });
  const elements = stateChooser("Elements", "elements");
  const rotation = stateField("Rotate x to (° east of north)", "rotate", -360, 360);
  const overlays = overlayChooser(name, time, draw);
  const download = button("Download", () => downloadShown(), "Download the estimate");
  const panel = plotCard(
    "Sounding",
    kind.element,
    slider,
    elements.element,
    !IS_REPORT && [rotation.element, overlays.element],
    download,
  );
  const isBest = (asked) => asked.interval_s === BEST && asked.at == null && !asked.since;
  const load = loader(panel, (sounding, asked, [masks]) => {
    const last = shown;
    shown = { sounding, query: asked, masks };
    const isSame = JSON.stringify(last?.query) === JSON.stringify(asked);
    if (!isSame) beforeMasks = null;
    else if (last.masks !== masks) beforeMasks = last;
    if (isBest(asked)) onBest((best = shown).sounding);
    draw();
  });

  function downloadShown() {
    if (IS_REPORT) saveFile(`${name}.edi`, new Blob([savedAnswer(apiPath(name, "edi"))]));
    else soundingDownload(site, query);
  }

  function draw() {
    if (!shown || panel.isRefused) return;
    const { sounding, query: asked } = shown;
    const culled = (isBest(asked) && !asked.rotate && site.model?.culled) || [];
    const forget = () => draw((beforeMasks = null));
    const behind = beforeMasks
      ? { name: "before the masks changed", sounding: beforeMasks.sounding, remove: forget }
      : !isBest(asked) &&
        best?.query.rotate === asked.rotate && { name: "best estimate", sounding: best.sounding };
    const others = [behind, ...overlays.all()].filter(Boolean);
    download.hidden = !hasRows(sounding, "ex", "ey", "hz") || (IS_REPORT && !isBest(asked));
    panel.show([sounding, culled, others, elements.value], () =>
      soundingParts(sounding, IMPEDANCES.slice(0, elements.value), others, culled, onPick),
    );
  }

  function update(newest) {
    site = newest;
    kind.offer([
      ...site.estimates.map((each) => [each.interval_s, intervalText(each.interval_s)]),
      ...(!IS_REPORT && site.estimates.length && time.range ? [["span", "The span on view"]] : []),
    ]);
    elements.offer([
      [2, "xy and yx"],
      [4, "All four elements"],
    ]);
    ends = site.estimates.find((each) => each.interval_s === kind.value)?.ends ?? [];
    const pastS = stateTime("past");
    const place = pastS == null ? ends.length - 1 : nearest(ends, (end) => seconds(end) - pastS);
    slider.hidden = ends.length < 2;
    slider.max = ends.length - 1;
    slider.value = place;
    const [at, rotate] = [place < ends.length - 1 ? ends[place] : null, rotation.value || null];
    // A span is estimated afresh, so one that follows the newest samples moves on in steps.
    const stepS = time.range && !time.isChosen && (time.range[1] - time.range[0]) / 10;
    const stepped = (timeS) => (stepS ? Math.ceil(timeS / stepS) * stepS : timeS);
    query =
      kind.value === "span"
        ? { ...spanQuery(time.range.map(stepped)), rotate }
        : { interval_s: kind.value ?? BEST, at, rotate };
    const masks = site.masks.map((mask) => mask.id).join();
    load(sitePath(name, "sounding"), query, [masks, at ?? [ends.at(-1), site.model?.end]]);
    if (!IS_REPORT) overlays.update(site, rotate);
    draw();
  }

  return { element: panel.element, update };
}

// The rows of Z and of the tipper that have a value.
const localRows = (sounding) =>
  sounding.rows.filter(
    (row) => row.grade !== "unavailable" && ["ex", "ey", "hz"].includes(row.output),
  );

// `others` are {name, sounding or error, remove}.
function soundingParts(sounding, elements, others, culled, pick) {
  if (!sounding.period.length) {
    const reason = sounding.rows[0]?.reason;
    return nothing(reason ? `No estimate yet: ${reason}.` : "No estimate yet.");
  }
  const shown = soundingSeries(sounding, elements, culled);
  const drawn = others.filter((each) => each.sounding);
  const overlays = drawn.map((each) => ({
    ...each,
    series: soundingSeries(each.sounding, elements),
  }));
  const x = periodAxis([sounding.period, drawn.map((each) => each.sounding.period)]);
  const curves = (key) => curvePlot(key, sounding, shown, overlays, x, pick);
  const impedance = hasRows(sounding, "ex", "ey")
    ? [curves("rho"), curves("phase")]
    : [nothing("No impedance"), curves("intersite")];
  const entry = (other) =>
    html(
      "span",
      {},
      other.sounding && html("i", { class: `ink rule ${OVERLAY_DASHES[drawn.indexOf(other)]}` }),
      other.name,
      other.error ? `: ${other.error}` : !other.sounding && ": being estimated…",
      other.sounding?.warnings?.map((each) => `; ${each}`),
      other.remove && button("✕", other.remove, `Remove ${other.name}`),
    );
  const frame = sounding.x_azimuth_deg
    ? ` x is ${figures(sounding.x_azimuth_deg)}° east of north.`
    : "";
  return [
    sounding.out_of_date &&
      html("p", { class: "callout" }, `Out of date: ${sounding.out_of_date}.`),
    columns(impedance, curves("tipper") ?? nothing("No tipper")),
    legend([
      ["ink hollow", "poor"],
      ["grey hollow", "untrustworthy"],
      culled.length > 0 && ["cross", "culled by the inversion"],
    ]),
    html("div", { class: "legend overlays" }, others.map(entry)),
    columns(tensorPlots(sounding, x)),
    note(
      `${timeSpan(sounding.start, sounding.end)}.${frame} ${methodsText(localRows(sounding))} `,
      "Bars are standard errors. A value that means nothing has none.",
    ),
  ];
}

function methodsText(rows) {
  const used = rows.map(methodText);
  const uses = (method) => used.filter((each) => each === method).length;
  const [most, ...others] = [...new Set(used)].sort((a, b) => uses(b) - uses(a));
  return most ? `Method: ${others.length ? "mostly " : ""}${most}.` : "";
}
