"""An SQLite database that is locked or full can still be read, and must not look well.

So its daemon keeps a file beside it while that lasts. The file holds the alert if there is room.
"""

import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from mtwatch.db.store import Store, Transaction

FRESH_S = 120.0  # an older file was left by a daemon that died
_INFIX = "-down-"


def show(store: Store, daemon: str, alert: dict[str, Any]) -> None:
    if store.path is not None:
        with suppress(OSError):
            Path(f"{store.path}{_INFIX}{daemon}").write_bytes(orjson.dumps(alert))


def withdraw(store: Store, daemon: str) -> None:
    if store.path is not None:
        with suppress(OSError):
            Path(f"{store.path}{_INFIX}{daemon}").unlink()


def shown(transaction: Transaction) -> list[dict[str, Any]]:
    if transaction.dialect.name != "sqlite":
        return []
    database, found = Path(str(transaction.engine.url.database)), []
    with suppress(OSError):
        for path in database.parent.iterdir():
            daemon = path.name.removeprefix(database.name + _INFIX)
            if daemon != path.name and time.time() - path.stat().st_mtime < FRESH_S:
                found.append(_read(path, daemon))
    return found


def _read(path: Path, daemon: str) -> dict[str, Any]:
    now = datetime.now(UTC)
    alert: dict[str, Any] = {
        "id": 0,
        "site": None,
        "kind": "database_down",
        "subject": daemon,
        "cause": "down",
    }
    alert |= {"state": "firing", "severity": "critical", "resolved_at": None}
    message = "the database takes no writes. Check the room on its disk, and the daemon's log."
    with suppress(ValueError, KeyError, TypeError):
        written = orjson.loads(path.read_bytes())
        times = {key: datetime.fromisoformat(written[key]) for key in ("since", "fired_at")}
        return alert | times | {"message": str(written["message"])}
    return alert | {"since": now, "fired_at": now, "message": message}
