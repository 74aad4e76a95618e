"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mtwatch.errors import MtwatchError, quoted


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


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> MtwatchError:
    return MtwatchError(
        f"cannot write {quoted(str(path), 200)}: {error.strerror or error}; "
        "name a place in a directory that exists, is writable and has room"
    )
