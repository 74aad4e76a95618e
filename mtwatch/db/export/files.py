"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mtwatch.errors import MtwatchError, quoted


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends without an error."""
    # Not from tempfile, whose files only their owner may read.
    draft = path.parent / f".mtwatch-{secrets.token_hex(8)}.part"
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise MtwatchError(
            f"cannot write {quoted(str(path), 200)}: {error.strerror or error}; "
            "name a file in a directory that exists, is writable and has room"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
