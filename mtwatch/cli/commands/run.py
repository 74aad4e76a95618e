"""`mtwatch run`"""

from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.options import BrokerOption, ConfigOption, DatabaseOption, read_config

if TYPE_CHECKING:
    from mtwatch.config import Config

PANEL = "Run"


def command(
    config: ConfigOption = None,
    database: DatabaseOption = None,
    broker: BrokerOption = None,
    name: Annotated[
        str | None, typer.Option(help="Which of several daemons this is, instead of the config's.")
    ] = None,
    standby: Annotated[
        bool, typer.Option("--standby", help="If another daemon owns the sites, wait for its end.")
    ] = False,
) -> None:
    """Run the monitor: take samples from the broker, and keep the estimates up to date."""

    def load() -> "Config":
        loaded = read_config(config, database, broker)
        return loaded if name is None else loaded.model_copy(update={"name": name})

    load()  # a wrong config is told before the slow imports

    import asyncio
    import logging
    import sys

    from mtwatch.cli.logs import start_logging
    from mtwatch.daemon.service import Service

    start_logging(logging.INFO, timed=True)
    # A thread that is back from a kernel or a socket would wait 5 ms for the interpreter.
    sys.setswitchinterval(0.0002)
    asyncio.run(Service(load, standby).run())
