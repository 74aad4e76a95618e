// The span that every plot against time shows, and the bar that moves it.

const SPANS_S = [0.1, 1, 10, 60, 600, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400, 365 * 86400];
const WHOLE_RECORD_S = 1e12;
const [LEAST_SPAN_SAMPLES, USUAL_SPAN_SAMPLES] = [50, 3600];

const spanQuery = ([fromS, toS]) => ({ since: isoTime(fromS), until: isoTime(toS) });
const stateText = (timeS) => isoTime(timeS).replace(".000", "");

// With `from` and `to` in the address it stays there. Otherwise it follows the newest samples.
function timeWindow(name) {
  let site = null;
  const following = { from: null, to: null, at: null };
  const rate = stateChooser("Sample rate", "rate", { ...following, span: null });
  const span = chooser("Span", () => resize(span.value));
  const mode = chooser("A drag", () => {});
  const ends = ["from", "to"].map(timeInput);
  const buttons = {
    earlier: button("◀", () => shift(-length() / 2), "Earlier"),
    later: button("▶", () => shift(length() / 2), "Later"),
    out: button("−", () => made.zoom(2), "Zoom out"),
    in: button("+", () => made.zoom(0.5), "Zoom in"),
    newest: button("Newest", () => setState(following)),
  };
  const typed = () => {
    const [fromS, toS] = ends.map((input) => seconds(`${input.value}Z`));
    if (fromS < toS) moveTo(fromS, toS);
  };
  const dates = html(
    "form",
    { class: "controls dates", onsubmit: (event) => (event.preventDefault(), typed()) },
    labelled("From", ends[0]),
    labelled("To", ends[1]),
    html("button", { type: "submit" }, "Go"),
    html("small", {}, "UTC"),
  );
  const moves = [rate.element, span.element, !IS_REPORT && [Object.values(buttons), mode.element]];
  const element = html("nav", { class: "time controls", "aria-label": "Time" }, moves);
  mode.offer(
    ["zoom", "pan", ...(CAN_WRITE ? ["mask"] : [])].map((each) => [each, `Drag to ${each}`]),
  );

  const stream = () => site.streams.find((each) => each.sample_rate === rate.value);
  const record = () => [seconds(stream().start), seconds(stream().end)];
  const length = () => made.range[1] - made.range[0];
  const shift = (byS) => moveTo(made.range[0] + byS, made.range[1] + byS);

  // Moved into the record, and no shorter than can be drawn.
  function within(fromS, toS) {
    const [startS, endS] = record();
    const lengthS = Math.min(Math.max(toS - fromS, LEAST_SPAN_SAMPLES / rate.value), endS - startS);
    const firstS = clamp((fromS + toS - lengthS) / 2, startS, endS - lengthS);
    return [firstS, firstS + lengthS];
  }

  function moveTo(fromS, toS, isPassing = false) {
    const rounded = (timeS) => (toS - fromS > 600 ? Math.round(timeS) : timeS);
    const [from, to] = within(fromS, toS).map(rounded).map(stateText);
    setState({ from, to, at: null }, isPassing);
  }

  function resize(spanS) {
    if (made.isChosen && spanS !== WHOLE_RECORD_S) made.zoom(spanS / length());
    else setState({ ...following, span: spanS });
  }

  function chosenRange() {
    if (IS_REPORT) return null;
    const [fromS, toS, atS] = ["from", "to", "at"].map(stateTime);
    if (fromS != null && fromS < toS) return within(fromS, toS);
    // An alert's start is known to some minutes, or to some samples at a low rate.
    const reachS = Math.max(300, USUAL_SPAN_SAMPLES / 2 / rate.value);
    return atS == null ? null : within(atS - reachS, atS + reachS);
  }

  function offeredSpans(wholeS) {
    if (!IS_REPORT) {
      const fits = (each) => each * rate.value >= LEAST_SPAN_SAMPLES && each < wholeS;
      return [...SPANS_S.filter(fits), WHOLE_RECORD_S];
    }
    return savedQueries(sitePath(name, "series"))
      .filter((query) => query.sample_rate === rate.value)
      .map((query) => query.span_s);
  }

  function update(newest) {
    site = newest;
    if ((element.hidden = dates.hidden = !site.streams.length)) return;
    rate.offer(site.streams.map((each) => [each.sample_rate, `${figures(each.sample_rate)} Hz`]));
    const [[startS, endS], chosen] = [record(), chosenRange()];
    const spansS = offeredSpans(endS - startS);
    const spanS = chosen
      ? chosen[1] - chosen[0]
      : (spansS.find((each) => each === stateNumber("span")) ??
        spansS.find((each) => each * rate.value >= USUAL_SPAN_SAMPLES - 1) ??
        spansS.at(-1));
    const offered = [...new Set([...spansS, spanS])].sort((a, b) => a - b);
    span.offer(
      offered.map((each) => [each, each >= endS - startS ? "Whole record" : duration(each)]),
    );
    span.value = spanS;
    made.isChosen = Boolean(chosen);
    made.range = chosen ?? [Math.max(endS - spanS, startS), endS];
    made.query = { span_s: spanS, until: chosen && isoTime(chosen[1]), sample_rate: rate.value };
    buttons.earlier.disabled = made.range[0] <= startS;
    buttons.later.disabled = made.range[1] >= endS;
    buttons.newest.disabled = !chosen;
    if (!dates.contains(document.activeElement))
      ends.forEach((input, n) => (input.value = stateText(made.range[n]).slice(0, -1)));
  }

  const made = {
    element: [!IS_REPORT && dates, element],
    update,
    isChosen: false,
    range: null, // none while the site has no samples
    query: null,
    // Changes each time that the span has moved on by a part in `steps`.
    version: (steps) => Math.floor((steps * made.range[1]) / length()),
    get isPanning() {
      return mode.value === "pan";
    },
    drag(fromS, toS) {
      if (mode.value === "pan") shift(fromS - toS);
      else if (mode.value === "mask") maskForm(site, extent([fromS, toS]));
      else moveTo(...extent([fromS, toS]));
    },
    zoom(factor, aboutS = (made.range[0] + made.range[1]) / 2, isPassing = false) {
      moveTo(...made.range.map((timeS) => aboutS + factor * (timeS - aboutS)), isPassing);
    },
  };
  return made;
}
