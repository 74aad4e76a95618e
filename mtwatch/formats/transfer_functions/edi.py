"""SEG EDI files."""

import logging
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from mtwatch import __version__
from mtwatch.formats.output_files import replacing
from mtwatch.formats.transfer_functions.provenance import SIGN_CONVENTION, notes, recorded_outputs
from mtwatch.model.arrays import Floats
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import iso

EMPTY = "1.0E+32"
SIGNATURE = 'FILEBY="mtwatch"'
_NUMBERS_PER_LINE = 3  # with all 17 digits, this many fit in 80 columns
_NOTE_WIDTH = 90
# Even inside text, readers take these for the start of a block, a comment or a field.
_RESERVED = str.maketrans({">": " over ", "<": " under ", "!": ".", "|": " "})
# Channels are on geographic axes before estimation; ZROT and TROT alone carry a rotation.
_AZIMUTH_DEG = {"hx": 0, "hy": 90, "hz": 0, "ex": 0, "ey": 90}
# Readers take a dipole's azimuth from its ends. Z is already per km, so the length is nominal.
_ENDS_M = {"ex": "X=-50 Y=0 Z=0 X2=50 Y2=0 Z2=0", "ey": "X=0 Y=-50 Z=0 X2=0 Y2=50 Z2=0"}

log = logging.getLogger(__name__)


def write_edi(sounding: Sounding, path: Path) -> None:
    """Impedance and tipper with their variances, from high frequency to low."""
    outputs = recorded_outputs(sounding)
    channels = [name for name in _AZIMUTH_DEG if name in ("hx", "hy", *outputs)]
    info = _info(sounding)
    sounding = _without_empty_periods(sounding, outputs)
    sections = [
        _head(sounding),
        info,
        _measurements(sounding, channels),
        _section(sounding, channels),
        _block("FREQ", 1 / sounding.period_s),
        # Also without an impedance: mt_metadata takes the frame from here alone.
        _block("ZROT", np.full(len(sounding.period_s), sounding.azimuth_deg)),
    ]
    if "ex" in outputs:
        sections.append(_impedance(sounding))
    if "hz" in outputs:
        sections.append(_tipper(sounding))
    text = "".join("\n".join(section) + "\n\n" for section in sections) + ">END\n"
    with replacing(path) as file:
        file.write(text.encode("ascii", "replace"))


def _at_periods_with(sounding: Sounding, outputs: tuple[str, ...]) -> Sounding:
    kept = {row.period_s for row in sounding.responses if row.available and row.output in outputs}
    return replace(sounding, responses=tuple(r for r in sounding.responses if r.period_s in kept))


def _without_empty_periods(whole: Sounding, outputs: tuple[str, ...]) -> Sounding:
    """MTpy takes EMPTY for 0 and interpolates through it, so as few as can be are written."""
    sounding = _at_periods_with(whole, ("ex", "ey") if "ex" in outputs else outputs)
    if count := len(_at_periods_with(whole, outputs).period_s) - len(sounding.period_s):
        log.warning(
            "%s: EDI leaves out %d of the periods, which have only a tipper; XML keeps them",
            *(whole.site, count),
        )
    if count := int(np.isnan(sounding.values(*outputs)).any(axis=(1, 2)).sum()):
        log.warning(
            "%s: periods at which a row is EMPTY, which MTpy takes for 0: %d; give it XML instead",
            *(whole.site, count),
        )
    return sounding


def _head(sounding: Sounding) -> Iterator[str]:
    yield ">HEAD"
    yield f'  DATAID="{sounding.site}"'
    yield f"  {SIGNATURE}"
    yield f"  ACQDATE={iso(sounding.start)}"
    yield f"  ENDDATE={iso(sounding.end)}"
    yield f"  FILEDATE={iso(datetime.now(UTC).replace(microsecond=0))}"
    yield from _position(sounding, prefix="")
    yield '  STDVERS="SEG 1.0"'
    yield f'  PROGVERS="mtwatch {__version__}"'
    yield f"  EMPTY={EMPTY}"


def _position(sounding: Sounding, prefix: str) -> Iterator[str]:
    if sounding.latitude is not None:
        yield f"  {prefix}LAT={_angle(sounding.latitude)}"
    if sounding.longitude is not None:
        yield f"  {prefix}LONG={_angle(sounding.longitude)}"
    if sounding.elevation_m is not None:
        yield f"  {prefix}ELEV={sounding.elevation_m}"


def _angle(degrees: float) -> str:
    # Readers take the sign from the whole degrees, and so would lose that of -0:30:00.
    if -1 < degrees < 0:
        return f"{degrees:.10f}"
    minutes, microseconds = divmod(round(abs(degrees) * 3600e6), 60_000_000)
    sign = "-" if degrees < 0 else ""
    return f"{sign}{minutes // 60}:{minutes % 60:02d}:{microseconds / 1e6:09.6f}"


def _info(sounding: Sounding) -> Iterator[str]:
    yield ">INFO"
    yield f"  SIGNCONVENTION={SIGN_CONVENTION}"
    for heading, text in notes(sounding).items():
        # Readers parse each line as a key and a value, so each needs a key of its own.
        lines = textwrap.wrap(" ".join(text.translate(_RESERVED).split()), _NOTE_WIDTH)
        for n, line in enumerate(lines, start=1):
            yield f"  {heading}: {line}" if n == 1 else f"  {heading} ({n}): {line}"


def _measurements(sounding: Sounding, channels: list[str]) -> Iterator[str]:
    yield ">=DEFINEMEAS"
    yield f"  MAXCHAN={len(channels)}"
    yield "  UNITS=M"
    yield "  REFTYPE=CART"
    yield from _position(sounding, prefix="REF")
    for n, name in enumerate(channels, start=1):
        place, kind = _ENDS_M.get(name, "X=0 Y=0 Z=0"), name.upper()
        yield f">{kind[0]}MEAS ID={1000 + n}.001 CHTYPE={kind} {place} AZM={_AZIMUTH_DEG[name]}"


def _section(sounding: Sounding, channels: list[str]) -> Iterator[str]:
    yield ">=MTSECT"
    yield f'  SECTID="{sounding.site}"'
    yield f"  NFREQ={len(sounding.period_s)}"
    for n, name in enumerate(channels, start=1):
        yield f"  {name.upper()}={1000 + n}.001"


def _impedance(sounding: Sounding) -> Iterator[str]:
    values, errors = sounding.z.reshape(-1, 4), sounding.z_err.reshape(-1, 4)
    for n, name in enumerate(("ZXX", "ZXY", "ZYX", "ZYY")):
        yield from _block(f"{name}R ROT=ZROT", values[:, n].real)
        yield from _block(f"{name}I ROT=ZROT", values[:, n].imag)
        yield from _block(f"{name}.VAR ROT=ZROT", errors[:, n] ** 2)


def _tipper(sounding: Sounding) -> Iterator[str]:
    yield from _block("TROT", np.full(len(sounding.period_s), sounding.azimuth_deg))
    values, errors = sounding.tipper, sounding.tipper_err
    for n, name in enumerate(("TX", "TY")):
        yield from _block(f"{name}R.EXP ROT=TROT", values[:, n].real)
        yield from _block(f"{name}I.EXP ROT=TROT", values[:, n].imag)
        yield from _block(f"{name}VAR.EXP ROT=TROT", errors[:, n] ** 2)


def _block(heading: str, values: Floats) -> Iterator[str]:
    yield f">{heading} //{len(values)}"
    cells = [f"{value:.16E}" if np.isfinite(value) else EMPTY for value in values]
    for start in range(0, len(cells), _NUMBERS_PER_LINE):
        yield "".join(f" {cell:>24}" for cell in cells[start : start + _NUMBERS_PER_LINE])
