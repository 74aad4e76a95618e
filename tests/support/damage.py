"""Ways in which links, cards and buggy loggers spoil bytes."""

import re

from hypothesis import strategies as st

SCRAPS = (
    *(b"", b"0", b"-1", b"1e308", b"1e-320", b"1e999", b"9" * 30, b"9" * 5000, b"nan", b"NaN"),
    *(b"inf", b"null", b"true", b"[]", b"{}", b'"', b'""', b",", b";", b":", b" ", b"\t", b"\n"),
    *(b"\r", b"\0", b"\xff\xfe", b"\xff" * 8, b"\x7f\xf0" + bytes(6), b"\\ud800", b"0001", b"9999"),
    *("\u0663".encode(), "\u00b2".encode(), b"(", b"[", b"#", b"/"),
)


def _apply(data, edits):
    for kind, share, scrap in edits:
        place = int(share * len(data))
        if kind == "cut":
            data = data[:place]
        elif kind == "insert":
            data = data[:place] + scrap + data[place:]
        elif kind == "overwrite":
            data = data[:place] + scrap + data[place + len(scrap) :]
        elif kind == "header":
            data = data[: place % 64] + scrap[:8] + data[place % 64 + len(scrap[:8]) :]
        elif words := list(re.finditer(rb'"[^"]*"|[-\w.]+', data)):
            word = words[int(share * (len(words) - 1))]
            data = data[: word.start()] + scrap + data[word.end() :]
    return data


def damaged(data):
    kinds = st.sampled_from(["word", "header", "overwrite", "insert", "cut"])
    shares = st.integers(0, 1000).map(lambda number: number / 1000)
    scraps = st.sampled_from(SCRAPS) | st.binary(min_size=1, max_size=2)
    edits = st.lists(st.tuples(kinds, shares, scraps), min_size=1, max_size=3)
    return edits.map(lambda chosen: _apply(data, chosen))
