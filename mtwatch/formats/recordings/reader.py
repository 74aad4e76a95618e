"""Recognising a file's format, and reading it into packets."""

import gzip
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mtwatch.config import Config
from mtwatch.formats.recordings import (
    iaga,
    imagcdf,
    lemi,
    lemi423,
    metronix,
    miniseed,
    mth5,
    nims,
    phoenix,
    phoenix_mtu5a,
    usgs_ascii,
    zen,
)
from mtwatch.formats.recordings.config_mismatch import Audit
from mtwatch.formats.recordings.folders import Surroundings, files_in, one_series_of_each
from mtwatch.formats.recordings.left_out import LeftOut
from mtwatch.formats.recordings.other_kinds import refuse_other_kinds
from mtwatch.formats.recordings.recording import NoSamples, ReadOptions, Recording, UnknownSite
from mtwatch.formats.recordings.text_table import table
from mtwatch.formats.series import Series
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import Packet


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
    Format("ImagCDF", imagcdf.recognises, imagcdf.read, resumes=False),
    Format("Metronix ATS", metronix.is_ats, metronix.read_ats),
    Format("Zen", zen.recognises, zen.read, resumes=False),
    Format("Phoenix", phoenix.recognises, phoenix.read, resumes=False),
    Format("Phoenix MTU-5A", phoenix_mtu5a.recognises, phoenix_mtu5a.read, resumes=False),
    Format("NIMS", nims.recognises, nims.read, resumes=False),
    Format("LEMI-423", lemi423.recognises, lemi423.read),
    Format("IAGA-2002", iaga.recognises, iaga.read),
    Format("LEMI-424", lemi.recognises, lemi.read),
    Format("USGS ASCII", usgs_ascii.recognises, usgs_ascii.read),
    Format("text", table.recognises, table.read),
)


def format_of(recording: Recording) -> Format:
    if recording.path.exists() and not (recording.path.is_file() or recording.path.is_dir()):
        raise InputError("a pipe or a device cannot be read twice; save the data to a file")
    if not recording.head:
        raise NoSamples("empty files", "the file is empty; leave it out")
    found = next((one for one in FORMATS if one.recognises(recording)), None)
    if found in (None, FORMATS[-1]):
        refuse_other_kinds(recording, is_text=found is not None)
    if found is None:
        names = ", ".join(one.name for one in FORMATS)
        cause = f"unknown format, beginning {quoted(recording.head)}; give one of {names}"
        raise NoSamples("of no known format", cause)
    return found


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Whatever goes wrong with the file comes out as an InputError that names it."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is damaged or cut short; copy it again") from None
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
        raise NoSamples("empty files", "the file holds no samples; leave it out")


def read_packets(recording: Recording, audit: Audit | None = None) -> Iterator[Packet]:
    with naming(recording.path):
        unused: Series | None = None
        is_used = False
        for series in read_series(recording):
            if _is_idle(recording, series):
                unused = series
                continue
            for route, part in recording.divided(series):
                if audit is not None:
                    audit.check(recording, route, part)
                if packet := route.packet(part):
                    is_used = True
                    yield packet
                else:
                    unused = series
        if unused and not is_used:
            if recording.is_among_others and not unused.may_hold_a_field:
                raise NoSamples("housekeeping", "it holds no channel of the field; leave it out")
            route = recording.route(unused.station)
            if not route.source.channels:
                raise route.unmapped([column.name for column in unused.columns])
            recording.warn(f"it holds none of the channels of {route.name}, and is left out")


def _is_idle(recording: Recording, series: Series) -> bool:
    """Housekeeping need not belong to a site."""
    if series.may_hold_a_field:
        return False
    try:
        recording.route(series.station)
    except UnknownSite:
        return True
    return False


def _report(progress: Callable[[float], None], before: float, own: float, share: float) -> None:
    progress(before + own * share)


def _files(paths: Iterable[Path]) -> dict[Path, bool]:
    """And whether each was found in a folder."""
    files: dict[Path, bool] = {}
    for path in paths:
        if not path.is_dir():
            files[path] = False
        elif found := one_series_of_each(files_in(path)):
            files |= {each: files.get(each, True) for each in found}
        else:
            raise InputError(f"{path}: this is a folder without files; give the logger's")
    return files


def recordings(
    paths: Iterable[Path],
    config: Config | None,
    options: ReadOptions,
    progress: Callable[[float], None] | None,
) -> Iterator[Recording]:
    """Of the files, and of those in the folders. Each tells `progress` the share of all bytes
    that has been read.
    """
    files, sizes = _files(paths), {}
    for path in files:  # so that a mistyped name stops the work before it begins
        with naming(path):
            sizes[path] = max(1, path.stat().st_size)
    total, done, surroundings = sum(sizes.values()), 0, Surroundings(files)
    for path, size in sizes.items():
        recording = Recording(path, config, options)
        recording.surroundings, recording.is_from_folder = surroundings, files[path]
        recording.is_among_others = len(files) > 1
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
    audit, left_out = Audit(), LeftOut()
    for recording in recordings(paths, config, options, progress):
        with left_out.passing_over(recording):
            yield from read_packets(recording, audit)
    left_out.report()
    audit.catch_up()
