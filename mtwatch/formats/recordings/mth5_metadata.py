"""What an MTH5 file states about a channel: its direction, and the filters that it went through.

Filters have the meaning that mt_metadata gives them: each is an output over an input, and the
samples are the field times all those that are marked as applied.
"""

import math
import re
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from mtwatch.config.responses.filter import Filter
from mtwatch.config.site import LEAST_ANGLE_DEG
from mtwatch.config.units import UNITS, Ratio, field_unit
from mtwatch.formats.series import Column, Keys, plain_channel
from mtwatch.formats.units import quantity_of, stated_unit
from mtwatch.model.errors import quoted

_STEEPEST_TILT_DEG = 5


def text_of(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def number_of(node: Any, key: str) -> float | None:
    """None for 0 too, which the format writes wherever a value was never set."""
    try:
        value = float(text_of(node, key))
    except ValueError:
        return None
    return value if value and math.isfinite(value) else None


def column_of(dataset: Any) -> Column:
    name, station = dataset.name.rpartition("/")[2], dataset.parent.parent
    channel, unit = plain_channel(name), stated_unit(text_of(dataset, "units"))
    remarks: list[str] = []
    response, fault = tuple[Keys, ...](), None
    try:
        unit, response = _response(dataset, unit, remarks)
    except ValueError as error:
        fault = str(error).splitlines()[0]
    tilt_deg = number_of(dataset, "translated_tilt") or number_of(dataset, "measurement_tilt") or 0
    # Down is 90, or else 0 where it was never set, so up is written as -90 or as 180.
    is_up = channel == "hz" and min(abs(tilt_deg % 360 - up) for up in (180, 270)) < 45
    if (abs((tilt_deg + 45) % 90 - 45) if channel == "hz" else abs(tilt_deg)) > _STEEPEST_TILT_DEG:
        remarks.append(f"{name} is tilted by {tilt_deg:g} degrees, which is not undone")
    frame = text_of(station, "orientation.reference_frame").lower()
    if "layout" in frame or "station" in frame:
        remarks.append(f"its azimuths are in the frame {quoted(frame)}, which is taken as north")
    if angle_deg := number_of(station, "orientation.angle_to_geographic_north"):
        remarks.append(
            f"it states an angle_to_geographic_north of {angle_deg:g} degrees, which is not "
            "applied; check the azimuths"
        )
    is_magnetic = "magnetic" in frame
    return Column(
        name,
        channel,
        doubtful=True,
        unit=unit,
        azimuth_deg=_azimuth_deg(dataset, channel),
        dipole_m=number_of(dataset, "dipole_length"),
        gain=-1.0 if is_up else 1.0,
        response=response,
        is_from_magnetic_north=is_magnetic,
        declination_deg=number_of(station, "location.declination.value") if is_magnetic else None,
        fault=fault,
        remarks=tuple(remarks),
    )


def _azimuth_deg(dataset: Any, channel: str | None) -> float | None:
    """Samples that were rotated have a translated azimuth. An azimuth of 0 was never set, unless
    that of the other channel of the pair leaves room for it.
    """
    if channel is None or channel == "hz":
        return number_of(dataset, "measurement_azimuth")
    partner = channel[0] + ("y" if channel.endswith("x") else "x")
    others = [node for name, node in dataset.parent.items() if plain_channel(name) == partner]
    is_rotated = any(number_of(node, "translated_azimuth") for node in (dataset, *others))
    key = "translated_azimuth" if is_rotated else "measurement_azimuth"
    if own_deg := number_of(dataset, key):
        return own_deg
    other_deg = number_of(others[0], key) if others else None
    return (
        0.0 if other_deg and LEAST_ANGLE_DEG <= other_deg % 180 <= 180 - LEAST_ANGLE_DEG else None
    )


def _listed(dataset: Any) -> tuple[list[tuple[str, bool]], bool]:
    """The name of each filter and whether it is applied; and whether that is the older list."""
    if text_of(dataset, "filters").strip("[] ") not in ("", "none", "None"):
        try:
            stages = [e.get("applied_filter", e) for e in orjson.loads(text_of(dataset, "filters"))]
            stages.sort(key=lambda stage: stage.get("stage") or 0)
            return [(str(s["name"]), bool(s.get("applied", True))) for s in stages], False
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError("its list of filters cannot be read") from None
    key = "filtered" if "filtered.name" in dataset.attrs else "filter"
    names, flags = (_words(dataset.attrs.get(f"{key}.{part}", [])) for part in ("name", "applied"))
    applied = [flag.lower() in ("true", "1") for flag in flags]
    applied = applied if len(applied) == len(names) else [any(applied)] * len(names)
    pairs = zip(names, applied, strict=True)
    return [pair for pair in pairs if pair[0].lower() not in ("", "none")], True


def _words(value: Any) -> list[str]:
    words = [
        w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in np.ravel(value)
    ]
    if len(words) == 1:  # perhaps a list that was written as text
        words = [word.strip(" '\"") for word in re.split(",", words[0].strip("[]"))]
    return words


def _find(dataset: Any, name: str) -> Any:
    filters = dataset.parent.parent.parent.parent.get("Filters") or {}
    for kind in filters.values():
        for spelling in (name, name.replace("/", " per ").lower()):
            if "/" not in spelling and spelling in kind:
                return kind[spelling]
    raise ValueError(f"it lists the filter {quoted(name)}, which the file does not hold")


def _response(
    dataset: Any, unit: str | None, remarks: list[str]
) -> tuple[str | None, tuple[Keys, ...]]:
    """The unit of the samples, and the stages that lead to it."""
    listed, is_old = _listed(dataset)
    field = field_unit("hx" if text_of(dataset, "mth5_type").lower() == "magnetic" else "ex")
    is_field = quantity_of(unit) == quantity_of(field)
    names = [name for name, is_applied in listed if is_applied]
    # Older files mark a filter as applied once it has been removed, so there the units decide.
    if listed and not is_field and unit and (is_old or not names):
        names = [name for name, _ in listed]
    elif unused := [name for name, is_applied in listed if not is_applied]:
        remarks.append(
            f"filters that are not marked as applied are not removed: {', '.join(unused)}"
        )
    groups = [_find(dataset, name) for name in names]
    if not groups:
        return unit, ()
    ends = [[stated_unit(text_of(g, key)) for key in ("units_in", "units_out")] for g in groups]
    stages = [_stage(group) for group in groups]
    changing = [pair for pair in ends if pair[0] != pair[1]]
    if not changing:
        return unit, tuple(stages)
    takes, gives = changing[0][0], changing[-1][1]
    if is_old and is_field and quantity_of(gives) != quantity_of(unit):
        remarks.append(f"it is in {unit}, so its filters are taken as removed already")
        return unit, ()
    if (
        takes not in UNITS
        or gives not in UNITS
        or (unit and quantity_of(gives) != quantity_of(unit))
    ):
        raise ValueError(
            f"its filters lead from {takes} to {gives}, but its samples are in {unit}; "
            "give it units and a response"
        )
    for (_, output), (following, _) in pairwise(changing):
        if output != following:
            remarks.append(
                f"one of its filters gives {output} and the next takes {following}; "
                "their values are multiplied as they stand"
            )
    stages[0] = {"name": stages[0]["name"], "units": str(Ratio(gives, takes))} | stages[0]
    return unit or gives, tuple(stages)


def _roots(group: Any, key: str) -> list[list[float]]:
    roots: Any = group[key][()] if key in group else np.zeros(0)
    if roots.dtype.names:
        roots = roots["real"] + 1j * roots["imag"]
    return [[float(root.real), float(root.imag)] for root in np.ravel(roots)]


def _stage(group: Any) -> Keys:
    kind, name = group.parent.name.rpartition("/")[2], group.name.rpartition("/")[2]
    keys: Keys = {"factor": number_of(group, "gain") or 1.0}
    if kind == "time_delay":
        keys = {"delay_s": number_of(group, "delay") or 0.0}
    elif kind == "zpk":
        keys["factor"] *= number_of(group, "normalization_factor") or 1.0
        keys |= {key: roots for key in ("zeros", "poles") if (roots := _roots(group, key))}
    elif kind == "fap":
        keys["table"] = _table(group["fap_table"][()])
    elif kind == "fir":
        keys = _fir(group, keys["factor"])
    elif kind != "coefficient":
        raise ValueError(f"its filter {quoted(name)} is of the unknown kind {quoted(kind)}")
    if keys.get("factor") == 1:
        del keys["factor"]
    return {"name": name[:256]} | keys


def _table(rows: Any) -> list[list[float]]:
    """Phases are radians, but mt_metadata takes large ones for milliradians or degrees."""
    rows = rows[np.unique(rows["frequency"], return_index=True)[1]]
    rows = rows[rows["frequency"] > 0]
    phase = rows["phase"]
    if phase.max(initial=0) > 500 * np.pi:
        phase = phase / 1000
    degrees = phase if np.abs(phase).max(initial=0) > 6 * np.pi else np.degrees(phase)
    table = np.column_stack([rows["frequency"], rows["amplitude"], degrees])
    return [[float(f"{cell:.10g}") for cell in row] for row in table]


def _fir(group: Any, gain: float) -> Keys:
    taps = [float(tap) for tap in group["coefficients"][()]]
    taps += {"EVEN": taps[::-1], "ODD": taps[-2::-1]}.get(text_of(group, "symmetry").upper(), [])
    rate_hz = number_of(group, "decimation_input_sample_rate")
    if rate_hz is None or not any(taps):
        raise ValueError("one of its FIR filters has no input rate, or no coefficients")
    keys: Keys = {"numerator": taps, "input_rate_hz": rate_hz}
    gain_hz = np.array([number_of(group, "gain_frequency") or 0.0])
    keys["factor"] = gain / (float(np.abs(Filter.model_validate(keys).at(gain_hz)[0])) or 1.0)
    # A logger takes the delay of its own decimation out of the times that it writes.
    if (number_of(group, "decimation_factor") or 1) != 1:
        keys["delay_s"] = -float(np.arange(len(taps)) @ taps / (sum(taps) or 1.0)) / rate_hz
    return keys
