"""Private. Files of time series, recognised by content; docs/files.md describes the formats."""

from mtwatch.streams.files.reader import read_files
from mtwatch.streams.files.recording import ReadOptions

__all__ = ["ReadOptions", "read_files"]
