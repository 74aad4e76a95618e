"""`mtwatch delete`"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    SinceOption,
    UntilOption,
    open_for_reading,
    open_for_writing,
    read_span,
)
from mtwatch.model.errors import ConfigError
from mtwatch.model.spans import ALWAYS, Span

if TYPE_CHECKING:
    from mtwatch.jobs.delete import Deletion

PANEL = "Maintain"
_NAMES = {
    "estimates": "estimates",
    "flags": "flags",
    "alerts": "alerts",
    "models": "1-D models",
    "readings": "housekeeping values",
    "masks": "masks",
    "notes": "notes",
    "quarantine": "quarantined messages",
}


def command(
    site: Annotated[str, typer.Argument(metavar="SITE")],
    since: SinceOption = None,
    until: UntilOption = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do it; else only say what would go.")] = False,
    config: ConfigOption = None,
    database: DatabaseOption = None,
) -> None:
    """Remove a span of a site's samples, or the whole site, with all that came of them."""
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress, results
    from mtwatch.jobs.delete import delete, plan_deletion

    start_logging()
    span = Span(*read_span(since, until))
    with (open_for_writing if yes else open_for_reading)(config, database) as store:
        with store.reading() as transaction:
            plan = plan_deletion(transaction, site, span)
        if span != ALWAYS and not plan.has_record:
            raise ConfigError(f"{site} has nothing {span}; `mtwatch status` shows what is stored")
        results.print("\n".join(_describe(plan, site, span)), soft_wrap=True)
        if not yes:
            raise ConfigError("nothing was deleted; add --yes to do it. It cannot be undone")
        with progress("Making the results again") as report:
            is_done = delete(store, site, span, report)
    results.print("Deleted." if is_done else "Deleted. The daemon is making the results again.")


def _describe(plan: "Deletion", site: str, span: Span) -> Iterator[str]:
    yield f"To go: {f'the whole of {site}' if span == ALWAYS else f'{site} {span}'}"
    yield f"  raw values: {plan.values:,}"
    yield from (
        f"  {word}: {plan.rows[key]:,}" for key, word in _NAMES.items() if plan.rows.get(key)
    )
    if plan.other_sites:
        yield f"The results of {', '.join(plan.other_sites)} rest on it too, and are made again."
