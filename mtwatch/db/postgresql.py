"""Connections to PostgreSQL, in any encoding, and directly or through a connection pooler."""

import codecs
import json
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.pool import ConnectionPoolEntry

# Either end of a direct connection finds within 20 s that the other's machine has died.
CONNECT_OPTIONS = {
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 20_000,
    "client_encoding": "UTF8",  # with SQL_ASCII, psycopg would give bytes in place of text
}
_DIRECT_SESSION = (
    "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 3; SET tcp_keepalives_count = 3; "
    "SET tcp_user_timeout = 20000; SET synchronous_commit = on"
)


def set_up(connection: Any, entry: ConnectionPoolEntry) -> None:
    # A pooler gives its clients a process id of its own invention, for their cancel requests.
    (process_id,) = connection.execute("SELECT pg_backend_pid()").fetchone()
    entry.info["is_pooled"] = process_id != connection.info.backend_pid
    if entry.info["is_pooled"]:
        connection.prepare_threshold = None  # the next transaction may be in another session
    else:
        connection.execute(_DIRECT_SESSION)
    # PgBouncer carries the zone and the encoding over to each session that it lends.
    connection.execute("SET timezone = 'UTC'")
    if connection.info.parameter_status("server_encoding") not in ("UTF8", "SQL_ASCII"):
        _escape_foreign_characters(connection)
    connection.commit()


def is_pooled(connection: Connection) -> bool:
    """If so, nothing may rest on the server's session beyond one transaction."""
    return bool(connection.info.get("is_pooled"))


def begin_writing(connection: Connection) -> None:
    if is_pooled(connection):
        connection.exec_driver_sql("SET LOCAL synchronous_commit = on")


def _escape_foreign_characters(connection: Any) -> None:
    """Else one topic that LATIN1 cannot spell, say, would fail its transaction for ever."""
    from psycopg.types.string import StrDumperUnknown

    connection.execute(
        "SELECT set_config('client_encoding', current_setting('server_encoding'), false)"
    )
    encoding = connection.info.encoding

    class Escaping(StrDumperUnknown):
        def dump(self, obj: str) -> Any:
            return super().dump(obj.encode(encoding, "mtwatch.json").decode(encoding))

    connection.adapters.register_dumper(str, Escaping)


def _as_json_escapes(error: UnicodeError) -> tuple[str, int]:
    """So that text which holds JSON, as the stored config does, keeps its meaning."""
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


codecs.register_error("mtwatch.json", _as_json_escapes)
