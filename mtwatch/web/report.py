"""The page with its answers inside it, as one file."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mtwatch.db.estimates import BEST
from mtwatch.model.sounding import LOCAL_OUTPUTS
from mtwatch.web import page
from mtwatch.web.array import Document
from mtwatch.web.documents import Documents, encode, thinned
from mtwatch.web.series import MOST_CLEANED_SAMPLES

MOST_SITES = 50  # that have pages of their own
PAST_ESTIMATES = 12  # of each length of interval
SELECTED_PERIODS = 3
SHORT_SPAN_SAMPLES = 3600
DAY_S = 86400
_DRAWN = "start", "end", "period", "rho", "rho_err", "phase", "phase_err", "tipper", "tipper_err"
_DRAWN_OF_ROW = "period", "output", "grade", "reason", "method", "remotes"


def report(
    answers: Documents, array: Document, sites: Sequence[str], progress: Callable[[float], None]
) -> str:
    saved = [_entry("array", array)]
    for members in array["mode_arrays"]:
        if not set(members).isdisjoint(sites):
            saved.append(_entry(f"sites/{members[0]}/modes", answers.modes(members[0])))
    for done, site in enumerate(sites, 1):
        saved += _of_site(answers, site)
        progress(done / len(sites))
    return page.saved(encode(saved))


def _entry(path: str, answer: object, **query: Any) -> Document:
    return {"path": path, "query": query, "answer": answer}


def _drawn(estimate: Document) -> Document:
    """Only what the page draws, which is a quarter of it."""
    rows = (row for row in estimate["responses"] if row["output"] in LOCAL_OUTPUTS)
    responses = [{key: row[key] for key in _DRAWN_OF_ROW} for row in rows]
    return {key: estimate.get(key) for key in _DRAWN} | {"responses": responses}


def _of_site(answers: Documents, site: str) -> Iterator[Document]:
    path, document = f"sites/{site}", answers.site(site)
    stored = [e | {"ends": thinned(e["ends"], PAST_ESTIMATES)} for e in document["estimates"]]
    yield _entry(path, document | {"estimates": stored})
    best = answers.estimate(site)
    yield _entry(f"{path}/estimate", best, interval_s=BEST)
    for each in stored:
        length_s = each["interval_s"]
        for end in each["ends"][:-1]:
            past = _drawn(answers.estimate(site, length_s, end))
            yield _entry(f"{path}/estimate", past, interval_s=length_s, at=end)
        if length_s != BEST:
            newest = _drawn(answers.estimate(site, length_s))
            yield _entry(f"{path}/estimate", newest, interval_s=length_s)
    yield _entry(f"{path}/history", answers.history(site))
    for stream in document["streams"]:
        rate = stream["sample_rate"]
        spans_s = {DAY_S, min(MOST_CLEANED_SAMPLES / rate, DAY_S), SHORT_SPAN_SAMPLES / rate}
        for span_s in sorted(spans_s):
            found = answers.series(site, span_s, rate=rate)
            yield _entry(f"{path}/series", found, span_s=span_s, sample_rate=rate)
    rows = [r for r in best["responses"] if r["output"] in LOCAL_OUTPUTS and r["method"]]
    if rows:
        yield _entry(f"{path}/edi", answers.edi(site).decode(), interval_s=BEST)
        output = rows[0]["output"]
        periods_s = [row["period"] for row in rows if row["output"] == output]
        # The longest periods have too few events to look at.
        for period_s in thinned(periods_s[: len(periods_s) * 2 // 3 + 1], SELECTED_PERIODS):
            found = answers.selection(site, period_s, output)
            yield _entry(f"{path}/selection", found, period=period_s, output=output)
