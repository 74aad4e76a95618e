// Where answers come from: the server or, in a report, the file itself.

const SAVED = JSON.parse(document.getElementById("saved").textContent);
const IS_REPORT = SAVED !== null;
const CAN_WRITE = document.body.dataset.access === "write";
const GIVE_UP_MS = 120000;

const given = (query) => Object.entries(query).filter(([, value]) => value != null);
const apiPath = (site, part) => `api/sites/${encodeURIComponent(site)}/${part}`;
const sitePath = (site, part) => `page/sites/${encodeURIComponent(site)}${part ? `/${part}` : ""}`;

// Relative, so that a proxy can serve the page under any prefix.
function address(path, query = {}) {
  const url = new URL(`${path}?${new URLSearchParams(given(query))}`, location.href);
  url.username = url.password = "";
  return url;
}

// The queries that a report can answer.
const savedQueries = (path) => SAVED.filter((each) => each.path === path).map((each) => each.query);

function savedAnswer(path, query = {}) {
  const text = (each) => JSON.stringify(given(each).sort());
  return SAVED.find((each) => each.path === path && text(each.query) === text(query))?.answer;
}

async function request(path, query, options = {}) {
  const reply = await fetch(address(path, query), {
    signal: AbortSignal.timeout(GIVE_UP_MS),
    ...options,
  }).catch(() => Promise.reject(new Error("the server does not answer")));
  if (reply.ok) return reply;
  const refusal = await reply.json().catch(() => ({ detail: `the server said ${reply.status}` }));
  throw new Error(refusal.detail);
}

async function ask(path, query = {}) {
  if (IS_REPORT) return savedAnswer(path, query) ?? Promise.reject(new Error("not in this report"));
  return (await request(path, query)).json();
}

// `content` is a file, or is sent as JSON. No other site's page can set the first header.
async function send(method, path, content, query = {}) {
  const isFile = content instanceof Blob;
  const headers = { "X-Mtwatch-Page": "1", "Content-Type": isFile ? "" : "application/json" };
  const body = isFile ? content : JSON.stringify(content);
  return (await request(path, query, { method, headers, body })).json();
}
