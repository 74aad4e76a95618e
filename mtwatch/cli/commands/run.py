"""`mtwatch run`"""

from functools import partial
from typing import Annotated

import typer

from mtwatch.cli.options import BrokerOption, ConfigOption, DatabaseOption, NameOption, read_config

PANEL = "Run"


def command(
    config: ConfigOption = None,
    database: DatabaseOption = None,
    broker: BrokerOption = None,
    name: NameOption = None,
    standby: Annotated[
        bool, typer.Option("--standby", help="If another daemon owns the sites, wait for its end.")
    ] = False,
) -> None:
    """Run the monitor: take samples from the broker, and keep the estimates up to date."""
    load = partial(read_config, config, database, broker, name)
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
