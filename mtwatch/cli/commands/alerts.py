"""`mtwatch alerts`"""

import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mtwatch.cli.options import (
    BrokerOption,
    ConfigOption,
    DatabaseOption,
    JsonOption,
    SitesArgument,
    open_for_reading,
    open_for_writing,
    read_config,
)
from mtwatch.model.errors import ConfigError, quoted

if TYPE_CHECKING:
    from mtwatch.config import Config
    from mtwatch.db.store import Store

PANEL = "Read"
PAST_SHOWN = 30
_UNITS = {"m": "minutes", "h": "hours", "d": "days"}


def command(
    sites: SitesArgument = None,
    open_only: Annotated[
        bool, typer.Option("--open", help="Leave out those that are over.")
    ] = False,
    kind: Annotated[str | None, typer.Option(help="Only this kind.", metavar="KIND")] = None,
    silence: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Send no notice of these for 90m, 12h or 7d, say."),
    ] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="A note on the silence.")] = "",
    unsilence: Annotated[
        int | None, typer.Option(metavar="ID", min=1, max=2**31, help="End this silence.")
    ] = None,
    test: Annotated[bool, typer.Option("--test", help="Send every receiver a notice.")] = False,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List alerts, open and past; silence them; or send a test notice."""
    from mtwatch.cli.output import print_json
    from mtwatch.config.alerts import known_kind
    from mtwatch.db import notices
    from mtwatch.db.alerts import list_alerts
    from mtwatch.db.status import known_sites

    if sum((test, silence is not None, unsilence is not None)) > 1:
        raise ConfigError("give one of --test, --silence and --unsilence at a time")
    if reason and silence is None:
        raise ConfigError("--reason goes with --silence; add that")
    if test:
        return _test(read_config(config, database, broker), as_json)
    try:
        kind = kind and known_kind(kind)
    except ValueError as error:
        raise ConfigError(f"--kind: {error}") from None
    opener = open_for_reading if silence is None and unsilence is None else open_for_writing
    store, now = opener(config, database), datetime.now(UTC)
    with store.reading() as transaction:
        sites = known_sites(transaction, sites) if sites else None
    if silence is not None:
        _silence(store, sites, kind, now + _duration(silence), reason)
    if unsilence is not None:
        with store.writing() as transaction:
            if not notices.remove_silence(transaction, unsilence):
                raise ConfigError(f"--unsilence: there is no silence {unsilence}; see the list")
    with store.reading() as transaction:
        silences = notices.list_silences(transaction, now)
        found = list_alerts(transaction, sites, open_only)
    found = [alert for alert in found if kind in (None, alert["kind"])]
    for alert in found:
        alert["silenced"] = alert["resolved_at"] is None and notices.is_silenced(alert, silences)
    if as_json:
        return print_json({"alerts": found, "silences": silences})
    return _print(found, silences)


def _duration(text: str) -> timedelta:
    match = re.fullmatch(r"(\d{1,4}(?:\.\d{1,3})?) ?([mhd])", text.strip(), re.ASCII)
    if match is None or not float(match[1]):
        raise ConfigError(
            f"--silence: {quoted(text)} is not a length of time; write 90m, 12h or 7d"
        )
    return timedelta(**{_UNITS[match[2]]: float(match[1])})


def _silence(
    store: "Store", sites: list[str] | None, kind: str | None, until: datetime, reason: str
) -> None:
    from mtwatch.db import notices

    with store.writing() as transaction:
        notices.prune_silences(transaction, datetime.now(UTC))
        for site in sites or (None,):
            notices.add_silence(transaction, site, kind, until, reason)


def _test(config: "Config", as_json: bool) -> None:
    from mtwatch.cli.output import print_json, print_table
    from mtwatch.daemon.notifications import compose
    from mtwatch.daemon.notifications.receivers import DeliveryError, receivers

    errors: dict[str, str | None] = {}
    for name, send in receivers(config).items():
        try:
            send(compose.test(config.name, datetime.now(UTC)))
            errors[name] = None
        except DeliveryError as error:
            errors[name] = str(error)
    if not errors:
        raise ConfigError("there is no receiver; add one under [notices.receivers]")
    if as_json:
        print_json({"receivers": {name: {"error": error} for name, error in errors.items()}})
    else:
        rows = [(name, f"failed: {e}" if e else "delivered") for name, e in errors.items()]
        print_table(("receiver", "test notice"), rows)
    if any(errors.values()):
        raise typer.Exit(1)


def _print(found: list[dict[str, Any]], silences: list[dict[str, Any]]) -> None:
    from mtwatch.cli.output import print_table, results

    shown = found[: sum(alert["resolved_at"] is None for alert in found) + PAST_SHOWN]
    for alert in shown:
        # Not in a table, so that a line of config can be copied in one piece.
        state = alert["state"].replace("_", " ") + ", silenced" * alert["silenced"]
        end = f" to {alert['resolved_at']:%Y-%m-%d %H:%M}" if alert["resolved_at"] else ""
        style = "dim" if end else "bold red" if alert["severity"] == "critical" else "bold yellow"
        head = f"{alert['kind']} ({alert['severity']}), {state}"
        results.print(
            f"{alert['fired_at']:%Y-%m-%d %H:%M}{end}  {head}", style=style, soft_wrap=True
        )
        results.print(f"  {alert['message']}", soft_wrap=True)
    if not found:
        results.print("No alerts.")
    if len(found) > len(shown):
        results.print(f"Older ones left out: {len(found) - len(shown)}; --json has all.")
    if silences:
        rows = [
            (s["id"], s["site"] or "all", s["kind"] or "all", s["until"], s["reason"])
            for s in silences
        ]
        print_table((">silence", "site", "kind", "until", "reason"), rows)
