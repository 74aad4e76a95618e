"""Units of the fields, and of what instruments make of them, however they are spelled."""

import re
from typing import Literal, NamedTuple

from mtwatch.model.errors import quoted

Quantity = Literal["magnetic field", "electric field", "voltage", "counts"]


class Unit(NamedTuple):
    quantity: Quantity
    size: float  # in nT, mV/km, mV or counts


_SIZES: dict[Quantity, dict[str, float]] = {
    "magnetic field": {"nT": 1.0, "pT": 1e-3, "fT": 1e-6, "uT": 1e3, "mT": 1e6, "T": 1e9},
    "electric field": {
        "mV/km": 1.0, "uV/m": 1.0, "mV/m": 1e3, "V/km": 1e3, "V/m": 1e6, "uV/km": 1e-3,
    },
    "voltage": {"mV": 1.0, "nV": 1e-6, "uV": 1e-3, "V": 1e3},
    "counts": {"counts": 1.0},
}  # fmt: skip
UNITS = {name: Unit(kind, size) for kind, sizes in _SIZES.items() for name, size in sizes.items()}
PLAIN_RATIO = "1"  # the units of a filter that puts out what it takes in

_KNOWN = {name.lower(): name for name in UNITS}
_KNOWN |= {"gamma": "nT", "count": "counts", "digitalcount": "counts", "adc": "counts"}
_WORDS = {
    "\u00b5": "u", "\u03bc": "u", "micro": "u", "milli": "m", "nano": "n", "pico": "p",
    "femto": "f", "kilo": "k", "tesla": "t", "volt": "v", "meter": "m", "metre": "m", "per": "/",
}  # fmt: skip


def field_unit(channel: str) -> str:
    return "nT" if channel.startswith("h") else "mV/km"


def known_unit(text: str) -> str | None:
    """Our spelling of a unit such as "millivolts per kilometer"."""
    return _KNOWN.get(_in_letters(text))


def _in_letters(text: str) -> str:
    text = re.sub(r"[\s_]", "", text.lower())
    text = re.sub(r"(tesla|volt|meter|metre|count|gamma)s", r"\1", text)
    for word, letter in _WORDS.items():
        text = text.replace(word, letter)
    return text


class Ratio(NamedTuple):
    """The units of a response: `output` for each `input`, and perhaps for each hertz."""

    output: str | None = None
    input: str | None = None
    per_hz: bool = False

    def __str__(self) -> str:
        if self.output is None or self.input is None:
            return PLAIN_RATIO
        output, below = (f"({name})" if "/" in name else name for name in (self.output, self.input))
        return f"{output}/({below} Hz)" if self.per_hz else f"{output}/{below}"


def parse_ratio(text: str) -> Ratio:
    """From such as "mV/nT", "V/(nT Hz)", "counts/(mV/km)" or "1"."""
    if text.strip() == PLAIN_RATIO:
        return Ratio()
    letters, per_hz = re.subn(r"/?hz$", "", re.sub(r"[()*.\u00b7]", "", _in_letters(text[:80])))
    for slash in re.finditer("/", letters):
        output, below = _KNOWN.get(letters[: slash.start()]), _KNOWN.get(letters[slash.end() :])
        if output and below:
            return Ratio(output, below, bool(per_hz))
    raise ValueError(
        f"{quoted(text)} is not the unit of a response; write output/input, such as "
        '"mV/nT", "V/(nT Hz)" or "counts/V", or "1" if the two are alike'
    )
