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

function arrayMap(sites) {
  const places = offsetsKm(sites);
  const isSparse = sites.length <= MOST_LABELS;
  const mark = (site, x, y) =>
    svg(
      "a",
      { href: siteLink(site.site), class: "place" },
      svg("title", {}, `${site.site}: ${HEALTH[site.health][1]}, ${position(site)}`),
      disc(x, y, HEALTH[site.health][0], isSparse ? 7 : 4),
      isSparse && label(x, y - 11, site.site, "middle"),
    );
  const drawn = plot({
    title: "North (km)",
    height: isSparse ? 280 : 460,
    equal: true,
    x: {
      range: linearRange(
        places.map(([east]) => east),
        0.15,
      ),
      label: "East (km)",
    },
    y: {
      range: linearRange(
        places.map(([, north]) => north),
        0.15,
      ),
    },
    draw: (sx, sy) => sites.map((site, n) => mark(site, sx(places[n][0]), sy(places[n][1]))),
  });
  return [
    drawn,
    legend(
      Object.keys(HEALTH)
        .filter((key) => sites.some((site) => site.health === key))
        .map((key) => HEALTH[key]),
    ),
  ];
}
