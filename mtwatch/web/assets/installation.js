// Was the site set up well, and how small a change would it show?

const CHECK_STATES = {
  failed: ["bad", "Failed"],
  unknown: ["idle", "Not yet known"],
  passed: ["good", "Passed"],
  skipped: ["idle", "Skipped"],
};

const installationChip = (site) => chip(...CHECK_STATES[site.installation.state]);

// Once all has passed, the list is folded away.
function installationParts({ state, checks }) {
  const item = (each) =>
    html(
      "li",
      {},
      chip(...CHECK_STATES[each.state]),
      html("b", {}, sentence(words(each.check))),
      html(
        "span",
        {},
        `${/^[he][xyz]\b/.test(each.reason) ? each.reason : sentence(each.reason)}.`,
      ),
    );
  const list = html("ul", { class: "checks" }, checks.map(item));
  const count = (wanted) => checks.filter((each) => each.state === wanted).length;
  const verdict = {
    failed: `${counted(count("failed"), "check")} failed: see to it before you leave.`,
    unknown: `Not yet known: ${counted(count("unknown"), "check")} still open.`,
    passed: `Passed: all ${counted(count("passed"), "check")} that can be made here.`,
    skipped: "The installation is not checked.",
  }[state];
  return ["failed", "unknown"].includes(state)
    ? [html("p", { class: `verdict ${CHECK_STATES[state][0]}` }, verdict), list]
    : html("details", {}, html("summary", { class: CHECK_STATES[state][0] }, verdict), list);
}

function sensitivityTile({ smallest_changes: changes }) {
  if (!changes.length) return tile("Sees a change of", ABSENT, "none could be seen yet");
  const [soonest, ...later] = changes.map((each) => [
    percent(each.percent / 100),
    `within ${duration(each.within_s)}`,
  ]);
  const rest = later.map((each) => `; ${each.join(" ")}`).join("");
  return tile("Sees a change of", soonest[0], soonest[1] + rest);
}

const readingTiles = ({ readings }) =>
  Object.entries(readings).map(([name, each]) =>
    tile(sentence(words(name)), figures(each.value, 4), `at ${moment(each.time)}`),
  );
