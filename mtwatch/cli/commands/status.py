"""`mtwatch status`"""

from datetime import UTC, datetime
from typing import Any

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    SitesArgument,
    open_for_reading,
)
from mtwatch.timebase import describe_duration

PANEL = "Read"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the health of each site, and the last day's warnings."""
    from mtwatch.cli.output import print_json
    from mtwatch.db.status import status

    with open_for_reading(config, database).reading() as transaction:
        report = status(transaction, sites)
    if as_json:
        print_json(report)
    else:
        _print(report)


def _print(report: dict[str, Any]) -> None:
    from mtwatch.cli.output import print_table, results

    headings = ("site", ">values", "newest sample", ">received", ">spikes", ">steps", ">gaps")
    rows = [
        (
            site,
            f"{health['samples']:,}",
            health["end"],
            _ago(health["received_at"]),
            *health["flags_in_last_day"].values(),
            health["quarantined"],
            health["longest_good_period"] and f"{health['longest_good_period']:.4g} s",
        )
        for site, health in report["sites"].items()
    ]
    print_table((*headings, ">refused", ">good to"), rows)
    results.print("Flags are those of each site's last day.")
    for name, daemon in report["daemons"].items():
        results.print(f"Daemon {name} was running {_ago(daemon['seen_at'])}.")
    if report["quarantined"]:
        results.print(f"{report['quarantined']} messages were refused; see `mtwatch quarantine`.")
    if report["warnings"]:
        keys = ("last_at", "kind", "site", "times", "message")
        warnings = [[warning[key] for key in keys] for warning in report["warnings"][-20:]]
        print_table(("time", "warning", "site", ">times", "message"), warnings)


def _ago(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    return f"{describe_duration(max((datetime.now(UTC) - moment).total_seconds(), 0))} ago"
