"""`mtwatch note`"""

from datetime import UTC, datetime
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    open_for_reading,
    open_for_writing,
)
from mtwatch.model.errors import ConfigError
from mtwatch.model.masks import one_line

PANEL = "Maintain"


def command(
    site: Annotated[str | None, typer.Argument(metavar="[SITE]")] = None,
    text: Annotated[str | None, typer.Argument(metavar="[TEXT]")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="When it happened; UTC.", show_default="now")
    ] = None,
    remove: Annotated[int | None, typer.Option(metavar="ID", help="Remove this note.")] = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    as_json: JsonOption = False,
) -> None:
    """Attach a note to a site and a time; or list the notes, or remove one."""
    from mtwatch.cli.output import print_json, results
    from mtwatch.config.table import moment
    from mtwatch.db.masks import add_note, list_notes, remove_note
    from mtwatch.db.status import known_sites

    if text is None and at is not None:
        raise ConfigError('--at goes with a new note, as in `mtwatch note SITE "TEXT" --at ...`')
    if text is not None and remove is not None:
        raise ConfigError("--remove takes only a note's number; add the new note afterwards")
    try:
        time = datetime.now(UTC).replace(microsecond=0) if at is None else moment(at)
    except ValueError as error:
        raise ConfigError(f"--at: {error}") from None
    writes = text is not None or remove is not None
    store = (open_for_writing if writes else open_for_reading)(config, database)
    with store, (store.writing if writes else store.reading)() as transaction:
        sites = known_sites(transaction, [site] if site else None)
        if site is not None and text is not None:
            add_note(transaction, site, time, one_line("the note", text))
        if remove is not None:
            if remove not in (note.number for note in list_notes(transaction, sites)):
                raise ConfigError(f"there is no note {remove}; `mtwatch note` lists them")
            remove_note(transaction, remove)
        notes = list_notes(transaction, sites)
    if as_json:
        return print_json({"notes": [note.document() for note in notes]})
    lines = [f"{note.number:>4}  {note.site} {note}" for note in notes]
    return results.print("\n".join(lines) or "No notes.", soft_wrap=True)
