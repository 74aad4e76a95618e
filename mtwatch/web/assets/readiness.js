// Can the site be pulled yet?

function readinessParts({ readiness, target, channels, open_alerts: alerts, installation }) {
  const { state, needs_s: needsS, bands } = readiness;
  if (state === "waiting")
    return nothing(`There is no estimate yet. The target is ${targetText(target)}.`);
  const met = bands.filter((band) => band.needs_s === 0).length;
  const slowest = bands.find((band) => band.needs_s === needsS);
  const wait = needsS > 0 && `about ${duration(needsS)} longer`;
  const error = slowest?.error == null ? "not known yet" : percent(slowest.error);
  const cause = wait && ` The error at a period of ${period(slowest.period)} is ${error}.`;
  const verdict = {
    done: alerts.length
      ? "Done, but see the alerts before you pull it."
      : ["failed", "unknown"].includes(installation.state)
        ? "Done, but see the installation check before you pull it."
        : "Done: the site can be pulled.",
    recording: `Record ${wait}.`,
    blocked: "More time will not meet the target at every period.",
  }[state];
  const isElectric = channels.some((name) => name.startsWith("e"));
  return columns(
    stack(
      html(
        "p",
        { class: `verdict ${{ done: "good", recording: "busy", blocked: "warn" }[state]}` },
        verdict,
      ),
      html(
        "p",
        {},
        `The target is ${targetText(target)}. It is met at ${met} of the ${counted(bands.length, "period")} from ${period(bands[0].period)}.`,
        cause,
        state === "blocked" && wait && ` For the periods that time will help, record ${wait}.`,
      ),
      html("ul", { class: "reasons" }, obstacles(bands)),
    ),
    errorPlot(
      bands,
      target,
      isElectric ? "Error of the impedance (%)" : "Error of the tipper (% of 0.5)",
    ),
  );
}

function obstacles(bands) {
  return [...new Set(bands.map((band) => band.obstacle))].filter(Boolean).map((obstacle) => {
    const periods = bands
      .filter((band) => band.obstacle === obstacle)
      .map((band) => figures(band.period));
    return html("li", {}, html("b", {}, `${periods.join(", ")} s, `), obstacle);
  });
}

function errorPlot(bands, target, title) {
  const periods = bands.map((band) => band.period);
  const tone = (band) => (band.obstacle ? "warn" : band.needs_s ? "busy" : "good");
  const shown = bands.map((band) => band.error && 100 * Math.min(band.error, 1));
  const outlook = (band) =>
    band.obstacle ?? (band.needs_s ? `about ${duration(band.needs_s)} more` : "on target");
  return plot({
    title,
    height: 150,
    x: periodAxis(periods),
    y: { kind: "log", range: logRange([shown, 100 * target.error], 1.2, 0.35) },
    draw: (sx, sy, width) => [
      stroke(`M0,${sy(100 * target.error)}H${width}`, "dashed ink"),
      label(4, sy(100 * target.error) - 4, "target"),
      bands.map((band, n) =>
        disc(
          sx(band.period),
          shown[n] ? sy(shown[n]) : 6,
          `${tone(band)} ${shown[n] ? "" : "hollow"}`,
          4,
        ),
      ),
    ],
    tip: (x) => {
      const band = bands[nearestPeriod(periods, x)];
      return `${period(band.period)}: ${band.error == null ? "no value" : percent(band.error)}, ${outlook(band)}`;
    },
  });
}
