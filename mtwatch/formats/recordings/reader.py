"""Recognising a file's format, and reading it into packets."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mtwatch.config import Config
from mtwatch.formats.recordings import iaga, lemi, metronix, miniseed, mth5, phoenix_zen
from mtwatch.formats.recordings.config_mismatch import Audit
from mtwatch.formats.recordings.recording import ReadOptions, Recording
from mtwatch.formats.recordings.text_table import table
from mtwatch.formats.series import Series
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import Packet
from mtwatch.model.text import decode_text


@dataclass(frozen=True)
class Format:
    """The reader of a format that `resumes` honours `Recording.offset`."""

    name: str
    recognises: Callable[[Recording], bool]
    read: Callable[[Recording], Iterator[Series]]
    resumes: bool = True


FORMATS = (
    Format("Metronix ATSS", metronix.is_atss, metronix.read_atss),
    Format("miniSEED", miniseed.recognises, miniseed.read),
    Format("MTH5", mth5.recognises, mth5.read, resumes=False),
    Format("Metronix ATS", metronix.is_ats, metronix.read_ats),
    Format("Zen", phoenix_zen.is_zen, phoenix_zen.read_zen, resumes=False),
    Format("Phoenix", phoenix_zen.is_phoenix, phoenix_zen.read_phoenix, resumes=False),
    Format("IAGA-2002", iaga.recognises, iaga.read),
    Format("LEMI-424", lemi.recognises, lemi.read),
    Format("text", table.recognises, table.read),
)
# Files that lie beside time series, or are mistaken for them, by how they begin.
_OTHER_KINDS = {
    r"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    r"BZh|\xfd7zXZ": "compressed, but not with gzip; unpack it",
    r">HEAD": "an EDI file, which holds a sounding; give the time series",
    r"(#.*\n)*>LATITUDE": "a J-file, which holds a sounding; give the time series",
    r".*IN MEASUREMENT COORD": "a Z-file of EMTF, which holds a sounding; give the time series",
    r"Calibration measurement": "a coil's calibration; name it as a response in the config",
    r"<[?!A-Za-z]\S*(\s|><)": "XML, which holds metadata or a sounding; give the time series",
    r'[{\[]\s*["{]': "JSON, which holds metadata or messages; give the time series",
}


def format_of(recording: Recording) -> Format:
    if recording.path.exists() and not (recording.path.is_file() or recording.path.is_dir()):
        raise InputError("a pipe or a device cannot be read twice; save the data to a file")
    if not recording.head:
        raise InputError("the file is empty; leave it out")
    found = next((one for one in FORMATS if one.recognises(recording)), None)
    if found in (None, FORMATS[-1]):
        start = decode_text(recording.head[:8192]).lstrip()
        for mark, kind in _OTHER_KINDS.items():
            if re.match(mark, start):
                raise InputError(f"this is {kind}")
    if found is None:
        names = ", ".join(one.name for one in FORMATS)
        raise InputError(f"unknown format, beginning {quoted(recording.head)}; give one of {names}")
    return found


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Whatever goes wrong with the file comes out as an InputError that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is damaged or cut short; copy it again") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name its files, as in {path}/*") from None
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: {cause}; check the path and its permissions") from None


def read_series(recording: Recording) -> Iterator[Series]:
    """The whole of a file, which must hold samples. Use it within `naming`."""
    is_empty = True
    for series in format_of(recording).read(recording):
        is_empty = False
        yield series
    if is_empty:
        raise InputError("the file holds no samples; leave it out")


def read_packets(recording: Recording, audit: Audit | None = None) -> Iterator[Packet]:
    with naming(recording.path):
        unused: Series | None = None
        is_used = False
        for series in read_series(recording):
            for route, part in recording.divided(series):
                if audit is not None:
                    audit.check(recording, route, part)
                if packet := route.packet(part):
                    is_used = True
                    yield packet
                else:
                    unused = series
        if unused and not is_used:
            route = recording.route(unused.station)
            if not route.source.channels:
                raise route.unmapped([column.name for column in unused.columns])
            recording.warn(f"it holds none of the channels of {route.name}, and is left out")


def _report(progress: Callable[[float], None], before: float, own: float, share: float) -> None:
    progress(before + own * share)


def recordings(
    paths: Iterable[Path],
    config: Config | None,
    options: ReadOptions,
    progress: Callable[[float], None] | None,
) -> Iterator[Recording]:
    """Each tells `progress` the share of all bytes that has been read."""
    sizes = []
    for path in paths:  # so that a mistyped name stops the work before it begins
        with naming(path):
            sizes.append((path, max(1, path.stat().st_size)))
    total, done = sum(size for _, size in sizes), 0
    for path, size in sizes:
        recording = Recording(path, config, options)
        if progress is not None:
            recording.progress = partial(_report, progress, done / total, size / total)
        yield recording
        recording.progress(1.0)
        done += size


def read_files(
    paths: Iterable[Path],
    config: Config | None,
    options: ReadOptions,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Packet]:
    """File by file, in packets of bounded size. Raises only InputError."""
    audit = Audit()
    for recording in recordings(paths, config, options, progress):
        yield from read_packets(recording, audit)
    audit.catch_up()
