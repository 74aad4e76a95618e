"""Private. Files of time series, recognised by content; docs/files.md describes the formats."""

from mtwatch.formats.recordings.reader import read_files
from mtwatch.formats.recordings.recording import ReadOptions

__all__ = ["ReadOptions", "read_files"]
