"""Decoding of text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from mtwatch.model.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Word processors and web pages put these in place of a blank or a minus, or hide them in a line.
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""}
)
# Bytes that are not UTF-8 are first decoded as these surrogates.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAIN = {code: text.translate(_LOOKALIKES) for code, text in _WINDOWS.items()} | _LOOKALIKES


def detect_encoding(head: bytes) -> tuple[str, int]:
    """The encoding, and the length of its byte-order mark. Code pages count as "utf-8" here."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    # Text that is mostly ASCII shows UTF-16 by a zero in every second byte.
    even, odd = head[:512:2], head[1:512:2]
    if odd.count(0) > 0.8 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le", 0
    if even.count(0) > 0.8 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be", 0
    return "utf-8", 0


def decode_as(data: bytes, encoding: str) -> str:
    """Text with plain blanks and minus signs, and with every line ending in LF.

    Bytes that are not valid UTF-8 are read as Windows-1252. Keys, numbers and times are ASCII in
    every code page, so a wrong guess can only misspell a comment or a name.
    """
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.translate(_PLAIN)


def decode_text(data: bytes) -> str:
    encoding, mark_bytes = detect_encoding(data)
    return decode_as(data[mark_bytes:], encoding).removesuffix("\x1a")  # DOS's end of file


def read_text(path: Path, largest_bytes: int) -> str:
    """The whole of a small text file, or an InputError that names it."""
    try:
        with path.open("rb") as file:
            data = file.read(largest_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
    if len(data) > largest_bytes:
        raise InputError(f"{path}: larger than {largest_bytes} bytes; is it the right file?")
    text = decode_text(data)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as plain text")
    return text
