"""A channel's table with its response files read in, so that it needs them no more."""

import math
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mtwatch.config.responses.files import ResponseFile
from mtwatch.config.responses.filter import Filter
from mtwatch.config.responses.stationxml import Epoch, Keys
from mtwatch.config.spelling import respell
from mtwatch.config.table import moment
from mtwatch.model.timebase import iso


def with_files_read(
    table: Keys, channel: str, rates_hz: Sequence[Fraction], folder: Path, has_declination: bool
) -> Keys:
    """The dates of a StationXML file become `changes`. What is malformed is left as it is."""
    changes = table.get("changes", [])
    if not isinstance(changes, list) or not all(isinstance(c, dict) and "at" in c for c in changes):
        return table
    given: dict[datetime | None, Keys] = {None: {k: v for k, v in table.items() if k != "changes"}}
    for change in changes:
        given.setdefault(moment(change["at"]), {}).update(change)
    responses = {
        time: [_epochs(entry, channel, rates_hz, folder) for entry in _listed(keys["response"])]
        for time, keys in given.items()
        if "response" in keys
    }
    epochs = [epoch for response in responses.values() for entry in response for epoch in entry]
    if has_declination and any(epoch.azimuth_deg is not None for epoch in epochs):
        raise ValueError("StationXML's azimuths are from true north; remove declination_deg")
    edges = {edge for epoch in epochs for edge in (epoch.start, epoch.end)}

    setups, in_force, response, before = [], dict[str, Any](), list[list[Epoch]](), None
    for time in [None, *sorted(filter(None, edges | given.keys()))]:
        keys, response = given.get(time, {}), responses.get(time, response)
        in_force |= keys
        now = _from_response(response, time, in_force)
        news = {key: value for key, value in now.items() if key in keys or now != before}
        if keys or news or time is None:
            setups.append(keys | news | ({"at": time} if time else {}))
        before = now
    return setups[0] | ({"changes": setups[1:]} if setups[1:] else {})


def _listed(response: object) -> list[Any]:
    return response if isinstance(response, list) else [response]


def _epochs(entry: Any, channel: str, rates_hz: Sequence[Fraction], folder: Path) -> list[Epoch]:
    entry = {"file": entry} if isinstance(entry, str) else respell(entry, ResponseFile | Filter)
    if not isinstance(entry, dict) or "file" not in entry:
        return [Epoch([entry])]
    try:
        named = ResponseFile.model_validate(entry)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise ValueError(": ".join([*map(str, first["loc"][:1]), cause])) from None
    return named.read(folder, channel, rates_hz)


def _from_response(response: list[list[Epoch]], time: datetime | None, given: Keys) -> Keys:
    """The keys that the response sets at this time. `given` are the user's, which hold."""
    current = [[epoch for epoch in entry if epoch.covers(time)] for entry in response]
    if not all(current):
        return {"response": [], "ignore": True}
    when = f" at {iso(time)}" if time else ""
    if any(len({epoch.rate_hz for epoch in entry}) < len(entry) for entry in current):
        raise ValueError(f"two epochs of its StationXML overlap{when}; correct their dates")
    epochs = [epoch for entry in current for epoch in entry]
    filters = [
        keys | {"rates": [epoch.rate_hz]} if epoch.rate_hz else keys
        for epoch in epochs
        for keys in epoch.filters
    ]
    found = {"response": filters, "ignore": given.get("ignore", False)}
    azimuth_deg = next((e.azimuth_deg for e in epochs if e.azimuth_deg is not None), None)
    if azimuth_deg is None or "azimuth_deg" in given:
        return found
    if math.isnan(azimuth_deg):
        raise ValueError(
            f"its StationXML gives no azimuth{when}; add azimuth_deg, for all time or in changes"
        )
    return found | {"azimuth_deg": azimuth_deg}
