"""FDSN StationXML: the dates, azimuth and stages of a channel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from mtwatch.config.responses.curve import Curve
from mtwatch.config.responses.filter import Filter
from mtwatch.config.table import moment
from mtwatch.config.units import PLAIN_RATIO, parse_ratio
from mtwatch.model.errors import quoted
from mtwatch.model.timebase import describe_rate

Keys = dict[str, Any]  # a table of the config, before it is checked
# SEED's instrument letter, and the letters of its orientations.
_INSTRUMENT = {"h": "F", "e": "Q"}
_ORIENTATIONS = {"x": "N1X", "y": "E2Y", "z": "Z3"}
_STEEPEST_DIP_DEG = 5


@dataclass(frozen=True)
class Epoch:
    """A response and the time for which it holds."""

    filters: list[Keys]
    start: datetime | None = None
    end: datetime | None = None
    azimuth_deg: float | None = None  # NaN where the file should say, and does not
    rate_hz: Fraction | None = None

    def covers(self, time: datetime | None) -> bool:
        """No time stands for one before all others."""
        if time is None:
            return self.start is None
        return (self.start or time) <= time and (self.end is None or time < self.end)


def read_epochs(
    root: Element, channel: str, code: str | None, rates_hz: Sequence[Fraction]
) -> list[Epoch]:
    """Those at any of `rates_hz`; a channel that `code` names outright serves at every rate."""
    found = [
        (name, each) for name, each in channels_of(root) if not code or f".{code}." in f".{name}."
    ]
    named = [(name, each) for name, each in found if code and f".{name}".endswith(f".{code}")]
    found = named or [(name, each) for name, each in found if _is(channel, name, each)]
    if not found:
        there = ", ".join(list(dict.fromkeys(name for name, _ in channels_of(root)))[:8]) or "none"
        raise ValueError(f"no channel of it is {channel}; set code to one of {quoted(there, 200)}")
    stated = [(name, each, _rate_among(each, rates_hz)) for name, each in found]
    if not named:
        stated = [(name, each, rate_hz) for name, each, rate_hz in stated if rate_hz]
    if not stated:
        raise ValueError(
            f"it has no {channel} at {describe_rate(rates_hz[0])}; correct sample_rate, or "
            f"set code = {quoted(found[0][0])} to use that channel all the same"
        )
    for rate_hz in {rate_hz for *_, rate_hz in stated}:
        if len(names := sorted({name for name, _, other in stated if other == rate_hz})) > 1:
            some = quoted(", ".join(names[:8]), 200)
            raise ValueError(f"several of its channels may be {channel}; set code to one of {some}")
    epochs = []
    for name, each, rate_hz in stated:
        try:
            epochs.append(replace(_epoch(each, channel, name), rate_hz=None if named else rate_hz))
        except ValueError as error:
            raise ValueError(f"{quoted(name)}: {str(error).splitlines()[0]}") from None
    return epochs


def channels_of(root: Element) -> Iterator[tuple[str, Element]]:
    for network in root.iterfind("Network"):
        for station in network.iterfind("Station"):
            for each in station.iterfind("Channel"):
                codes = network.get("code"), station.get("code"), each.get("locationCode")
                yield ".".join((code or "").strip() for code in (*codes, each.get("code"))), each


def _is(channel: str, name: str, element: Element) -> bool:
    seed = name[-2] == _INSTRUMENT[channel[0]] and name[-1] in _ORIENTATIONS[channel[1]]
    return seed or element.get("alternateCode", "").lower() == channel


def _rate_among(element: Element, rates_hz: Sequence[Fraction]) -> Fraction | None:
    stated = _number(element, "SampleRate", float(rates_hz[0]))
    return next((rate for rate in rates_hz if math.isclose(stated, rate, rel_tol=1e-3)), None)


def _number(element: Element, path: str, default: float | None = None) -> float:
    text = element.findtext(path)
    if not text and default is not None:
        return default
    try:
        return float(text or "")
    except ValueError:
        raise ValueError(f"{path} of a {element.tag} is not a number; correct the file") from None


def _epoch(element: Element, channel: str, name: str) -> Epoch:
    stages = element.findall("Response/Stage")
    inputs, outputs = (
        [units.text or "" for units in element.iterfind(f"Response/Stage/*/{side}Units/Name")]
        for side in ("Input", "Output")
    )
    if not (inputs and outputs):
        raise ValueError("it has no response stages; fetch the file with level=response")
    dip_deg = _number(element, "Dip", 0.0)
    if channel != "hz" and abs(dip_deg) > _STEEPEST_DIP_DEG:
        raise ValueError(f"it dips by {dip_deg:g} degrees, so it cannot be {channel}; correct code")
    # SEED's dip is downwards, as z is; archives often leave that of a vertical sensor at 0.
    sign = -1.0 if channel == "hz" and dip_deg < -45 else 1.0
    units = str(parse_ratio(f"({outputs[-1]})/({inputs[0]})"))
    filters = [{"name": name, "units": units, "factor": sign}, *map(_stage, stages)]
    start, end = (
        moment(t) if (t := element.get(key)) else None for key in ("startDate", "endDate")
    )
    azimuth_deg = None if channel == "hz" else _number(element, "Azimuth", math.nan)
    return Epoch(filters, start, end, azimuth_deg)


def _stage(stage: Element) -> Keys:
    if stage.find("Polynomial") is not None:
        raise ValueError("a polynomial stage has no frequency response; give a gain instead")
    gain, gain_hz = _number(stage, "StageGain/Value"), _number(stage, "StageGain/Frequency", 0.0)
    delay_s, correction_s = (
        _number(stage, f"Decimation/{k}", 0.0) for k in ("Delay", "Correction")
    )
    keys: Keys = {}
    normal_hz: float | None = gain_hz
    if (part := stage.find("PolesZeros")) is not None:
        keys, normal_hz = _poles_and_zeros(part), _number(part, "NormalizationFrequency", gain_hz)
    elif (part := stage.find("ResponseList")) is not None:
        keys = _response_list(part)
    elif (part := stage.find("*[CfTransferFunctionType]")) is not None:
        keys, normal_hz = _coefficients(part), None
    elif (part := stage.find("FIR")) is not None:
        keys, normal_hz = _fir(part), None

    taps = keys.get("numerator", [1.0])
    if "numerator" in keys:
        keys["input_rate_hz"] = _number(stage, "Decimation/InputSampleRate")
    if taps == taps[::-1] and "denominator" not in keys:
        # Such a stage delays by just what it states, however long its filter is.
        delay_s -= (len(taps) - 1) / 2 / (keys.get("input_rate_hz") or 1.0)
    else:
        delay_s = 0.0
    if normal_hz != gain_hz:  # a stage's gain is its amplitude at the gain's frequency
        with np.errstate(all="ignore"):
            size = float(np.abs(Filter.model_validate(keys).at(np.array([gain_hz]))[0]))
        gain /= size if 0 < size < math.inf else 1.0
    keys["factor"] = gain * keys.get("factor", 1.0)
    return keys | ({"delay_s": delay_s - correction_s} if delay_s != correction_s else {})


def _poles_and_zeros(part: Element) -> Keys:
    zeros, poles = (
        np.array([_number(root, "Real") + 1j * _number(root, "Imaginary") for root in roots])
        for roots in (part.findall("Zero"), part.findall("Pole"))
    )
    kind = part.findtext("PzTransferFunctionType", "").upper()
    factor = _number(part, "NormalizationFactor", 1.0)
    if "DIGITAL" in kind:
        order = max(len(zeros), len(poles))
        above, below = (
            np.pad(np.atleast_1d(np.poly(roots)).real, (order - len(roots), 0)).tolist()
            for roots in (zeros, poles)
        )
        return {"factor": factor, "numerator": above, "denominator": below}
    if "LAPLACE" not in kind:
        raise ValueError(f"{quoted(kind)} is no kind of poles and zeros; correct the file")
    return _analogue(zeros, poles, factor, kind)


def _analogue(zeros: Any, poles: Any, factor: float, kind: str) -> Keys:
    scale = 2 * math.pi if "HERTZ" in kind else 1.0
    roots = {"zeros": zeros, "poles": poles}
    keys: Keys = {
        key: [[scale * float(root.real), scale * float(root.imag)] for root in found]
        for key, found in roots.items()
        if len(found)
    }
    return keys | {"factor": factor * scale ** (len(poles) - len(zeros))}


def _values(part: Element, tag: str) -> list[float]:
    return [_number(each, ".") for each in part.iterfind(tag)]


def _coefficients(part: Element) -> Keys:
    above, below = (_values(part, tag) or [1.0] for tag in ("Numerator", "Denominator"))
    if max(len(above), len(below)) == 1:
        return {"factor": math.copysign(1, above[0] * below[0])}
    if "DIGITAL" not in part.findtext("CfTransferFunctionType", "").upper():
        raise ValueError("analogue coefficients are not read; give the stage as poles and zeros")
    return {"numerator": above} | ({"denominator": below} if below != [1.0] else {})


def _fir(part: Element) -> Keys:
    taps = _values(part, "NumeratorCoefficient")
    mirrored = {"EVEN": taps[::-1], "ODD": taps[-2::-1]}
    taps += mirrored.get(part.findtext("Symmetry", "").strip().upper(), [])
    return {"numerator": taps} if len(taps) > 1 else {}


def _response_list(part: Element) -> Keys:
    rows = [
        [_number(row, key) for key in ("Frequency", "Amplitude", "Phase")]
        for row in part.iterfind("ResponseListElement")
    ]
    places = [f"element {n + 1} of the response list" for n in range(len(rows))]
    return Curve(np.array(rows).reshape(-1, 3), places, PLAIN_RATIO).as_filter(None, None)
