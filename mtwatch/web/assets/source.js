// Where answers come from: the API or, in a report, the file itself.

const SAVED = JSON.parse(document.getElementById("saved").textContent);
const IS_REPORT = SAVED !== null;
const GIVE_UP_MS = 120000;

const given = (query) => Object.entries(query).filter(([, value]) => value != null);
const sitePath = (site, part) => `sites/${encodeURIComponent(site)}${part ? `/${part}` : ""}`;

// Relative, so that a proxy can serve the page under any prefix.
function address(path, query) {
  const url = new URL(`api/${path}?${new URLSearchParams(given(query))}`, location.href);
  url.username = url.password = "";
  return url;
}

// The queries that a report can answer.
const savedQueries = (path) => SAVED.filter((each) => each.path === path).map((each) => each.query);

function savedAnswer(path, query = {}) {
  const text = (each) => JSON.stringify(given(each).sort());
  return SAVED.find((each) => each.path === path && text(each.query) === text(query))?.answer;
}

async function ask(path, query = {}) {
  if (IS_REPORT) return savedAnswer(path, query) ?? Promise.reject(new Error("not in this report"));
  const reply = await fetch(address(path, query), {
    signal: AbortSignal.timeout(GIVE_UP_MS),
  }).catch(() => Promise.reject(new Error("the server does not answer")));
  if (reply.ok) return reply.json();
  const refusal = await reply.json().catch(() => ({ detail: `the server said ${reply.status}` }));
  throw new Error(refusal.detail);
}
