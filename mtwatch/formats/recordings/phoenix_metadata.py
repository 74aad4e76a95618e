"""What recmeta.json, and the calibrations near it, say about a channel of a Phoenix receiver."""

import re
from pathlib import Path
from typing import Any

import orjson

from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Keys
from mtwatch.model.errors import InputError
from mtwatch.model.text import read_text

# EMpower keeps what was mended after the recording in a copy of its own.
_NAMES = ("empower_recmeta.json", "recmeta.json")
_LARGEST_BYTES = 4_000_000
# The maker's layout of a site.
_USUAL = {"E1": "ex", "E2": "ey", "H1": "hx", "H2": "hy", "H3": "hz"}
_OF_DIRECTION = re.compile(r"azim|declin|invert|revers|polarity|orient|rotat", re.IGNORECASE)


def _document(path: Path) -> Keys:
    """Empty, unless it is a JSON object."""
    try:
        document = orjson.loads(read_text(path, _LARGEST_BYTES))
    except (InputError, orjson.JSONDecodeError):
        return {}
    return document if isinstance(document, dict) else {}


def describe_channel(
    recording: Recording, serial: str, recording_s: int, number: int
) -> tuple[str, Column]:
    """The station and the column. Only recmeta.json says which socket a number stands for."""
    folders = recording.path.absolute().parents[:2]
    paths = [folder / name for folder in folders for name in _NAMES if (folder / name).is_file()]
    for path in paths:
        recmeta = recording.surroundings.load(path, _document)
        try:
            if _is_of(recmeta, serial, recording_s):
                station = str(recmeta.get("layout", {}).get("Station_Name") or "").strip()
                return station or serial, _column(recording, recmeta, serial, number)
        except (KeyError, TypeError, ValueError, AttributeError, StopIteration):
            raise InputError(
                f"{path.name} does not describe its channel {number}; copy that again from the card"
            ) from None
    recording.warn_once(
        f"no recmeta.json of its recording lies above it, so the channels of receiver {serial} "
        "have only numbers; put that back, or name them in a source's channels"
    )
    return serial, Column(f"channel {number}", doubtful=True, unit="V")


def _is_of(recmeta: Keys, serial: str, recording_s: int) -> bool:
    """A stray file may lie below another recording's. Its start may or may not be corrected."""
    is_then = abs(float(recmeta.get("start", recording_s)) - recording_s) < 60
    return is_then and str(recmeta.get("instid", serial)).strip() == serial


def _column(recording: Recording, recmeta: Keys, serial: str, number: int) -> Column:
    tag = str(next(m["tag"] for m in recmeta["channel_map"]["mapping"] if m["idx"] == number))
    settings = recmeta.get("chconfig", {}).get("chans", ())
    about: Keys = next((each for each in settings if each["tag"] == tag), {})
    remarks = [
        f"recmeta.json states {key} = {value} for {owner}, which is not applied"
        for owner, table in (("the layout", recmeta.get("layout", {})), (tag, about))
        for key, value in table.items()
        if value and _OF_DIRECTION.search(key)
    ]
    stages, sensor, dipole_m = list[Keys](), None, None
    if tag.upper().startswith("E"):
        dipole_m = float(about.get("length1", 0)) + float(about.get("length2", 0)) or None
    else:
        coil = str(about.get("serial") or "")
        sensor = f"{about.get('type_name') or 'coil'} {coil or 'with no serial number'}"
        if path := coil and _calibration(recording, "sensor", "sensor_serial", coil):
            stages.append({"file": str(path)})
    if path := _calibration(recording, "receiver", "inst_serial", serial):
        lowpass = {"lowpass_hz": float(about["lp"])} if about.get("lp") else {}
        stages.append({"file": str(path), "code": tag} | lowpass)
    else:
        remarks.append(
            f"no calibration of receiver {serial} (rxcal.json) was found, so its filters stay in; "
            "they cancel in Z only if all channels had the same setting"
        )
    return Column(
        tag.lower(),
        doubtful=True,
        unit="V",
        dipole_m=dipole_m,
        sensor=sensor,
        usual_channel=_USUAL.get(tag.upper()),
        response=tuple(stages),
        remarks=tuple(remarks),
    )


def _calibration(recording: Recording, kind: str, key: str, serial: str) -> Path | None:
    """Of several, the latest."""
    found: dict[Path, Any] = {}
    for path in recording.surroundings.near(recording.path, "*.json"):
        document = recording.surroundings.load(path, _document)
        if kind in str(document.get("file_type")) and str(document.get(key)).strip() == serial:
            found[path] = str(document.get("timestamp_utc", "")).zfill(20)
    return max(found, key=found.__getitem__, default=None)
