// Where the sites are. There is no base map, since that would need the internet.

const KM_PER_DEGREE = 111.2;
const MOST_LABELS = 40;

const isPlaced = (site) => site.latitude != null && site.longitude != null;

// [east, north] in km from the middle of the sites, which may lie astride the date line.
function offsetsKm(sites) {
  const east = sites.map((site) => ((site.longitude - sites[0].longitude + 540) % 360) - 180);
  const middle = (values) => extent(values).reduce((low, high) => (low + high) / 2);
  const [eastOf, northOf] = [middle(east), middle(sites.map((site) => site.latitude))];
  const shrink = Math.cos((northOf * Math.PI) / 180);
  return sites.map((site, n) =>
    [(east[n] - eastOf) * shrink, site.latitude - northOf].map((each) => each * KM_PER_DEGREE),
  );
}

function position(site) {
  const angle = (degrees, [plus, minus]) =>
    `${Math.abs(degrees).toFixed(4)}° ${degrees < 0 ? minus : plus}`;
  return `${angle(site.latitude, "NS")}, ${angle(site.longitude, "EW")}`;
}

function healthMark(health) {
  const [tone] = HEALTH[health];
  return `${tone} ${{ bad: "square", warn: "triangle", idle: "hollow" }[tone] ?? ""}`;
}

// With each site's phase tensor and induction arrows at `periodS`, if `soundings` has them.
function arrayMap(sites, soundings, periodS) {
  const [places, isSparse, shade] = [offsetsKm(sites), sites.length <= MOST_LABELS, skewColours()];
  const atPeriod = new Map(
    soundings
      .map((each) => [each.site, [each, bandAt(each, periodS)]])
      .filter(([, [, n]]) => n >= 0),
  );
  const most = arrowScale([...atPeriod.values()].flatMap((found) => arrowsOf(...found)));
  const [radius, arrowPixels] = isSparse ? [18, 45] : [8, 20];
  const mark = (site, x, y) => {
    const [found, [, health]] = [atPeriod.get(site.site), HEALTH[site.health]];
    return svg(
      "a",
      { href: siteLink(site.site), class: "place", "aria-label": `${site.site}: ${health}` },
      found && [
        ellipse(ellipseOf(...found), x, y, radius, shade),
        arrowsOf(...found).map((each) => arrow(each, x, y, arrowPixels / most)),
      ],
      disc(x, y, healthMark(site.health), isSparse && !found ? 7 : 4),
      isSparse && label(x, y - (found ? radius + 4 : 11), site.site, "middle"),
    );
  };
  const along = (axis) =>
    linearRange(
      places.map((place) => place[axis]),
      0.25,
    );
  const drawn = plot({
    title: "North (km)",
    height: isSparse ? 320 : 460,
    equal: true,
    x: { range: along(0), label: "East (km)" },
    y: { range: along(1) },
    draw: (sx, sy, width, height) => [
      sites.map((site, n) => mark(site, sx(places[n][0]), sy(places[n][1]))),
      atPeriod.size > 0 && [
        arrow({ part: "real", length: most, azimuth: 90 }, 8, height - 8, arrowPixels / most),
        label(12 + arrowPixels, height - 4, `${most}`),
      ],
    ],
    tip: (east, north) => {
      const site = sites[nearest(places, ([x, y]) => Math.hypot(x - east, y - north))];
      const found = atPeriod.get(site.site);
      const first = `${site.site}: ${HEALTH[site.health][1]}, ${position(site)}`;
      return [first, ...(found ? tensorText(...found) : [])].join("\n");
    },
  });
  const healths = Object.keys(HEALTH).filter((key) => sites.some((site) => site.health === key));
  return [
    drawn,
    legend(healths.map((key) => [healthMark(key), HEALTH[key][1]])),
    atPeriod.size > 0 && [arrowLegend(), shade.key],
  ];
}
