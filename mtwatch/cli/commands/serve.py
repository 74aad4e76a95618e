"""`mtwatch serve`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    open_for_reading,
    open_for_writing,
    read_config_if_any,
)

PANEL = "Read"


def command(
    config: ConfigOption = None,
    database: DatabaseOption = None,
    host: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Where to listen.", show_default="127.0.0.1"),
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="NUMBER", show_default="8765")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Holds the token, which other machines must give."),
    ] = None,
    allow_writes: Annotated[
        bool, typer.Option("--allow-writes", help="Let the page add masks, notes and silences.")
    ] = False,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate's key, if it is apart.")
    ] = None,
) -> None:
    """Serve the web page and its API from a database, with or without a daemon."""
    import logging
    import signal

    from mtwatch.cli.logs import start_logging
    from mtwatch.config.web import Web
    from mtwatch.web.server import Listener

    loaded = read_config_if_any(config, database)
    given = {"host": host, "port": port, "token_file": token_file, "tls_key_file": tls_key}
    changes: dict[str, object] = {key: value for key, value in given.items() if value is not None}
    changes |= {"token_env": None} if token_file else {}
    changes |= {"tls_cert_file": tls_cert, "tls_key_file": tls_key} if tls_cert else {}
    changes |= {"allow_writes": True} if allow_writes else {}
    web = (loaded.web if loaded else Web()).model_copy(update=changes)
    start_logging(logging.INFO, timed=True)
    with (open_for_writing if web.allow_writes else open_for_reading)(config, database) as store:
        listener = Listener(store, web, loaded.readiness if loaded else None)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: listener.stop())
        listener.run()
