// Forms that change something, or that fetch a file.

let writes = 0; // by this page, after each of which the estimates are asked for again

async function write(method, path, content) {
  await send(method, path, content);
  writes += 1;
  dispatchEvent(new Event("written"));
}

const textInput = (name, attributes = {}) => html("input", { name, type: "text", ...attributes });
const timeInput = (name) => html("input", { name, type: "datetime-local", step: "any" });
const numberInput = (name) => html("input", { name, type: "number", step: "any", min: 0 });
const fieldText = (timeS) => isoTime(timeS).slice(0, -1);
const fieldTime = (text) => (text ? isoTime(seconds(`${text}Z`)) : null);

// `options` are [value, text].
const selectInput = (name, options) =>
  html(
    "select",
    { name },
    options.map(([value, text]) => html("option", { value }, text)),
  );

// `act` takes the form's data, and may throw a refusal, which is then shown.
function openForm(title, verb, fields, act) {
  const refusal = html("p", { class: "bad", role: "alert" });
  const submit = html("button", { type: "submit", class: "chief" }, verb);
  const onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    fill(refusal);
    await act(new FormData(event.target)).then(
      () => dialog.close(),
      (error) => fill(refusal, `${sentence(error.message)}.`),
    );
    submit.disabled = false;
  };
  const buttons = html(
    "div",
    { class: "controls" },
    submit,
    button("Cancel", () => dialog.close()),
  );
  const dialog = html(
    "dialog",
    { "aria-label": title, onclose: () => dialog.remove() },
    html("form", { onsubmit }, html("h2", {}, title), fields, refusal, buttons),
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog.querySelector("form");
}

// A button that asks first.
function removeButton(verb, what, path) {
  const confirm = () => openForm(`${verb} ${what}?`, verb, [], () => write("DELETE", path));
  return CAN_WRITE && button(verb, confirm, `${verb} ${what}`);
}

function silenceForm({ site, kind }) {
  const hours = [1, 4, 12, 24, 72, 168, 720].map((each) => [each, duration(3600 * each)]);
  const fields = [
    note("The alert stays on the page, and no notice of it is sent."),
    labelled("For", selectInput("hours", hours)),
    labelled("Reason", textInput("reason", { maxlength: 200 })),
  ];
  openForm(
    `Silence ${words(kind)}${site ? ` at ${site}` : " everywhere"}`,
    "Silence",
    fields,
    (data) => write("POST", "page/silences", { site, kind, ...Object.fromEntries(data) }),
  );
}
