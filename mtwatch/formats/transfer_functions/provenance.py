"""The basis of a sounding in words, for formats that have no fields for it."""

import json
from collections import defaultdict
from collections.abc import Iterable

from mtwatch.model.errors import MtwatchError
from mtwatch.model.masks import Mask
from mtwatch.model.sounding import LOCAL_OUTPUTS, Response, Sounding
from mtwatch.model.timebase import iso

SIGN_CONVENTION = r"exp(+ i\omega t)"


def recorded_outputs(sounding: Sounding) -> tuple[str, ...]:
    """The outputs that a file of this site holds: both rows of Z or neither, and the tipper."""
    found = {row.output for row in _local_rows(sounding) if row.available}
    if not found:
        raise MtwatchError(
            f"site {sounding.site} has no impedance or tipper to export yet; "
            "`mtwatch show` says what it lacks"
        )
    return (("ex", "ey") if found - {"hz"} else ()) + (("hz",) if "hz" in found else ())


def methods(rows: Iterable[Response]) -> list[str]:
    return sorted({row.method for row in rows if row.available and row.method})


def remotes(rows: Iterable[Response]) -> list[str]:
    return sorted({name for row in rows if row.available for name in row.remotes})


def masks(sounding: Sounding) -> list[Mask]:
    """The stored ones that it leaves out, at the site and at its remotes."""
    return [Mask.from_document(each) for each in sounding.settings.get("masks", ()) if each["id"]]


def circumstances(sounding: Sounding) -> dict[str, str]:
    """What only some soundings have to say."""
    lender = sounding.settings.get("site", {}).get("magnetics_from")
    lines = {
        "Out of date": sounding.out_of_date,
        "Limited to": sounding.settings.get("span"),
        "Magnetic field": lender and f"hx and hy are those of {lender}",
        **{f"Mask {mask.number}": str(mask) for mask in masks(sounding)},
        **{f"Note {note.number}": str(note) for note in sounding.notes},
    }
    return {heading: text for heading, text in lines.items() if text}


def notes(sounding: Sounding) -> dict[str, str]:
    """Headings with one printable line each: first of the whole site, then of each row."""
    rows = _local_rows(sounding)
    interval_s = sounding.interval_s
    whole = "of a span" if "span" in sounding.settings else "best"
    lines = {
        "Estimate": whole if interval_s is None else f"interval of {interval_s} s",
        "Span": f"{iso(sounding.start)} to {iso(sounding.end)}",
        **circumstances(sounding),
        "Method": ", ".join(methods(rows)) or "not recorded",
        "Remotes": ", ".join(remotes(rows)) or "none",
        "Frame": f"x at {sounding.azimuth_deg:g} degrees clockwise from north, y 90 on, z down",
        "Units": "impedance in (mV/km)/nT",
        "Variance": "the mean squared modulus of the complex error",
        "Untrustworthy": _untrustworthy(rows) or "none",
        "Settings": json.dumps(sounding.settings, sort_keys=True, default=str),
    }
    lines |= {f"Period {row.period_s:.6g} s {row.output}": _describe(row) for row in rows}
    return {heading: printable(text) for heading, text in lines.items()}


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _local_rows(sounding: Sounding) -> list[Response]:
    rows = (row for row in sounding.responses if row.output in LOCAL_OUTPUTS)
    return sorted(rows, key=lambda row: (row.period_s, row.output))


def _untrustworthy(rows: Iterable[Response]) -> str:
    periods = defaultdict(list)
    for row in rows:
        if row.grade == "untrustworthy":
            periods[row.output].append(f"{row.period_s:.6g}")
    return "; ".join(f"{output} at {', '.join(periods[output])} s" for output in sorted(periods))


def _describe(row: Response) -> str:
    parts: list[str] = [row.grade]
    if row.available:
        parts += [row.method or "", f"remotes {' '.join(row.remotes)}" if row.remotes else ""]
        parts.append(f"{row.counts.used} of {row.counts.events} events")
    return ", ".join(filter(None, [*parts, row.reason]))
