"""Array modes and 1-D models."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "modes",
        sa.Column("daemon", sa.Text, primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("sites", sa.Text, nullable=False),
        sa.Column("start_time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("end_time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("bands", sa.JSON, nullable=False),
    )
    op.create_table(
        "models",
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("interval_s", sa.Integer, primary_key=True),
        sa.Column("estimate_id", sa.BigInteger, primary_key=True),
        sa.Column("start_time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("end_time", sa.DateTime(timezone=True), nullable=False),
        sa.Column("settings", sa.Text, nullable=False),
        sa.Column("model", sa.JSON, nullable=False),
    )
