"""Files that appear whole or not at all, and do not take the place of the user's own."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mtwatch.model.errors import ConfigError, MtwatchError, quoted

_HEAD_BYTES = 1 << 18


@dataclass(frozen=True)
class Folder:
    path: Path
    overwrite: bool = False

    def place(self, name: str, signature: str | None = None) -> Path:
        """For a new file. One that is there gives way only if its head holds `signature`."""
        path = self.path / name
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if self.overwrite or not path.is_file():
                return path
            with path.open("rb") as file:
                if signature and signature.encode() in file.read(_HEAD_BYTES):
                    return path
        except OSError as error:
            raise _unwritable(path, error) from None
        why = "mtwatch did not write it" if signature else "may hold other samples"
        raise ConfigError(
            f"{quoted(str(path), 200)} exists, and {why}; give another --out, or --overwrite"
        )


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A new name, whose file takes the place of `path` once the block ends without an error."""
    # Not from tempfile, whose files only their owner may read.
    draft = path.parent / f".mtwatch-{secrets.token_hex(8)}{path.suffix}"
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    with drafting(path) as draft, draft.open("xb") as file:
        yield file


def _unwritable(path: Path, error: OSError) -> MtwatchError:
    return MtwatchError(
        f"cannot write {quoted(str(path), 200)}: {error.strerror or error}; "
        "name a place in a directory that exists, is writable and has room"
    )
