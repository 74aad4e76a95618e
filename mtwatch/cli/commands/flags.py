"""`mtwatch flags`"""

from enum import StrEnum
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    SinceOption,
    SitesArgument,
    UntilOption,
    open_for_reading,
    read_span,
)

PANEL = "Read"
TABLE_ROWS = 50


class Kind(StrEnum):
    SPIKE = "spike"
    STEP = "step"
    GAP = "gap"
    TRAIN = "train"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    kind: Annotated[Kind | None, typer.Option(help="Only flags of this kind.")] = None,
    limit: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**9, help="Only the newest so many.", show_default="50; all with --json"
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the spikes, steps, gaps and trains of pulses."""
    from mtwatch.cli.output import print_json, print_table, results
    from mtwatch.db.flags import list_flags
    from mtwatch.db.status import known_sites

    span, newest = read_span(since, until), limit or (None if as_json else TABLE_ROWS)
    with open_for_reading(config, database).reading() as transaction:
        names = known_sites(transaction, sites)
        flags = list(list_flags(transaction, names, *span, kind and kind.value, newest))
    if as_json:
        print_json({"flags": flags})
        return
    rows = [
        (
            *(flag[key] for key in ("site", "channel", "kind", "start")),
            f"{(flag['end'] - flag['start']).total_seconds():.6g} s",
            "yes" if flag["replaced"] else "no",
            flag["basis"],
        )
        for flag in flags
    ]
    print_table(("site", "channel", "kind", "start", ">length", "replaced", "basis"), rows)
    if len(flags) == newest:
        results.print(f"These are the newest {newest}; --limit gives more.")
