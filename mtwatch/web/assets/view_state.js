// Every choice on the page is kept in its address, so that a link shares the view.

const stateQuery = () => new URLSearchParams(location.hash.split("?")[1]);
const stateOf = (key) => stateQuery().get(key);

function stateNumber(key, least = -Infinity, most = Infinity) {
  const value = parseFloat(stateOf(key));
  return Number.isFinite(value) && value >= least && value <= most ? value : null;
}

// In seconds from the epoch.
function stateTime(key) {
  const timeS = seconds(stateOf(key));
  return timeS >= 0 && timeS < LATEST_S ? timeS : null;
}

// Null removes a key. Each change is a step that the browser's Back undoes, unless `isPassing`.
function setState(changes, isPassing = false) {
  const kept = given({ ...Object.fromEntries(stateQuery()), ...changes });
  const query = `${new URLSearchParams(kept)}`.replaceAll("%3A", ":");
  const hash = `${location.hash.split("?")[0] || "#/"}${query && `?${query}`}`;
  history[isPassing ? "replaceState" : "pushState"](null, "", hash);
  dispatchEvent(new Event("hashchange"));
}

// A drop-down that is kept under `key`.
function stateChooser(label, key, alsoSets = {}) {
  const made = chooser(label, () => setState({ ...alsoSets, [key]: made.value }));
  return {
    element: made.element,
    get value() {
      return made.value;
    },
    offer(offered, usual) {
      made.offer(offered);
      made.value = offered.find(([value]) => `${value}` === stateOf(key))?.[0] ?? usual;
    },
  };
}

// A number that is kept under `key`. Reading `value` also shows it.
function stateField(label, key, least, most) {
  const onchange = () => input.reportValidity() && setState({ [key]: input.value || null });
  const input = html("input", { type: "number", step: "any", min: least, max: most, onchange });
  return {
    element: labelled(label, input),
    get value() {
      const value = stateNumber(key, least, most);
      if (document.activeElement !== input) input.value = value ?? "";
      return value;
    },
  };
}
