"""The DATA.BIN of a NIMS at 8 Hz: a typed header, then a block of 131 bytes for each second.

A block has no time. It has a counter, a flag of the GPS lock, and one letter of the GPS's text.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mtwatch.formats.leap_seconds import gps_time_s
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.folders import folder_name
from mtwatch.formats.recordings.mt_io import mt_io
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Keys, Position, Series, nmea_degrees
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.errors import InputError
from mtwatch.model.samples import CHANNELS
from mtwatch.model.text import decode_text

_RATE_HZ, _BLOCK_BYTES = 8, 131
_STATUS, _LETTER, _COUNTER = 2, 3, 4
_TWO_BLOCKS = re.compile(rb"\x01\x83.{129}\x01\x83", re.DOTALL)
_PLACES = np.array(
    [9 + 3 * row + 9 * np.arange(8) for row in range(3)]
    + [82 + 3 * row + 6 * np.arange(8) for row in range(2)]
)
_SIGNS = np.array([1, 1, 1, -1, -1])[:, None]  # the electric channels are wired in reverse
_FIX = re.compile(
    rb"\$GPRMC,(\d{6})(?:\.\d+)?,A,(\d{4}\.\d+),([NS]),(\d{5}\.\d+),([EW]),[\d.]*,[\d.]*,(\d{6}),"
    rb"(\d{1,3}\.\d+)?,([EW])?"
)
_LETTERS_AFTER_LOCK = range(1, 5)
_PIECE_BLOCKS = 8192
_Bytes = np.typing.NDArray[np.uint8]


class _Fix(NamedTuple):
    block: int
    gps_s: Fraction
    position: Position
    declination_deg: float | None


def recognises(recording: Recording) -> bool:
    """Also without its header, and at rates that are not read."""
    head = recording.head[:8192]
    has_header = b"WIRE LENGTH" in head.upper() and b"<--" in head and b"\1" in head
    return has_header or re.search(rb"(?:\x01\x83.{129}){4}", head, re.DOTALL) is not None


def _blocks(data: bytes) -> _Bytes:
    """(n, 131). Where bytes were lost, the reading takes up again at the next whole block."""
    parts, start = [], 0
    while match := _TWO_BLOCKS.search(data, start):
        start = match.start()
        count = (len(data) - start) // _BLOCK_BYTES
        blocks = np.frombuffer(data, np.uint8, count * _BLOCK_BYTES, start).reshape(count, -1)
        broken = np.flatnonzero((blocks[:, 0] != 1) | (blocks[:, 1] != _BLOCK_BYTES))
        # The block before a broken one is where the bytes went missing.
        parts.append(blocks[: broken[0] - 1] if broken.size else blocks)
        start += len(parts[-1]) * _BLOCK_BYTES + 1
    if not parts:
        raise InputError("it has no blocks of a NIMS at 8 Hz, and only that rate is read")
    blocks = parts[0] if len(parts) == 1 else np.concatenate(parts)
    repeats = np.flatnonzero(np.diff(blocks[:, _COUNTER]) == 0) + 1
    return np.delete(blocks, repeats, axis=0) if repeats.size else blocks


def _fixes(blocks: _Bytes) -> Iterator[_Fix]:
    """A fix is that of the second in which the lock began, just before its text."""
    is_locked = blocks[:, _STATUS] == 0
    locks = set((np.flatnonzero(is_locked[1:] & ~is_locked[:-1]) + 1).tolist())
    for match in _FIX.finditer(blocks[:, _LETTER].tobytes()):
        time, north, n, east, e, day, turn, side = (x.decode() for x in match.groups(b""))
        block = next(
            (match.start() - k for k in _LETTERS_AFTER_LOCK if match.start() - k in locks), 0
        )
        with suppress(ValueError):
            moment = datetime.strptime(f"{day} {time}", "%d%m%y %H%M%S").replace(tzinfo=UTC)
            place = Position(nmea_degrees(north, n), nmea_degrees(east, e))
            declination_deg = float(turn) * (-1 if side == "W" else 1) if turn and side else None
            if block:
                yield _Fix(
                    block, gps_time_s(Fraction(int(moment.timestamp()))), place, declination_deg
                )


def _stretches(fixes: list[_Fix], seconds: Ints) -> Iterator[tuple[int, int, Fraction]]:
    """Blocks whose time is sure, with the time of second 0 for them. The counter runs to 255, so
    it misses a longer gap; where two fixes disagree with it, the blocks between are left out.
    """
    zeros_s = [fix.gps_s - int(seconds[fix.block]) for fix in fixes]
    yield 0, fixes[0].block, zeros_s[0]
    for (one, zero_s), (other, next_zero_s) in pairwise(zip(fixes, zeros_s, strict=True)):
        if zero_s == next_zero_s:
            yield one.block, other.block, zero_s
    yield fixes[-1].block, len(seconds), zeros_s[-1]


def _counts(blocks: _Bytes) -> Floats:
    """(5, 8 n), of three bytes each, the highest first."""
    high, middle, low = (blocks[:, _PLACES + byte] for byte in range(3))
    counts = high.view(np.int8) * 65536.0 + middle * 256.0 + low
    return np.asarray(_SIGNS * counts.transpose(1, 0, 2).reshape(len(CHANNELS), -1))


def _roots(stage: Any, name: str) -> Keys:
    keys = {"name": name, "factor": float(stage.normalization_factor)}
    for key in ("zeros", "poles"):
        if roots := [[float(root.real), float(root.imag)] for root in getattr(stage, key)]:
            keys[key] = roots
    return keys


def _columns(header: str, declination_deg: float | None) -> Iterator[Column]:
    """With the filters that mt-io gives every NIMS, as the file states none."""
    with mt_io("nims.response_filters", "a NIMS file") as module:
        nims = module.Response(sample_rate=_RATE_HZ)
        magnetic = (_roots(nims.magnetic_low_pass, "NIMS low-pass"),)
        electric = (
            _roots(nims.electric_low_pass, "NIMS low-pass"),
            _roots(nims.electric_high_pass_pc, "NIMS high-pass"),
        )
    for channel in CHANNELS:
        is_electric = channel.startswith("e")
        wire = re.search(rf"(?im)^\s*([\d.]+)[ \t,;]+(-?[\d.]+)\s*<--.*\b{channel} +WIRE", header)
        yield Column(
            channel.capitalize(),
            channel,
            unit="counts",
            azimuth_deg=_number(wire[2]) if wire else None,
            dipole_m=_number(wire[1]) if wire else None,
            gain=1 / (nims.e_conversion_factor if is_electric else nims.h_conversion_factor),
            gain_unit="V" if is_electric else "nT",
            delay_s=nims.time_delays_dict[_RATE_HZ][channel],
            response=electric if is_electric else magnetic,
            is_from_magnetic_north=True,
            declination_deg=declination_deg,
            remarks=("its filters are the usual ones of a NIMS; the file states none",),
        )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"{text!r} in its header is not a length or a heading; correct it"
        ) from None


def read(recording: Recording) -> Iterator[Series]:
    """Values are in counts."""
    with recording.open() as file:
        data = file.read()
    blocks, header = _blocks(data), decode_text(data[:8192].split(b"\1")[0])
    if not (fixes := list(_fixes(blocks))):
        raise InputError("it has no GPS fix, so its samples have no time")
    seconds = np.cumsum(np.diff(blocks[:, _COUNTER], prepend=blocks[:1, _COUNTER]), dtype=np.int64)
    columns = tuple(_columns(header, fixes[0].declination_deg))
    code = re.search(r'"(\w+)[A-Za-z]"\s*<--', header)  # its last letter is the run's
    station, kept = code[1] if code else folder_name(recording.path), 0
    for first, stop, zero_s in _stretches(fixes, seconds):
        run = EvenRun(columns, Fraction(_RATE_HZ), zero_s, station, fixes[0].position)
        gaps = np.flatnonzero(np.diff(seconds[first:stop]) > 1) + first + 1
        for start, end in pairwise(sorted({*range(first, stop, _PIECE_BLOCKS), *gaps, stop})):
            yield from run.series(_counts(blocks[start:end]), _RATE_HZ * int(seconds[start]))
            recording.progress(end / len(blocks))
        kept += stop - first
    if kept < len(blocks):
        recording.warn(f"{len(blocks) - kept} seconds lie between fixes that disagree: left out")
