// Health, readiness and alerts in words. Colour never says anything by itself.

// Worst first.
const HEALTH = {
  critical: ["bad", "Critical"],
  unattended: ["warn", "Daemon stopped"],
  warning: ["warn", "Warning"],
  unknown: ["idle", "Not known"],
  no_data: ["idle", "No data"],
  ok: ["good", "OK"],
};
const SHOWN_ALERTS = 5;

const healthChip = (site) => chip(...HEALTH[site.health]);
const availability = (site) =>
  site.availability == null ? ABSENT : `${Math.floor(1000 * site.availability) / 10} %`;
const spikeRate = (site) =>
  site.spikes_per_hour == null ? ABSENT : `${figures(site.spikes_per_hour, 2)} /h`;
const hasPage = (name) => !IS_REPORT || savedAnswer(sitePath(name)) !== undefined;
const siteLink = (name) => (hasPage(name) ? `#/site/${encodeURIComponent(name)}` : null);
const siteName = (name) => html("a", { href: siteLink(name) }, name);

function readinessChip({ state, needs_s: needsS }) {
  if (state === "recording") return chip("busy", `About ${duration(needsS)} more`);
  return chip(
    ...{ done: ["good", "Done"], blocked: ["warn", "Blocked"], waiting: ["idle", "No estimate"] }[
      state
    ],
  );
}

function targetText(target) {
  const from = target.shortest_period_s ? `from ${period(target.shortest_period_s)}` : "out";
  return `${percent(target.error)} ${from} to ${period(target.longest_period_s)}`;
}

function alertItem(alert) {
  const isOpen = alert.resolved_at == null;
  const tone = !isOpen ? "idle" : alert.severity === "critical" ? "bad" : "warn";
  const when = isOpen
    ? `since ${moment(alert.since)} UTC`
    : timeSpan(alert.since, alert.resolved_at);
  const state = alert.state === "firing" ? "" : `, ${words(alert.state)}`;
  const samples = alert.site && !IS_REPORT && `${siteLink(alert.site)}?at=${alert.since}`;
  return messageItem(
    chip(tone, sentence(words(alert.kind))),
    alert.site,
    [html("a", { href: samples }, when), state, alert.silenced && ", silenced"],
    alert.message,
    CAN_WRITE &&
      isOpen &&
      !alert.silenced &&
      button("Silence", () => silenceForm(alert), `Silence ${words(alert.kind)}`),
  );
}

function silenceList(silences) {
  const item = ({ id, site, kind, until, reason }) =>
    messageItem(
      chip("idle", `Silence ${id}`),
      site,
      `${kind ? words(kind) : "every alert"}${site ? "" : " at every site"}, until ${moment(until)} UTC`,
      reason || "No note was left.",
      removeButton("End", `silence ${id}`, `page/silences/${id}`),
    );
  return silences.length > 0 && html("ul", { class: "messages silences" }, silences.map(item));
}

function messageItem(kind, site, when, message, action) {
  const head = html("div", {}, kind, site && siteName(site), html("small", {}, when), action);
  return html("li", {}, head, html("p", {}, message));
}

// A long list is folded after its first few.
function messageList(items, shown = SHOWN_ALERTS) {
  const list = (some) => html("ul", { class: "messages" }, some);
  const more = html("summary", {}, `${items.length - shown} ${shown ? "more" : "past"}`);
  return [
    list(items.slice(0, shown)),
    items.length > shown && html("details", {}, more, list(items.slice(shown))),
  ];
}
