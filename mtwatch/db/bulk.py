"""Writes of many rows, where SQLAlchemy's work on each would cost more than the database's.

Values must be of Python's own types. They are bound as parameters, as ever.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sqlalchemy import Table

from mtwatch.db.store import Transaction

Columns = Mapping[str, Sequence[Any]]
Rows = Sequence[Mapping[str, Any]]  # all with the same keys


def insert_columns(transaction: Transaction, table: Table, columns: Columns) -> None:
    quote, mark = _syntax(transaction)
    names, marks = ", ".join(map(quote, columns)), ", ".join([mark] * len(columns))
    _execute(transaction, f"INSERT INTO {table.name} ({names}) VALUES ({marks})", table, columns)


def insert_rows(transaction: Transaction, table: Table, rows: Rows) -> None:
    insert_columns(transaction, table, {key: [row[key] for row in rows] for key in _keys(rows)})


def update_rows(transaction: Transaction, table: Table, rows: Rows) -> None:
    """Each row is found by its `id`."""
    quote, mark = _syntax(transaction)
    changed = [key for key in _keys(rows) if key != "id"]
    settings = ", ".join(f"{quote(key)} = {mark}" for key in changed)
    columns = {key: [row[key] for row in rows] for key in (*changed, "id")}
    _execute(transaction, f"UPDATE {table.name} SET {settings} WHERE id = {mark}", table, columns)


def _keys(rows: Rows) -> list[str]:
    return list(rows[0]) if rows else []


def _syntax(transaction: Transaction) -> tuple[Callable[[str], str], str]:
    dialect = transaction.dialect
    return dialect.identifier_preparer.quote, "?" if dialect.positional else "%s"


def _execute(transaction: Transaction, statement: str, table: Table, columns: Columns) -> None:
    dialect, converted = transaction.dialect, []
    for name, values in columns.items():
        convert = table.c[name].type.dialect_impl(dialect).bind_processor(dialect)
        converted.append(values if convert is None else list(map(convert, values)))
    if rows := list(zip(*converted, strict=True)):
        transaction.exec_driver_sql(statement, rows)
