// Cards. Their controls stay in place while the contents are drawn anew.

const ASK_AGAIN_MS = 60000;

function card(title, ...controls) {
  const body = html("div");
  const bar = html(
    "div",
    { class: "bar" },
    html("h2", {}, title),
    html("div", { class: "controls" }, controls),
  );
  const element = html("section", { "aria-label": title }, bar, body);
  let shown;
  return {
    element,
    isRefused: false, // whether it shows why its last question got no answer
    // Draws only if `basis` has changed, so that a tip or a selection of text is not lost.
    show(basis, draw) {
      const text = JSON.stringify(basis);
      if (text === shown) return;
      shown = text;
      const focused = body.contains(document.activeElement) && document.activeElement.ariaLabel;
      fill(body, draw());
      // Plots are drawn just before the next frame. One that had the focus gets it back.
      const refocus = () =>
        [...body.querySelectorAll("[aria-label]")]
          .find((each) => each.ariaLabel === focused)
          ?.focus({ preventScroll: true });
      if (focused) requestAnimationFrame(() => setTimeout(refocus));
    },
  };
}

function plotCard(title, ...controls) {
  const save = button("Save plot", () => savePicture(made.element), `Save ${title} as a picture`);
  const made = card(title, controls, save);
  return made;
}

// Gives load(path, query, version), which asks if any of the three is new or the answer is old.
// One question is out at a time, and of those that come up meanwhile only the last is asked.
function loader(panel, draw, againMs = ASK_AGAIN_MS) {
  let [wanted, asked, askedAt, isBusy] = [null, null, 0, false];
  const question = (each) => JSON.stringify(each?.slice(0, 2));
  return async (...newest) => {
    wanted = newest;
    if (isBusy) return;
    isBusy = true;
    while (JSON.stringify(wanted) !== JSON.stringify(asked) || Date.now() - askedAt > againMs) {
      const isRepeat = question(wanted) === question(asked);
      panel.element.ariaBusy = !isRepeat;
      asked = wanted;
      const [answer, error] = await ask(asked[0], asked[1]).then(
        (got) => [got],
        (failure) => [null, failure],
      );
      askedAt = Date.now();
      if (answer || !isRepeat) panel.isRefused = !answer;
      if (answer) draw(answer, asked[1], asked[2]);
      else if (!isRepeat) panel.show(error.message, () => nothing(`${sentence(error.message)}.`));
    }
    panel.element.ariaBusy = isBusy = false;
  };
}
