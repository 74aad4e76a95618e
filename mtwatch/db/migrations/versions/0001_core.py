"""The archive, the results, and what the daemon needs to resume."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TIME = sa.DateTime(timezone=True)
_SOUNDINGS = """
CREATE VIEW soundings AS
SELECT e.site, e.interval_s, e.start_time, e.end_time, r.period_s,
       CASE r.output WHEN 'ex' THEN 'xy' ELSE 'yx' END AS element,
       r.rho_ohm_m, r.rho_err_ohm_m, r.phase_deg, r.phase_err_deg,
       r.grade, r.method, r.remotes, r.reason, e.id AS estimate_id
FROM estimates e JOIN responses r ON r.estimate_id = e.id
WHERE e.draft = 0 AND r.output IN ('ex', 'ey')
"""


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names.split()]


def _serial() -> sa.Column[Any]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def upgrade() -> None:
    _archive()
    _results()
    _service()


def _archive() -> None:
    op.create_table(
        "streams",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(sa.Text, "site rate_hz"),
        *_required(sa.BigInteger, "first stop pruned_to value_count byte_count"),
        *_required(sa.Integer, "channels"),
        *_required(sa.Double, "lag"),
        *_required(_TIME, "received_at"),
        sa.UniqueConstraint("site", "rate_hz", name="one_stream_a_rate"),
    )
    op.create_table(
        "chunks",
        _serial(),
        sa.Column("stream_id", sa.Integer, sa.ForeignKey("streams.id"), nullable=False),
        *_required(sa.BigInteger, "first stop"),
        *_required(sa.Integer, "channels value_count"),
        *_required(sa.LargeBinary, "data"),
        sa.Index("chunks_by_time", "stream_id", "stop"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "readings",
        *_required(sa.Text, "site name"),
        *_required(_TIME, "time"),
        *_required(sa.Double, "value"),
        sa.PrimaryKeyConstraint("site", "name", "time"),
    )
    op.create_table(
        "quarantine",
        _serial(),
        sa.Column("digest", sa.Text, nullable=False, unique=True),
        *_required(_TIME, "received_at"),
        *_required(sa.Integer, "times"),
        *_optional(sa.Text, "site awaits"),
        *_required(sa.Text, "topic reason"),
        *_required(sa.BigInteger, "byte_count"),
        *_required(sa.LargeBinary, "payload"),
        sa.Index("quarantine_by_header", "awaits"),
        sa.Index("quarantine_by_site", "site", "times"),
        sqlite_autoincrement=True,
    )


def _results() -> None:
    op.create_table(
        "flags",
        _serial(),
        *_required(sa.Text, "site rate_hz channel kind"),
        *_required(_TIME, "start_time end_time"),
        *_required(sa.Boolean, "replaced"),
        *_required(sa.Text, "basis"),
        *_required(sa.BigInteger, "found_at"),
        *_required(sa.Integer, "draft"),
        sa.Index("flags_by_time", "site", "draft", "start_time"),
        sa.Index("flags_by_finding", "site", "draft", "rate_hz", "found_at"),
    )
    op.create_table(
        "estimates",
        _serial(),
        *_required(sa.Text, "site version"),
        *_required(sa.Integer, "interval_s draft"),
        *_required(_TIME, "start_time end_time made_at"),
        *_required(sa.JSON, "settings"),
        *_optional(sa.Double, "latitude longitude elevation_m"),
        sa.Index("estimates_by_time", "site", "draft", "interval_s", "start_time"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "responses",
        *_required(sa.BigInteger, "estimate_id"),
        *_required(sa.Double, "period_s"),
        *_required(sa.Text, "output grade reason remotes"),
        *_optional(sa.Text, "method"),
        *_optional(sa.Double, "x_re x_im x_err y_re y_im y_err covariance_re covariance_im"),
        *_optional(sa.Double, "rho_ohm_m rho_err_ohm_m phase_deg phase_err_deg"),
        *_required(sa.Integer, "events rejected_by_coherence rejected_by_spell"),
        *_required(sa.Integer, "rejected_by_polarisation rejected_by_distance rejected_by_stack"),
        *_optional(sa.Double, "coherence residual_power replaced_share needs_s"),
        *_optional(_TIME, "start_time end_time"),
        *_optional(sa.Double, "noise_x_re noise_x_im noise_y_re noise_y_im"),
        *_optional(sa.Double, "signal_coherence noise_coherence"),
        *_optional(sa.Boolean, "near_field"),
        *_required(sa.LargeBinary, "correlation"),
        sa.PrimaryKeyConstraint("estimate_id", "period_s", "output"),
        sa.ForeignKeyConstraint(["estimate_id"], ["estimates.id"], ondelete="CASCADE"),
    )
    op.execute(_SOUNDINGS)


def _service() -> None:
    op.create_table(
        "sites",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        *_optional(sa.BigInteger, "seen_chunk stale_from_us"),
    )
    op.create_table(
        "checkpoints",
        _serial(),
        *_required(sa.Text, "site"),
        *_required(sa.BigInteger, "time_us"),
        *_required(sa.Integer, "format"),
        *_required(sa.LargeBinary, "data"),
        sa.Index("checkpoints_by_site", "site", "time_us"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "pages",
        sa.Column("stream_id", sa.Integer, sa.ForeignKey("streams.id"), nullable=False),
        *_required(sa.Integer, "level"),
        *_required(sa.BigInteger, "page"),
        *_required(sa.LargeBinary, "data"),
        sa.PrimaryKeyConstraint("stream_id", "level", "page"),
    )
    op.create_table(
        "warnings",
        _serial(),
        *_required(sa.Text, "kind message"),
        *_optional(sa.Text, "site"),
        *_required(_TIME, "first_at last_at"),
        *_required(sa.Integer, "times"),
    )
    op.create_table(
        "memory", sa.Column("key", sa.Text, primary_key=True), *_required(sa.Text, "value")
    )
