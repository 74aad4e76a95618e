"""A text file as whole lines, in any encoding, block by block."""

from collections.abc import Iterator

from mtwatch.formats.recordings.recording import HEAD_BYTES, Recording
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_as, detect_encoding

BLOCK_BYTES = 1 << 22
LONGEST_LINE_BYTES = 1 << 16


class Lines:
    """Offsets are in bytes, so that a reader can resume."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._encoding, self._mark_bytes = detect_encoding(recording.head)
        head = recording.head[self._mark_bytes :]
        lf, cr = "\n".encode(self._encoding), "\r".encode(self._encoding)
        self._newline = cr if cr in head and lf not in head else lf
        self._head = head

    def top(self) -> list[str]:
        """The first lines, less one that may be cut short."""
        lines = self._split(self._head)
        if len(lines) > 1 and (self._recording.growing or len(self._recording.head) == HEAD_BYTES):
            lines.pop()
        return [decode_as(line, self._encoding).replace("\n", "") for line in lines]

    def _split(self, data: bytes) -> list[bytes]:
        if len(self._newline) == 1:
            return data.split(self._newline)
        # In UTF-16 the bytes of a newline may also straddle two other characters.
        lines, start, search = [], 0, 0
        while (found := data.find(self._newline, search)) >= 0:
            search = found + 1
            if found % len(self._newline) == 0:
                lines.append(data[start:found])
                start = found + len(self._newline)
        return [*lines, data[start:]]

    def offset_of(self, line: int) -> int:
        above = self._split(self._head)[:line]
        return self._mark_bytes + sum(len(one) + len(self._newline) for one in above)

    def number_at(self, offset: int) -> int:
        """The number, from 1, of the line that begins at `offset`."""
        count = 1
        with self._recording.open() as file:
            while offset > 0 and (data := file.read(min(offset, BLOCK_BYTES))):
                count += data.count(self._newline)
                offset -= len(data)
        return count

    def blocks(self, offset: int, stop: int = 2**62) -> Iterator[tuple[str, int]]:
        """Text from `offset` on, and where it ends. Only the last may lack its newline."""
        with self._recording.open() as file:
            file.seek(offset)
            rest = b""
            while more := file.read(min(BLOCK_BYTES, stop - offset - len(rest))):
                data = rest + more
                found = data.rfind(self._newline)
                while found > 0 and found % len(self._newline):
                    found = data.rfind(self._newline, 0, found + len(self._newline) - 1)
                end = 0 if found < 0 else found + len(self._newline)
                rest = data[end:]
                if len(rest.strip(b"\0")) > LONGEST_LINE_BYTES or len(rest) > 4 * BLOCK_BYTES:
                    raise InputError(f"a line has over {LONGEST_LINE_BYTES} bytes; is it a table?")
                if end:
                    offset += end
                    yield decode_as(data[:end], self._encoding), offset
            if rest and not self._recording.growing:
                yield decode_as(rest, self._encoding), offset + len(rest)
