"""Masks and notes, and views of the full tensor, the tipper, flags and alerts."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_TIME = sa.DateTime(timezone=True)
_ELEMENT = """
SELECT e.site, e.interval_s, e.start_time, e.end_time, r.period_s, {element} AS element,
       r.{input}_re AS {name}_re, r.{input}_im AS {name}_im, r.{input}_err AS {name}_err,
       r.grade, r.method, r.remotes, r.reason, e.id AS estimate_id
FROM estimates e JOIN responses r ON r.estimate_id = e.id
WHERE e.draft = 0 AND r.output IN ({outputs})
"""
_VIEWS = {
    "impedances": "UNION ALL".join(
        _ELEMENT.format(
            name="z", input=axis, element=f"substr(r.output, 2) || '{axis}'", outputs="'ex', 'ey'"
        )
        for axis in "xy"
    ),
    "tippers": "UNION ALL".join(
        _ELEMENT.format(name="t", input=axis, element=f"'z{axis}'", outputs="'hz'") for axis in "xy"
    ),
    "site_flags": """
SELECT site, channel, kind, start_time, end_time, replaced, basis FROM flags WHERE draft = 0
""",
    "site_alerts": """
SELECT id AS alert_id, site, kind, subject, cause, state, severity, since, fired_at, resolved_at,
       message
FROM alerts WHERE state <> 'withdrawn'
""",
}


def upgrade() -> None:
    op.create_table(
        "masks",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("since", _TIME),
        sa.Column("until", _TIME),
        sa.Column("daily", sa.Text),
        sa.Column("channels", sa.Text, nullable=False),
        sa.Column("shortest_period_s", sa.Double),
        sa.Column("longest_period_s", sa.Double),
        sa.Column("reason", sa.Text, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "notes",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("time", _TIME, nullable=False),
        sa.Column("text", sa.Text, nullable=False),
        sqlite_autoincrement=True,
    )
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
