// Other soundings to lay over a site's: of another site, span or method, or from a file.

const METHODS = {
  ss: "single site",
  rr: "remote reference",
  "sns-rr-ls": "separation",
  array: "array",
};
const MOST_OVERLAYS = 4;

// An overlay is kept in the address as "site/NAME", "method/NAME" or "span/FROM/TO".
function overlayQuestion(name, key) {
  const [kind, first, second] = key.split("/");
  if (kind === "site") return [first, first, {}];
  if (kind === "method") return [METHODS[first] ?? first, name, { method: first }];
  const range = [first, second].map(seconds);
  return range[0] < range[1]
    ? [timeSpan(...range), name, spanQuery(range)]
    : [key, name, { since: key }];
}

// `onChange` is called when `soundings` has changed.
function overlayChooser(name, time, onChange) {
  let [site, rotate, files] = [null, null, []];
  const answers = new Map(); // by key: {question, name, sounding or error}
  const keys = () => (stateOf("compare")?.split(",") ?? []).slice(0, MOST_OVERLAYS);
  const keep = (some) => setState({ compare: [...new Set(some)].join() || null });
  const picker = html("input", { type: "file", hidden: true, "aria-label": "A file to compare" });
  const add = chooser("Compare with", () => {
    const chosen = add.value === "span" ? `span/${time.range.map(stateText).join("/")}` : add.value;
    add.value = null;
    if (chosen === "file") picker.click();
    else keep([...keys(), chosen]);
  });
  picker.addEventListener("change", () => {
    files = [...files, ...picker.files].slice(-MOST_OVERLAYS);
    picker.value = "";
    update(site, rotate);
  });

  function fetchOnce(key, title, question, fetcher) {
    const text = JSON.stringify(question);
    if (answers.get(key)?.question === text) return;
    answers.set(key, { ...answers.get(key), question: text, name: title });
    const settle = (found) => {
      if (answers.get(key)?.question !== text) return;
      answers.set(key, { question: text, name: title, ...found });
      onChange();
    };
    fetcher().then(
      (sounding) => settle(sounding.period.length ? { sounding } : { error: "it has no estimate" }),
      (failure) => settle({ error: failure.message }),
    );
  }

  function update(newest, rotation) {
    [site, rotate] = [newest, rotation];
    const others = [...new Set([...Object.keys(site.remotes), ...site.other_sites])];
    add.offer([
      [null, "Compare with…"],
      ...(time.range ? [["span", "the span on view"]] : []),
      ["file", "a file: EDI, XML, Z or J"],
      ...Object.entries(METHODS).map(([method, text]) => [`method/${method}`, `method: ${text}`]),
      ...others.map((each) => [`site/${each}`, `site: ${each}`]),
    ]);
    add.element.disabled = all().length >= MOST_OVERLAYS;
    for (const key of keys()) {
      const [title, of, query] = overlayQuestion(name, key);
      const question = [sitePath(of, "sounding"), { ...query, rotate }];
      fetchOnce(key, title, [question, writes], () => ask(...question));
    }
    for (const file of files) {
      const query = { name: file.name, rotate };
      fetchOnce(file, file.name, query, () => send("POST", "page/sounding-file", file, query));
    }
  }

  function remove(key) {
    files = files.filter((file) => file !== key);
    answers.delete(key);
    keep(keys().filter((each) => each !== key));
  }

  const all = () =>
    [...keys(), ...files]
      .slice(0, MOST_OVERLAYS)
      .map((key) => ({ ...answers.get(key), remove: () => remove(key) }));

  return { element: [add.element, picker], update, all };
}
