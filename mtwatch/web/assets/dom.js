// Building elements. Strings only ever become text nodes, so nobody's text can turn into markup.

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

// Replaces only the cells that differ, so that a tap or the focus survives an update.
function patch(body, rows) {
  if (rows.length !== body.children.length) return fill(body, rows);
  rows.forEach((row, n) =>
    [...row.children].forEach((cell, k) => {
      const old = body.children[n].children[k];
      if (!old.isEqualNode(cell)) old.replaceWith(cell);
    }),
  );
  return body;
}

function furnish(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice("on".length), value);
    else if (value != null && value !== false) node.setAttribute(name, value);
  }
  return fill(node, children);
}

function html(tag, attributes = {}, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const note = (...text) => html("p", { class: "note" }, text);
const nothing = (...text) => html("p", { class: "nothing" }, text);
const columns = (...parts) => html("div", { class: "columns" }, parts);
const stack = (...parts) => html("div", {}, parts);
const chip = (tone, text) => html("span", { class: `chip ${tone}` }, text);
const button = (text, onclick, label) =>
  html("button", { type: "button", onclick, "aria-label": label }, text);
const labelled = (text, input) => html("label", {}, text, input);

function tile(label, value, detail) {
  return html(
    "div",
    { class: "tile" },
    html("small", {}, label),
    html("b", {}, value),
    detail && html("small", {}, detail),
  );
}

// `entries` are [classes, text].
function legend(entries) {
  const item = ([tone, text]) => html("span", {}, html("i", { class: tone }), text);
  return html("div", { class: "legend" }, entries.filter(Boolean).map(item));
}

// A drop-down whose options may change under it. It is hidden while there is nothing to choose.
function chooser(label, onchange) {
  let options = [];
  const select = html("select", { "aria-label": label, hidden: true, onchange });
  return {
    element: select,
    get value() {
      return options[select.selectedIndex]?.[0];
    },
    set value(wanted) {
      const place = Math.max(
        options.findIndex(([value]) => value === wanted),
        0,
      );
      // Setting it closes a list that is open.
      if (select.selectedIndex !== place) select.selectedIndex = place;
    },
    // `offered` are [value, text]. The choice stays if it can, and is otherwise `usual`.
    offer(offered, usual) {
      if (JSON.stringify(offered) === JSON.stringify(options)) return;
      const chosen = offered.some(([value]) => value === this.value) ? this.value : usual;
      options = offered;
      fill(
        select,
        offered.map(([, text]) => html("option", {}, text)),
      );
      select.hidden = offered.length < 2;
      this.value = chosen;
    },
  };
}
