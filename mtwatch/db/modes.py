"""The latest modes of each array."""

from collections.abc import Sequence

from sqlalchemy import JSON, Column, Integer, Table, Text, delete, insert

from mtwatch.db.schema import Utc, metadata
from mtwatch.db.store import Transaction
from mtwatch.estimation.modes.results import ArrayModes

modes = Table(
    "modes",
    metadata,
    Column("daemon", Text, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("sites", Text, nullable=False),
    Column("start_time", Utc, nullable=False),
    Column("end_time", Utc, nullable=False),
    Column("bands", JSON, nullable=False),
)


def replace_modes(transaction: Transaction, daemon: str, arrays: Sequence[ArrayModes]) -> None:
    transaction.execute(delete(modes).where(modes.c.daemon == daemon))
    for number, array in enumerate(arrays):
        row = {
            "daemon": daemon,
            "number": number,
            "sites": ",".join(array.sites),
            "start_time": array.start,
            "end_time": array.end,
            "bands": [band.document() for band in array.bands],
        }
        transaction.execute(insert(modes), row)
