// A site's masks and notes.

const MOST_DAYS_DRAWN = 400;

function maskForm(site, range) {
  const channel = (name) =>
    html("label", {}, html("input", { type: "checkbox", name: "channels", value: name }), name);
  const fields = [
    labelled("Reason", textInput("reason", { required: true, maxlength: 500 })),
    labelled("From (UTC)", timeInput("since")),
    labelled("To (UTC)", timeInput("until")),
    labelled("Only these UTC hours", textInput("daily", { placeholder: "06:00-22:00" })),
    labelled("Only periods from (s)", numberInput("shortest")),
    labelled("Only periods to (s)", numberInput("longest")),
    html("fieldset", {}, html("legend", {}, "Only these channels"), site.channels.map(channel)),
    note("A mask leaves this out of estimates. It alters no sample, and can be lifted."),
  ];
  const form = openForm(`Mask ${site.site}`, "Add mask", fields, (data) => {
    const [shortest, longest] = [data.get("shortest"), data.get("longest")];
    return write("POST", sitePath(site.site, "masks"), {
      reason: data.get("reason"),
      since: fieldTime(data.get("since")),
      until: fieldTime(data.get("until")),
      daily: data.get("daily") || null,
      channels: data.getAll("channels"),
      periods: shortest || longest ? [Number(shortest || 1e-6), Number(longest || 1e9)] : null,
    });
  });
  if (!range) return;
  form.elements.since.value = fieldText(Math.floor(range[0]));
  form.elements.until.value = fieldText(Math.ceil(range[1]));
}

function noteForm(site, timeS) {
  const fields = [
    labelled("Note", textInput("text", { required: true, maxlength: 500 })),
    labelled("Time (UTC)", timeInput("time")),
  ];
  const form = openForm(`Note on ${site.site}`, "Add note", fields, (data) =>
    write("POST", sitePath(site.site, "notes"), {
      text: data.get("text"),
      time: fieldTime(data.get("time")),
    }),
  );
  if (timeS) form.elements.time.value = fieldText(Math.round(timeS));
}

function maskText({ since, until, daily, channels, periods }) {
  const parts = [
    channels.join(", "),
    since && `from ${moment(since, true)}`,
    until && `to ${moment(until, true)}`,
    daily && `daily ${daily}`,
    periods && `at ${period(periods[0])} to ${period(periods[1])}`,
  ];
  return parts.filter(Boolean).join(" ") || "everything";
}

// The stretches of `range` that a mask covers.
function maskedSpans(mask, range) {
  const fromS = Math.max(range[0], mask.since ? seconds(mask.since) : -Infinity);
  const toS = Math.min(range[1], mask.until ? seconds(mask.until) : Infinity);
  if (!mask.daily) return fromS < toS ? [[fromS, toS]] : [];
  const [opensS, closesS] = mask.daily
    .split("-")
    .map((clock) => clock.split(":").reduce((sum, part, n) => sum + part * 60 ** (2 - n), 0));
  const days = clamp(Math.ceil((toS - fromS) / 86400) + 2, 0, MOST_DAYS_DRAWN);
  return Array.from({ length: days }, (_, n) => (Math.floor(fromS / 86400) + n - 1) * 86400)
    .map((dayS) => [
      Math.max(dayS + opensS, fromS),
      Math.min(dayS + closesS + (closesS > opensS ? 0 : 86400), toS),
    ])
    .filter(([startS, endS]) => startS < endS);
}

// For a plot against time, of one channel or of any.
function masksAndNotes(site, range, channel) {
  const masks = site.masks
    .filter((mask) => !channel || !mask.channels.length || mask.channels.includes(channel))
    .map((mask) => ({ ...mask, spans: maskedSpans(mask, range) }));
  const nearS = (range[1] - range[0]) / 100;
  return {
    draw: (sx, height) => [
      masks.map((mask) => bands(sx, mask.spans, height, "masked")),
      site.notes.map((each) => disc(sx(seconds(each.time)), height - 5, "ink triangle", 4)),
    ],
    at: (timeS) => [
      ...masks
        .filter(({ spans }) => spans.some(([fromS, toS]) => fromS <= timeS && timeS <= toS))
        .map((mask) => `Mask ${mask.id}: ${mask.reason}`),
      ...site.notes
        .filter((each) => Math.abs(seconds(each.time) - timeS) < nearS)
        .map((each) => `Note: ${each.text}`),
    ],
  };
}

function masksPanel(time) {
  let site = null;
  const panel = card(
    "Masks and notes",
    CAN_WRITE && [
      button("Add mask", () => maskForm(site, time.range)),
      button("Add note", () =>
        noteForm(site, time.isChosen && (time.range[0] + time.range[1]) / 2),
      ),
    ],
  );
  const item = (kind, verb, { id }, when, text) =>
    messageItem(
      chip("idle", `${sentence(kind)} ${id}`),
      null,
      when,
      text,
      removeButton(verb, `${kind} ${id}`, sitePath(site.site, `${kind}s/${id}`)),
    );

  function update(newest) {
    site = newest;
    const items = () => [
      ...site.masks.map((mask) => item("mask", "Lift", mask, maskText(mask), mask.reason)),
      ...site.notes.map((each) =>
        item("note", "Remove", each, `${moment(each.time)} UTC`, each.text),
      ),
    ];
    const how = "To add them here, set web.allow_writes = true, or give `serve` --allow-writes.";
    panel.show([site.masks, site.notes], () =>
      items().length ? messageList(items(), 20) : note("None. ", !CAN_WRITE && !IS_REPORT && how),
    );
  }

  return { element: panel.element, update };
}
