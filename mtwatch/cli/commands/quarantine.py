"""`mtwatch quarantine`"""

import sys
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    open_for_reading,
    open_for_writing,
    read_config,
)
from mtwatch.model.errors import ConfigError

PANEL = "Maintain"
TABLE_ROWS = 50


def command(
    ids: Annotated[
        list[int] | None,
        typer.Argument(metavar="[ID]...", min=1, max=2**62, help="All messages, if none is named."),
    ] = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    retry: Annotated[
        bool, typer.Option("--retry", help="Decode them again, with the config as it is now.")
    ] = False,
    payload: Annotated[bool, typer.Option("--payload", help="Print what they held.")] = False,
    delete: Annotated[bool, typer.Option("--delete", help="Remove them for good.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the messages that were refused, with the reasons; or try them again."""
    from mtwatch.cli.output import print_json, print_table, results
    from mtwatch.db import quarantine

    if retry + payload + delete > 1:
        raise ConfigError("give only one of --retry, --payload and --delete")
    store = (open_for_writing if retry or delete else open_for_reading)(config, database)
    if retry:
        from mtwatch.jobs.ingest_messages import Intake

        passed, failed = Intake(store, read_config(config, database)).retry(ids)
        said = f"Messages now in the archive: {passed}. Still refused: {failed}."
        print_json({"archived": passed, "refused": failed}) if as_json else results.print(said)
    elif delete:
        with store.writing() as transaction:
            count = quarantine.remove(transaction, ids)
        print_json({"deleted": count}) if as_json else results.print(f"Deleted: {count}.")
    elif payload:
        if not ids:
            raise ConfigError("--payload needs the ID of a message")
        with store.reading() as transaction:
            sys.stdout.buffer.writelines(m.payload for m in quarantine.messages(transaction, ids))
    else:
        with store.reading() as transaction:
            listed = quarantine.listing(transaction, ids, None if as_json else TABLE_ROWS)
        if as_json:
            print_json({"messages": listed})
        else:
            keys = ("id", "received_at", "times", "topic", "reason")
            rows = [[message[key] for key in keys] for message in listed]
            print_table((">id", "received", ">times", "topic", "reason"), rows, "Newest last")
