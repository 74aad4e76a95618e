// One site.

function siteView(name) {
  let [site, best] = [null, null];
  const [heading, tiles] = [html("div", { class: "heading" }), html("div", { class: "tiles" })];
  const [alerts, readiness, earth] = [card("Alerts"), card("Readiness"), plotCard("1-D earth")];
  const installation = card("Installation");
  const [selection, time] = [selectionPanel(name), timeWindow(name)];
  const onBest = (sounding) => {
    selection.offer((best = sounding));
    redraw();
  };
  const [sounding, masks] = [soundingPanel(name, time, onBest, selection.pick), masksPanel(time)];
  const againstTime = [
    time,
    seriesPanels(name, time),
    spectrogramPanel(time),
    coherencePanel(time),
    historyPanel(name, time),
  ];
  const element = html(
    "div",
    {},
    heading,
    installation.element,
    tiles,
    alerts.element,
    readiness.element,
    sounding.element,
    masks.element,
    selection.element,
    stack(againstTime.map((panel) => panel.element)),
    earth.element,
  );

  function redraw() {
    const whole = { ...site, lines: best?.lines ?? [], corrections: best?.corrections ?? [] };
    for (const panel of [...againstTime, sounding, masks]) panel.update(whole);
  }

  async function refresh() {
    site = await ask(sitePath(name));
    const open = site.alerts.filter((alert) => alert.resolved_at == null).length;
    const facts = [
      site.channels.join(" "),
      site.streams.map((each) => `${figures(each.sample_rate)} Hz`).join(", "),
      isPlaced(site) && position(site),
    ];
    fill(
      heading,
      html("h1", {}, name),
      healthChip(site),
      html("small", {}, facts.filter(Boolean).join(" · ")),
    );
    fill(tiles, siteTiles(site));
    // A list that someone has unfolded stays so, although its figures move on.
    const wasOpen = installation.element.querySelector("details")?.open;
    installation.show(site.installation, () => installationParts(site.installation));
    if (wasOpen) installation.element.querySelector("details")?.setAttribute("open", "");
    alerts.element.hidden = !site.alerts.length && !site.silences.length;
    alerts.show([site.alerts, site.silences], () => [
      messageList(site.alerts.map(alertItem), open),
      silenceList(site.silences),
    ]);
    readiness.show([site.readiness, site.target, site.open_alerts, site.installation.state], () =>
      readinessParts(site),
    );
    earth.element.hidden = !site.model;
    earth.show(site.model, () => site.model && earthParts(site.model));
    redraw();
    return site.now;
  }

  return { element, refresh, redraw };
}

function siteTiles(site) {
  const lengthS = site.end && seconds(site.end) - seconds(site.start);
  return [
    tile("Recorded", duration(lengthS), site.end && `to ${moment(site.end)}`),
    site.latency_s != null &&
      tile("Last data", lastData(site, site.now), `latency ${duration(site.latency_s)}`),
    tile("Availability", availability(site), "recent values"),
    tile("Spikes", spikeRate(site), "and steps, recent"),
    tile("Good to", period(site.longest_good_period), "longest period"),
    sensitivityTile(site),
    readingTiles(site),
  ];
}
