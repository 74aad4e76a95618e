"""Numbers as people and programs write them in tables."""

import math
import re
from collections.abc import Iterable

from mtwatch.model.errors import InputError, quoted

MISSING_WORDS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nil", "-", "--", "?", ".")
MISSING_VALUES = (99999.0, 99999.9, 99999.99, 99999.999, 999999.0, 999999.9, 999999.99)

_LONGEST_NUMBER = 400
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' \u2019]\d{3})+(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' \u2019]\d{3})+(?:,\d*)?", re.ASCII),
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_SMALL_INTEGER = re.compile(r"[+-]?[1-9]\d{0,2}", re.ASCII)


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Raises if a mark could as well separate thousands, as in a column of 998 and 1,002."""
    votes = {".": 0, ",": 0}
    unsure, has_integers = "", False
    for cell in cells:
        if _EITHER_WAY.fullmatch(cell):
            unsure = unsure or cell
        elif _SMALL_INTEGER.fullmatch(cell):
            has_integers = True
        elif match := re.fullmatch(r"[-+\d.,' ]*([.,])\d+(?:[eE][-+]?\d+)?", cell[:80]):
            mark = match[1]
            votes[mark if cell.count(mark) == 1 else ".,".replace(mark, "")] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," not in unsure and (delimiter not in (";", "\t") or not unsure):
        return "."
    if has_integers or (delimiter != ";" and "," in unsure):
        raise InputError(
            f"the mark in {quoted(unsure)} may set off decimals or thousands; "
            'set decimal_mark = "." or "," in the site\'s source'
        )
    return "," if "," in unsure else "."


def parse_number(cell: str, decimal_mark: str) -> float:
    text = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    text = text.lower().lstrip("'")  # spreadsheets mark text with an apostrophe
    if text in MISSING_WORDS or text.lstrip("+-") in ("inf", "infinity"):
        return math.nan
    if _GROUPED[decimal_mark].fullmatch(text):
        text = re.sub(f"[^-+0-9{decimal_mark}]", "", text)
    if decimal_mark == ",":
        text = "" if "." in text else text.replace(",", ".")
    text = text.replace("d", "e")  # Fortran's exponent
    if len(text) > _LONGEST_NUMBER or not _NUMBER.fullmatch(text):
        raise InputError(
            f"{quoted(cell)} is not a number with the decimal mark '{decimal_mark}'; "
            "correct it, or leave the cell empty if the sample is missing"
        )
    return float(text)
