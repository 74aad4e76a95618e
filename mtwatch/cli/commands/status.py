"""`mtwatch status`"""

from datetime import UTC, datetime
from typing import Any

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    SitesArgument,
    open_for_reading,
)
from mtwatch.model.errors import MtwatchError
from mtwatch.model.timebase import describe_duration

PANEL = "Read"
UNKNOWN = 3
MOST_IN_DETAIL = 12  # sites
_STATES = {"passed": "passed", "failed": "FAILED", "unknown": "not yet known", "skipped": "skipped"}


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the health and installation of each site, the open alerts, and the last day's warnings.

    Exits as a Nagios plug-in does: 0 ok, 1 warning, 2 critical, 3 unknown. With --json it exits
    0 whenever it has a report.
    """
    from mtwatch.cli.output import print_json
    from mtwatch.db.status import HEALTHS, status

    try:
        with open_for_reading(config, database).reading() as transaction:
            report = status(transaction, sites)
    except (MtwatchError, OSError) as error:
        if as_json:
            raise
        print(f"MTWATCH UNKNOWN - {error}".replace("|", "/"))
        raise typer.Exit(UNKNOWN) from None
    if as_json:
        return print_json(report)
    print(_summary(report))
    _print(report)
    raise typer.Exit(HEALTHS.index(report["health"]))


def _summary(report: dict[str, Any]) -> str:
    """The one line that Nagios shows, with its performance data after the bar."""
    alerts = [alert for alert in report["alerts"] if not alert["silenced"]]
    alerts.sort(key=lambda alert: alert["severity"] != "critical")
    daemons = report["daemons"].items()
    troubles = [
        f"daemon {name} is not running, or cannot write"
        for name, each in daemons
        if each["overdue"]
    ]
    named = (f"{a['kind']} at {a['site']}" if a["site"] else a["kind"] for a in alerts)
    troubles += dict.fromkeys(named)
    troubles += (f"notices to {n['receiver']} wait" for n in report["notices"] if n["overdue"])
    sites = report["sites"].items()
    troubles += (f"{name} has sent no samples" for name, site in sites if _has_never_sent(site))
    for state, words in (("failed", "fails"), ("unknown", "has yet to pass")):
        troubles += (
            f"{name} {words} the installation check"
            for name, site in sites
            if site["installation"]["state"] == state
            and site["received_at"] is not None
            and site["health"] != "ok"
            and not site["open_alerts"]
        )
    if behind_s := [site["catching_up_s"] for _, site in sites if site["catching_up_s"]]:
        troubles.insert(0, f"catching up, {describe_duration(max(behind_s))} behind")
    if len(troubles) > 5:
        troubles[5:] = [f"{len(troubles) - 5} more"]
    counts = f"sites={len(report['sites'])} open_alerts={len(report['alerts'])}"
    text = ", ".join(troubles) or "nothing needs attention"
    return f"MTWATCH {report['health'].upper()} - {text} | {counts}"


def _has_never_sent(site: dict[str, Any]) -> bool:
    return bool(site["unknown_because"]) and site["received_at"] is None


def _print(report: dict[str, Any]) -> None:
    from mtwatch.cli.output import print_table, results

    _print_installations(report["sites"])
    headings = ("site", "health", ">values", "newest sample", ">received", ">spikes", ">steps")
    rows = [
        (
            site,
            health["health"],
            f"{health['samples']:,}",
            health["end"],
            _ago(health["received_at"]),
            *health["flags_in_last_day"].values(),
            health["quarantined"],
            health["longest_good_period"] and f"{health['longest_good_period']:.4g} s",
        )
        for site, health in report["sites"].items()
    ]
    print_table((*headings, ">gaps", ">refused", ">good to"), rows)
    results.print("Flags are those of each site's last day.")
    for site, health in report["sites"].items():
        if readings := health["readings"]:
            values = ", ".join(f"{name} {each['value']:.4g}" for name, each in readings.items())
            newest = max(each["time"] for each in readings.values())
            results.print(f"{site}: {values}, at {newest:%Y-%m-%d %H:%M} UTC.", soft_wrap=True)
    if len(report["sites"]) <= MOST_IN_DETAIL:
        for site, health in report["sites"].items():
            results.print(f"{site}: {_sensitivity(health['smallest_changes'])}.", soft_wrap=True)
    for name, daemon in report["daemons"].items():
        results.print(f"Daemon {name} was running {_ago(daemon['seen_at'])}.")
    for site, health in report["sites"].items():
        if behind_s := health["catching_up_s"]:
            age = describe_duration(behind_s)
            results.print(f"{site} is catching up: the samples being stored are {age} old.")
    for alert in report["alerts"]:
        state = "silenced" if alert["silenced"] else alert["severity"]
        results.print(f"{alert['kind']} ({state}) - {alert['message']}", soft_wrap=True)
    for each in report["silences"]:
        what = f"{each['kind'] or 'every alert'} at {each['site'] or 'every site'}"
        note = f": {each['reason']}" if each["reason"] else ""
        until = f"{each['until']:%Y-%m-%d %H:%M} UTC"
        results.print(f"Silence {each['id']}, of {what} until {until}{note}", soft_wrap=True)
    for each in report["notices"]:
        why = f": {each['error']}" if each["error"] else ""
        results.print(
            f"Notices wait for {each['receiver']} ({each['waiting']}){why}.", soft_wrap=True
        )
    if report["quarantined"]:
        results.print(f"Messages refused: {report['quarantined']}; see `mtwatch quarantine`.")
    if report["warnings"]:
        keys = ("last_at", "kind", "site", "times", "message")
        warnings = [[warning[key] for key in keys] for warning in report["warnings"][-20:]]
        print_table(("time", "warning", "site", ">times", "message"), warnings)


def _print_installations(sites: dict[str, Any]) -> None:
    """Every check of a site that is asked for alone; otherwise those that have not passed."""
    from mtwatch.cli.output import results

    recording = [(name, site) for name, site in sites.items() if site["received_at"]]
    shown = [
        (name, site["installation"])
        for name, site in recording
        if len(sites) == 1 or site["installation"]["state"] in ("failed", "unknown")
    ]
    for name, found in shown[:MOST_IN_DETAIL]:
        results.print(f"Installation of {name}: {_STATES[found['state']]}")
        for each in found["checks"]:
            if len(sites) == 1 or each["state"] in ("failed", "unknown"):
                check, state = each["check"].replace("_", " "), _STATES[each["state"]]
                results.print(f"  {check}: {state} - {each['reason']}", soft_wrap=True)
    if len(shown) > MOST_IN_DETAIL:
        results.print(f"And {len(shown) - MOST_IN_DETAIL} more; name a site to see its checks.")
    passed = sum(site["installation"]["state"] == "passed" for _, site in recording)
    if len(sites) > 1 and passed:
        results.print(f"The installation check has passed at {passed} of {len(sites)} sites.")


def _sensitivity(changes: list[dict[str, float]]) -> str:
    if not changes:
        return "no change of resistivity could be seen yet"
    each = (f"{c['percent']:g} % within {describe_duration(c['within_s'])}" for c in changes)
    return f"a change of resistivity would be seen from {', or '.join(each)}"


def _ago(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    return f"{describe_duration(max((datetime.now(UTC) - moment).total_seconds(), 0))} ago"
