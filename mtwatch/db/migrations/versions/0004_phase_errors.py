"""The errors of phase apart from those of amplitude, and what was removed from a record."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("responses", sa.Column("x_phase_share", sa.Double))
    op.add_column("responses", sa.Column("y_phase_share", sa.Double))
    op.add_column("estimates", sa.Column("corrections", sa.JSON))
