"""Small things that must outlive the process, as text by key."""

from collections.abc import Mapping
from datetime import UTC, datetime

import orjson
from sqlalchemy import select

from mtwatch.config import Config, parse_config
from mtwatch.db.schema import memory
from mtwatch.db.store import Transaction, upsert
from mtwatch.model.errors import ConfigError

# Only these parts of the config are stored. The others may point to secrets.
_STORED_TABLES = {"sites", "despike", "estimate", "modes", "inversion", "alerts", "readiness"}
BACKLOG_NOTE_LASTS_S = 30.0  # a daemon that runs renews it every second or two


def recall(transaction: Transaction, prefix: str) -> dict[str, str]:
    """All that is kept under `prefix`, by the rest of its key."""
    query = select(memory).where(memory.c.key.startswith(prefix, autoescape=True))
    rows = transaction.execute(query)
    # LIKE ignores case in SQLite.
    return {key.removeprefix(prefix): value for key, value in rows if key.startswith(prefix)}


def remember(transaction: Transaction, prefix: str, values: Mapping[str, str]) -> None:
    if values:
        statement = upsert(transaction, memory)
        changed = {"value": statement.excluded.value}
        rows = [{"key": prefix + key, "value": value} for key, value in values.items()]
        transaction.execute(
            statement.on_conflict_do_update(index_elements=["key"], set_=changed), rows
        )


def store_config(transaction: Transaction, config: Config) -> None:
    """So that commands which only read need no config file."""
    text = config.model_dump_json(include=_STORED_TABLES, exclude_unset=True, by_alias=True)
    remember(transaction, "config/", {"latest": text})


def stored_config(transaction: Transaction) -> Config:
    text = recall(transaction, "config/").get("latest")
    if text is None:
        raise ConfigError("the database is empty; `mtwatch run` or `mtwatch process` fills it")
    return parse_config(orjson.loads(text), "the config in the database")


def note_reprocessing(transaction: Transaction) -> None:
    remember(transaction, "reprocessed/", {"at": datetime.now(UTC).isoformat()})


def last_reprocessing(transaction: Transaction) -> str | None:
    """When this changes, the window buffers on disk are newer than those of a running daemon."""
    return recall(transaction, "reprocessed/").get("at")


def note_heartbeat(transaction: Transaction, daemon: str) -> None:
    remember(transaction, "heartbeat/", {daemon: datetime.now(UTC).isoformat()})


def heartbeats(transaction: Transaction) -> dict[str, datetime]:
    """When each daemon was last known to run."""
    return {
        name: datetime.fromisoformat(at) for name, at in recall(transaction, "heartbeat/").items()
    }


def note_loss(transaction: Transaction, daemon: str, kind: str) -> None:
    remember(transaction, f"loss/{daemon}/", {kind: datetime.now(UTC).isoformat()})


def last_losses(transaction: Transaction, daemon: str) -> dict[str, float]:
    """By kind, when this daemon last found that its broker had lost messages."""
    found = recall(transaction, f"loss/{daemon}/")
    return {kind: datetime.fromisoformat(at).timestamp() for kind, at in found.items()}


def note_backlog(transaction: Transaction, daemon: str, behind_s: Mapping[str, float]) -> None:
    note = {"at": datetime.now(UTC).timestamp(), "behind_s": behind_s}
    remember(transaction, "backlog/", {daemon: orjson.dumps(note).decode()})


def backlogs_s(transaction: Transaction) -> dict[str, float]:
    """For each site that is catching up, the age of the samples that are being stored."""
    notes = map(orjson.loads, recall(transaction, "backlog/").values())
    oldest_s = datetime.now(UTC).timestamp() - BACKLOG_NOTE_LASTS_S
    return {
        site: behind_s
        for note in notes
        if note["at"] > oldest_s
        for site, behind_s in note["behind_s"].items()
    }
