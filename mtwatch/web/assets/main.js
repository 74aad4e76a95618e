// Shows the view that the address names, and keeps it up to date while it can be seen.

const REFRESH_MS = 3000;

let current = null;

function showView() {
  const [, name, at] = /^#\/site\/([\w-]+)(?:\?at=([\w:.-]+))?$/.exec(location.hash) ?? [];
  const atS = (!IS_REPORT && seconds(at)) || null;
  current = { view: name ? siteView(name, atS) : arrayView(), isShown: false, isBusy: false };
  document.title = name ? `${name} · mtwatch` : "mtwatch";
  fill(
    document.getElementById("place"),
    name && [html("a", { href: "#/" }, "Array"), html("span", {}, name)],
  );
  fill(document.querySelector("main"), nothing("Loading…"));
  refreshView(current);
}

async function refreshView(shown) {
  if (shown.isBusy) return;
  shown.isBusy = true;
  const [now, error] = await shown.view.refresh().then(
    (time) => [time],
    (failure) => [null, failure],
  );
  shown.isBusy = false;
  if (shown !== current) return;
  const main = document.querySelector("main");
  if (!shown.isShown)
    fill(main, error ? nothing(`${sentence(error.message)}.`) : shown.view.element);
  shown.isShown ||= !error;
  shown.asOf = now ?? shown.asOf;
  main.classList.toggle("stale", Boolean(error));
  fill(document.getElementById("link"), linkChip(shown.asOf, error));
}

function linkChip(asOf, error) {
  const clock = asOf && `${moment(asOf, true).slice(11)} UTC`;
  if (error) return asOf && chip("bad", `Not updated since ${clock}: ${error.message}`);
  return IS_REPORT
    ? chip("idle", `Report of ${moment(asOf)} UTC`)
    : chip("good", `Updated ${clock}`);
}

addEventListener("hashchange", showView);
showView();
if (!IS_REPORT) {
  const refreshIfSeen = () => document.hidden || refreshView(current);
  setInterval(refreshIfSeen, REFRESH_MS);
  document.addEventListener("visibilitychange", refreshIfSeen);
}
