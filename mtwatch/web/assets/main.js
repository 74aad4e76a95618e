// Shows the view that the address names, and keeps it up to date while it can be seen.

const REFRESH_MS = 3000;

let current = null;

function showView() {
  const [, name] = /^#\/site\/([\w-]+)(?:\?|$)/.exec(location.hash) ?? [];
  if (current && current.name === name) return current.isShown && current.view.redraw();
  current = { name, view: name ? siteView(name) : arrayView(), isShown: false, isBusy: false };
  document.title = name ? `${name} · mtwatch` : "mtwatch";
  fill(
    document.getElementById("place"),
    name && [html("a", { href: "#/" }, "Array"), html("span", {}, name)],
  );
  fill(document.querySelector("main"), nothing("Loading…"));
  return refreshView(current);
}

async function refreshView(shown) {
  if (shown.isBusy) return;
  shown.isBusy = true;
  const writesBefore = writes;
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
  if (writes !== writesBefore) refreshView(shown);
}

function linkChip(asOf, error) {
  const clock = asOf && `${moment(asOf, true).slice(11)} UTC`;
  if (error) return asOf && chip("bad", `Not updated since ${clock}: ${error.message}`);
  return IS_REPORT
    ? chip("idle", `Report of ${moment(asOf)} UTC`)
    : chip("good", `Updated ${clock}`);
}

// Over plain HTTP a page may not use the clipboard, so the link is shown ready to copy as well.
function shareView() {
  const link = address("");
  const input = textInput("link", { readonly: true });
  input.value = `${link.origin}${location.pathname}${location.hash}`;
  const copy = async () => {
    input.select();
    if (!navigator.clipboard)
      throw new Error("the link is selected; copy it as you would any text");
    await navigator.clipboard.writeText(input.value);
  };
  openForm("Share this view", "Copy", [labelled("Link", input)], copy);
  input.select();
}

addEventListener("hashchange", showView);
showView();
if (!IS_REPORT) {
  const refreshIfSeen = () => document.hidden || refreshView(current);
  setInterval(refreshIfSeen, REFRESH_MS);
  document.addEventListener("visibilitychange", refreshIfSeen);
  addEventListener("written", () => refreshView(current));
  document.getElementById("link").before(button("Share", shareView, "Share this view"));
}
