// The array: a row a site, the alerts, the map and the modes.

const ROWS_AT_ONCE = 25;
const SEARCH_FROM_SITES = 10;

// Heading, the cell of a site, and what it sorts by with the worst first.
const COLUMNS = [
  ["Site", (site) => siteName(site.site), () => 0],
  ["Health", healthChip, (site) => Object.keys(HEALTH).indexOf(site.health)],
  [
    "Installation",
    installationChip,
    (site) => Object.keys(CHECK_STATES).indexOf(site.installation.state),
  ],
  ["Last data", lastData, (site) => seconds(site.end) || 0],
  ["Latency", (site) => duration(site.latency_s), (site) => -site.latency_s],
  ["Availability", availability, (site) => site.availability ?? 0],
  ["Spikes", spikeRate, (site) => -site.spikes_per_hour],
  ["Good to", (site) => period(site.longest_good_period), (site) => site.longest_good_period ?? 0],
  [
    "Readiness",
    (site) => readinessChip(site.readiness),
    ({ readiness }) => (readiness.state === "blocked" ? -1e18 : -(readiness.needs_s ?? 1e17)),
  ],
  [
    "Open alerts",
    (site) => [...new Set(site.open_alerts)].map(words).join(", "),
    (site) => -site.open_alerts.length,
  ],
];

// A record from files has no link, so its own time is all there is to say.
function lastData(site, now) {
  if (site.end == null) return ABSENT;
  if (site.catching_up_s)
    return chip("busy", `Catching up, ${duration(site.catching_up_s)} behind`);
  return site.daemon == null ? moment(site.end) : ago(site.received_at, now);
}

function arrayView() {
  const tiles = html("div", { class: "tiles" });
  const [table, modes] = [siteTable(), modesPanel()];
  const [alerts, service] = [card("Open alerts"), card("Service")];
  const soundings = arraySoundingPanels();
  let array = null;
  const element = html(
    "div",
    {},
    tiles,
    table.element,
    columns(alerts.element, soundings.map),
    soundings.sections,
    modes.element,
    service.element,
  );

  async function refresh() {
    array = await ask("api/array");
    const placed = array.sites.filter(isPlaced);
    fill(tiles, arrayTiles(array));
    table.update(array);
    modes.update(array);
    alerts.element.hidden = !array.alerts.length && !array.silences.length && !placed.length;
    alerts.show([array.alerts, array.silences], () => [
      array.alerts.length ? messageList(array.alerts.map(alertItem)) : nothing("None."),
      silenceList(array.silences),
    ]);
    soundings.update(array);
    service.element.hidden = !array.daemons.length && !array.warnings.length;
    service.show([array.daemons, array.warnings], () => serviceParts(array));
    return array.now;
  }

  return { element, refresh, redraw: () => soundings.update(array) };
}

function arrayTiles({ sites, alerts, target }) {
  const share = (test) => `${sites.filter(test).length} of ${sites.length}`;
  const critical = alerts.filter((alert) => alert.severity === "critical").length;
  return [
    tile(
      "Healthy",
      share((site) => site.health === "ok"),
      "sites",
    ),
    tile("Open alerts", alerts.length, `${critical} critical`),
    tile(
      "Done",
      share((site) => site.readiness.state === "done"),
      targetText(target),
    ),
  ];
}

function serviceParts({ daemons, warnings }) {
  const state = ({ name, running, seen_at: seenAt, sites }) => {
    const what = running
      ? "running"
      : seenAt
        ? `stopped, last seen ${moment(seenAt)} UTC`
        : "never seen";
    return chip(running ? "good" : "bad", `Daemon ${name}, ${counted(sites, "site")}: ${what}`);
  };
  const item = ({ kind, site, last_at: lastAt, times, message }) =>
    messageItem(
      chip("warn", sentence(words(kind))),
      site,
      `${counted(times, "time")}, last at ${moment(lastAt)} UTC`,
      message,
    );
  return [
    html("div", { class: "controls" }, daemons.map(state)),
    messageList([...warnings].reverse().map(item)),
  ];
}

function siteTable() {
  let [array, sortBy, sign, most] = [null, 1, 1, ROWS_AT_ONCE];
  const search = html("input", {
    type: "search",
    placeholder: "Site, daemon or alert",
    "aria-label": "Find",
    oninput: draw,
  });
  const headings = COLUMNS.map(([heading], n) =>
    html(
      "th",
      {},
      button(heading, () => sort(n)),
    ),
  );
  const rows = html("tbody");
  const panel = card("Sites", search);
  panel.element.firstChild.after(
    html("table", {}, html("thead", {}, html("tr", {}, headings)), rows),
  );

  function sort(column) {
    [sortBy, sign] = [column, column === sortBy ? -sign : 1];
    draw();
  }

  function draw() {
    const [wanted, key] = [search.value.trim().toLowerCase(), COLUMNS[sortBy][2]];
    const text = (site) =>
      [site.site, site.daemon, HEALTH[site.health][1], ...site.open_alerts.map(words)].join(" ");
    const sites = array.sites.filter((site) => text(site).toLowerCase().includes(wanted));
    sites.sort((a, b) => sign * (key(a) - key(b) || byName(a.site, b.site)));
    headings.forEach(
      (heading, n) =>
        (heading.ariaSort = n !== sortBy ? null : sign > 0 ? "ascending" : "descending"),
    );
    const row = (site) =>
      html(
        "tr",
        {},
        COLUMNS.map(([heading, cell]) =>
          html("td", { "data-label": heading }, cell(site, array.now)),
        ),
      );
    patch(rows, sites.slice(0, most).map(row));
    panel.show([Math.min(sites.length, most), sites.length, array.sites.length], () => [
      !sites.length && nothing(array.sites.length ? "No site matches." : "No sites yet."),
      sites.length > most &&
        note(`${most} of ${sites.length} sites `, button("Show more", showMore)),
    ]);
  }

  function showMore() {
    most *= 4;
    draw();
  }

  function update(newest) {
    array = newest;
    search.hidden = array.sites.length < SEARCH_FROM_SITES;
    draw();
  }

  return { element: panel.element, update };
}
