"""`mtwatch check`"""

import typer

from mtwatch.cli.options import (
    BrokerOption,
    ConfigOption,
    DatabaseOption,
    JsonOption,
    NameOption,
    read_config,
)

PANEL = "Maintain"


def command(
    config: ConfigOption = None,
    database: DatabaseOption = None,
    broker: BrokerOption = None,
    name: NameOption = None,
    as_json: JsonOption = False,
) -> None:
    """Try the config, the broker and the database, and change nothing. Exits 1 on a fault."""
    from mtwatch.cli.output import print_json, results
    from mtwatch.daemon.checks import run_checks

    checks = run_checks(read_config(config, database, broker, name))
    if as_json:
        print_json({"checks": [check._asdict() for check in checks]})
    else:
        for part, passed, message in checks:
            results.print(f"{'ok   ' if passed else 'FAULT'} {part}: {message}", soft_wrap=True)
    if not all(check.passed for check in checks):
        raise typer.Exit(1)
