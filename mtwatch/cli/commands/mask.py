"""`mtwatch mask`"""

import re
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    SinceOption,
    UntilOption,
    open_for_reading,
    open_for_writing,
)
from mtwatch.cli.spans import DailyOption, read_daily_span
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.masks import Mask, one_line
from mtwatch.model.spans import ALWAYS

PANEL = "Maintain"
_PERIODS = re.compile(r"(\d{0,9}\.?\d{1,9})\s*s?\s*[-\u2013]\s*(\d{0,9}\.?\d{1,9})\s*s?", re.ASCII)


def command(
    site: Annotated[str | None, typer.Argument(metavar="[SITE]")] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    daily: DailyOption = None,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this channel; may be repeated.")
    ] = None,
    periods: Annotated[
        str | None, typer.Option(metavar="MIN-MAX", help="Only these periods, in seconds.")
    ] = None,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why; exports repeat it.")
    ] = None,
    lift: Annotated[int | None, typer.Option(metavar="ID", help="Remove this mask.")] = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    as_json: JsonOption = False,
) -> None:
    """Leave a part of a site's record out of its estimates; or list the masks, or lift one."""
    from mtwatch.cli.output import print_json, remarks, results
    from mtwatch.db.masks import list_masks
    from mtwatch.db.status import known_sites

    span = read_daily_span(since, until, daily)
    adds = span != ALWAYS or bool(channel) or periods is not None or reason is not None
    if adds and lift is not None:
        raise ConfigError("--lift takes only a mask's number; add the new mask afterwards")
    if adds and site is None:
        raise ConfigError("name the site to mask, as in `mtwatch mask SITE --since ...`")
    new = None
    if adds and site is not None:
        new = Mask(site, span, one_line("--reason", reason), _channels(channel), _periods(periods))
    with (open_for_writing if new or lift is not None else open_for_reading)(
        config, database
    ) as store:
        if new:
            from mtwatch.jobs.masks import add_mask

            remarks.print(f"Added mask {add_mask(store, new).number}.")
        elif lift is not None:
            from mtwatch.jobs.masks import lift_mask

            remarks.print(f"Lifted mask {lift} of {lift_mask(store, lift, site)}")
        with store.reading() as transaction:
            sites = known_sites(transaction, [site] if site else None)
            masks = [mask for mask in list_masks(transaction) if mask.site in sites]
    if as_json:
        return print_json({"masks": [mask.document() for mask in masks]})
    lines = [f"{mask.number:>4}  {mask}" for mask in masks]
    return results.print("\n".join(lines) or "No masks.", soft_wrap=True)


def _channels(given: list[str] | None) -> tuple[str, ...]:
    from mtwatch.model.samples import CHANNELS

    names = [name.strip() for each in given or () for name in each.lower().split(",")]
    names = [re.sub("^b", "h", name) for name in names]
    for name in set(names) - set(CHANNELS):
        raise ConfigError(f"--channel: {quoted(name)} is not one of {', '.join(CHANNELS)}")
    return tuple(name for name in CHANNELS if name in names)


def _periods(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    match = _PERIODS.fullmatch(text.strip())
    if match is None or float(match[1]) >= float(match[2]):
        raise ConfigError(
            f"--periods: {quoted(text)} is not a band; write seconds, shortest first, as in 0.5-8"
        )
    return float(match[1]), float(match[2])
