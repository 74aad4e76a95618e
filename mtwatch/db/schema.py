"""The core tables; docs/database.md describes them. A change here needs a migration."""

import importlib
import pkgutil
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    UniqueConstraint,
)

import mtwatch.db

PUBLISHED = 0  # the `draft` of results that readers see

metadata = MetaData()


class Utc(TypeDecorator[datetime]):
    """SQLite keeps no zone, and PostgreSQL answers in that of the session."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


# In SQLite only a plain INTEGER key counts by itself; it has 64 bits.
SERIAL = BigInteger().with_variant(Integer, "sqlite")


def _required(name: str, kind: Any, *rest: Any) -> Column[Any]:
    return Column(name, kind, *rest, nullable=False)


def _numbers(*names: str) -> list[Column[Any]]:
    return [Column(name, Double) for name in names]


sites = Table(
    "sites",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("seen_chunk", BigInteger),  # the newest checkpoint allows for chunks up to this one
    Column("stale_from_us", BigInteger),  # late samples wait to be worked in from this time
)

streams = Table(
    "streams",
    metadata,
    Column("id", Integer, primary_key=True),
    _required("site", Text),
    _required("rate_hz", Text),  # a fraction
    _required("first", BigInteger),
    _required("stop", BigInteger),
    _required("channels", Integer),
    _required("value_count", BigInteger),
    _required("byte_count", BigInteger),
    _required("lag", Double),  # of the newest packet
    _required("received_at", Utc),
    _required("pruned_to", BigInteger),  # retention has removed samples before this one
    UniqueConstraint("site", "rate_hz", name="one_stream_a_rate"),
)

chunks = Table(
    "chunks",
    metadata,
    Column("id", SERIAL, primary_key=True),
    _required("stream_id", Integer, ForeignKey("streams.id")),
    _required("first", BigInteger),
    _required("stop", BigInteger),
    _required("channels", Integer),
    _required("value_count", Integer),
    _required("data", LargeBinary),
    Index("chunks_by_time", "stream_id", "stop"),
    sqlite_autoincrement=True,  # an id is never used twice
)

readings = Table(
    "readings",
    metadata,
    Column("site", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("time", Utc, primary_key=True),
    _required("value", Double),
)

flags = Table(
    "flags",
    metadata,
    Column("id", SERIAL, primary_key=True),
    _required("site", Text),
    _required("rate_hz", Text),
    _required("channel", Text),
    _required("kind", Text),
    _required("start_time", Utc),
    _required("end_time", Utc),
    _required("replaced", Boolean),
    _required("basis", Text),
    _required("found_at", BigInteger),
    _required("draft", Integer),
    Index("flags_by_time", "site", "draft", "start_time"),
    Index("flags_by_finding", "site", "draft", "rate_hz", "found_at"),
)

estimates = Table(
    "estimates",
    metadata,
    Column("id", SERIAL, primary_key=True),
    _required("site", Text),
    _required("interval_s", Integer),  # 0 for a best estimate
    _required("start_time", Utc),
    _required("end_time", Utc),
    _required("made_at", Utc),
    _required("version", Text),
    _required("settings", JSON),
    *_numbers("latitude", "longitude", "elevation_m"),
    _required("draft", Integer),
    Column("corrections", JSON),
    Index("estimates_by_time", "site", "draft", "interval_s", "start_time"),
    sqlite_autoincrement=True,
)

COUNTS = ("coherence", "spell", "polarisation", "distance", "stack")

responses = Table(
    "responses",
    metadata,
    Column(
        "estimate_id", BigInteger, ForeignKey("estimates.id", ondelete="CASCADE"), primary_key=True
    ),
    Column("period_s", Double, primary_key=True),
    Column("output", Text, primary_key=True),
    _required("grade", Text),
    _required("reason", Text),
    Column("method", Text),
    _required("remotes", Text),
    *_numbers("x_re", "x_im", "x_err", "y_re", "y_im", "y_err", "covariance_re", "covariance_im"),
    *_numbers("rho_ohm_m", "rho_err_ohm_m", "phase_deg", "phase_err_deg"),
    _required("events", Integer),
    *(_required(f"rejected_by_{stage}", Integer) for stage in COUNTS),
    *_numbers("coherence", "residual_power", "replaced_share", "needs_s"),
    Column("start_time", Utc),
    Column("end_time", Utc),
    *_numbers("noise_x_re", "noise_x_im", "noise_y_re", "noise_y_im"),
    *_numbers("signal_coherence", "noise_coherence"),
    Column("near_field", Boolean),
    _required("correlation", LargeBinary),
    *_numbers("x_phase_share", "y_phase_share"),  # null for the whole error
)

checkpoints = Table(
    "checkpoints",
    metadata,
    Column("id", SERIAL, primary_key=True),
    _required("site", Text),
    _required("time_us", BigInteger),
    _required("format", Integer),
    _required("data", LargeBinary),
    Index("checkpoints_by_site", "site", "time_us"),
    sqlite_autoincrement=True,
)

pages = Table(
    "pages",
    metadata,
    Column("stream_id", Integer, ForeignKey("streams.id"), primary_key=True),
    Column("level", Integer, primary_key=True),
    Column("page", BigInteger, primary_key=True),
    _required("data", LargeBinary),
)

quarantine = Table(
    "quarantine",
    metadata,
    Column("id", SERIAL, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    _required("received_at", Utc),
    _required("times", Integer),
    Column("site", Text),
    _required("topic", Text),
    _required("reason", Text),
    Column("awaits", Text),  # the header that would let it be decoded
    _required("byte_count", BigInteger),
    _required("payload", LargeBinary),
    Index("quarantine_by_header", "awaits"),
    Index("quarantine_by_site", "site", "times"),
    sqlite_autoincrement=True,
)

warnings = Table(
    "warnings",
    metadata,
    Column("id", SERIAL, primary_key=True),
    _required("kind", Text),
    Column("site", Text),
    _required("first_at", Utc),
    _required("last_at", Utc),
    _required("times", Integer),
    _required("message", Text),
)

memory = Table(
    "memory",
    metadata,
    Column("key", Text, primary_key=True),
    _required("value", Text),
)


def all_tables() -> MetaData:
    """With the tables that other modules of this package define."""
    for module in pkgutil.iter_modules(mtwatch.db.__path__):
        importlib.import_module(f"mtwatch.db.{module.name}")
    return metadata
