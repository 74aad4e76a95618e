"""The page with its answers inside it, as one file."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mtwatch.db.estimates import BEST
from mtwatch.model.sounding import LOCAL_OUTPUTS
from mtwatch.model.spans import ALWAYS
from mtwatch.web import page
from mtwatch.web.array import Document
from mtwatch.web.documents import Documents, encode, thinned
from mtwatch.web.downloads import of_sounding
from mtwatch.web.series import MOST_CLEANED_SAMPLES
from mtwatch.web.soundings import MOST_SITES as MOST_SIDE_BY_SIDE
from mtwatch.web.soundings import Choice, Soundings

MOST_SITES = 50  # that have pages of their own
PAST_ESTIMATES = 12  # of each length of interval
SELECTED_PERIODS = 3
SHORT_SPAN_SAMPLES = 3600
DAY_S = 86400


def report(
    answers: Documents,
    array: Document,
    sites: Sequence[str],
    progress: Callable[[float], None] = lambda _: None,
) -> str:
    drawn = sites or [row["site"] for row in array["sites"]][:MOST_SIDE_BY_SIDE]
    saved = [
        _entry("api/array", array),
        _entry("page/soundings", Soundings(answers).of_array(drawn)),
    ]
    for members in array["mode_arrays"]:
        if not set(members).isdisjoint(sites):
            saved.append(_entry(f"api/sites/{members[0]}/modes", answers.modes(members[0])))
    for done, site in enumerate(sites, 1):
        saved += _of_site(answers, site)
        progress(done / len(sites))
    return page.saved(encode(saved))


def _entry(path: str, answer: object, **query: Any) -> Document:
    return {"path": path, "query": query, "answer": answer}


def _of_site(answers: Documents, site: str) -> Iterator[Document]:
    path, document, soundings = f"page/sites/{site}", answers.site_page(site), Soundings(answers)
    stored = [e | {"ends": thinned(e["ends"], PAST_ESTIMATES)} for e in document["estimates"]]
    yield _entry(path, document | {"estimates": stored})
    best = soundings.document(Choice(site))
    yield _entry(f"{path}/sounding", best, interval_s=BEST)
    for each in stored:
        length_s = each["interval_s"]
        for end in [*each["ends"][:-1], *[None] * (length_s != BEST)]:
            past = soundings.document(Choice(site, length_s, end))
            yield _entry(f"{path}/sounding", past, interval_s=length_s, at=end)
    yield _entry(f"{path}/history", answers.history(site))
    for stream in document["streams"]:
        rate = stream["sample_rate"]
        spans_s = {DAY_S, min(MOST_CLEANED_SAMPLES / rate, DAY_S), SHORT_SPAN_SAMPLES / rate}
        for span_s in sorted(spans_s):
            found = answers.series(site, span_s, rate=rate)
            yield _entry(f"{path}/series", found, span_s=span_s, sample_rate=rate)
    rows = [r for r in best["rows"] if r["output"] in LOCAL_OUTPUTS and r["method"]]
    if rows:
        edi = of_sounding(answers.sounding(site, BEST, None, ALWAYS), "edi")
        yield _entry(f"api/sites/{site}/edi", edi.content.decode())
        output = rows[0]["output"]
        periods_s = [row["period"] for row in rows if row["output"] == output]
        # The longest periods have too few events to look at.
        for period_s in thinned(periods_s[: len(periods_s) * 2 // 3 + 1], SELECTED_PERIODS):
            found = answers.selection(site, period_s, output)
            yield _entry(f"api/sites/{site}/selection", found, period=period_s, output=output)
