"""Recognising a file's format, and reading it into packets."""

import gzip
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mtwatch.config import Config
from mtwatch.errors import InputError
from mtwatch.samples import Packet
from mtwatch.streams.codecs.series import Series
from mtwatch.streams.files import table
from mtwatch.streams.files.recording import ReadOptions, Recording


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[Recording], bool]
    read: Callable[[Recording], Iterator[Series]]


FORMATS = (Format("text", table.recognises, table.read),)


def read_series(recording: Recording) -> Iterator[Series]:
    try:
        yield from FORMATS[0].read(recording)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is damaged or cut short; copy it again") from None
    except OSError as error:
        raise InputError(f"{error.strerror or error}; check the path") from None


def read_files(
    paths: Iterable[Path],
    config: Config | None,
    options: ReadOptions,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Packet]:
    for path in paths:
        recording = Recording(path, config, options)
        try:
            for series in read_series(recording):
                if packet := recording.route(series.station).packet(series):
                    yield packet
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
