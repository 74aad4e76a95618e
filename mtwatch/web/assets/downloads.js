// The files of `mtwatch export`.

const ESTIMATE_FORMATS = [
  ["edi", "EDI"],
  ["xml", "EMTF XML"],
  ["modem", "ModEM"],
  ["csv", "CSV"],
];
const SERIES_FORMATS = [
  ["csv", "CSV"],
  ["mseed", "miniSEED"],
  ["mth5", "MTH5"],
];

// `describe` gives the path and the query from the form's data, which are added to the query.
function downloadForm(title, fields, describe) {
  openForm(title, "Download", fields, async (data) => {
    const chosen = Object.fromEntries(data);
    const [path, query] = describe(chosen);
    const reply = await request(path, { ...chosen, ...query });
    const [, name] = /filename="(.+)"/.exec(reply.headers.get("Content-Disposition"));
    saveFile(name, await reply.blob());
  });
}

function soundingDownload(site, query) {
  const intervals = site.estimates
    .filter((each) => each.interval_s !== BEST)
    .map(({ interval_s: lengthS }) => [lengthS, `One for each ${duration(lengthS)}`]);
  const fields = [
    labelled("Estimates", selectInput("which", [["", "The one on view"], ...intervals])),
    labelled("Format", selectInput("format", ESTIMATE_FORMATS)),
  ];
  downloadForm(`Estimates of ${site.site}`, fields, ({ which }) =>
    which
      ? ["page/estimates-download", { sites: site.site, interval_s: which, rotate: query.rotate }]
      : [sitePath(site.site, "sounding-download"), query],
  );
}

function arrayDownload(names, rotate) {
  const fields = [labelled("Format", selectInput("format", ESTIMATE_FORMATS))];
  downloadForm(`Best estimates of ${counted(names.length, "site")}`, fields, () => [
    "page/estimates-download",
    { sites: names.join(), rotate },
  ]);
}

function seriesDownload(name, range) {
  const kinds = ["raw", "cleaned", "separated"].map((each) => [each, sentence(each)]);
  const fields = [
    note(`${timeSpan(...range)}.`),
    labelled("Series", selectInput("kind", kinds)),
    labelled("Format", selectInput("format", SERIES_FORMATS)),
  ];
  downloadForm(`Samples of ${name}`, fields, () => [
    sitePath(name, "series-download"),
    spanQuery(range),
  ]);
}
