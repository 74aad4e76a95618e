"""The health of each site, from the database alone."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import func, select

from mtwatch.config import Config
from mtwatch.db import key_values, notices, quarantine
from mtwatch.db.alerts import daemon_of, list_alerts
from mtwatch.db.archive import Holding, holdings
from mtwatch.db.flags import count_flags
from mtwatch.db.housekeeping import newest_readings
from mtwatch.db.schema import PUBLISHED, estimates, responses, sites
from mtwatch.db.site_checks import stored_checks
from mtwatch.db.store import Transaction
from mtwatch.db.warnings import recent_warnings
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.timebase import to_datetime

RECENT = timedelta(days=1)
HEALTHS = ("ok", "warning", "critical", "unknown")  # in the order of Nagios's exit codes
_WORST_LAST = ("ok", "unknown", "warning", "critical")
_STOPS_INTAKE = ("broker_down", "database_down")
UNCHECKED = "its installation has not been checked in full"
HEARTBEAT_OVERDUE = timedelta(minutes=3)
NOTICES_OVERDUE = timedelta(minutes=15)


def known_sites(transaction: Transaction, wanted: list[str] | None = None) -> list[str]:
    """All that any config has named; or `wanted`, once it is sure that they are among them."""
    known = sorted(transaction.scalars(select(sites.c.name)))
    for site in wanted or ():
        if site not in known:
            raise ConfigError(f"{quoted(site)} is not a site; there are {', '.join(known[:20])}")
    return list(dict.fromkeys(wanted)) if wanted else known


def status(transaction: Transaction, wanted: list[str] | None = None) -> dict[str, Any]:
    held: dict[str, list[Holding]] = {}
    for holding in holdings(transaction).values():
        held.setdefault(holding.stream.site, []).append(holding)
    names = known_sites(transaction, wanted)
    refused, best = quarantine.counts(transaction), _best_estimates(transaction, names)
    stale = set(transaction.scalars(select(sites.c.name).where(sites.c.stale_from_us.is_not(None))))
    now = datetime.now(UTC)
    silences, alerts = (
        notices.list_silences(transaction, now),
        list_alerts(transaction, wanted, True),
    )
    by_site: dict[str | None, list[dict[str, Any]]] = {}
    for alert in alerts:
        alert["silenced"] = notices.is_silenced(alert, silences)
        by_site.setdefault(alert["site"], []).append(alert)
    config = None
    with suppress(ConfigError):
        config = key_values.stored_config(transaction)
    checks, readings = (
        stored_checks(transaction, config, names),
        newest_readings(transaction, names),
    )
    unknown = {site: UNCHECKED for site, each in checks.items() if each.named("unknown")}
    unknown |= _unknown(config, held, alerts) if config else {}
    behind_s = key_values.backlogs_s(transaction)
    finished = _finished(transaction, now)
    report = {
        site: {
            "health": _worst(
                _severities(by_site.get(site, []))
                + [checks[site].health(by_site.get(site, []))]
                + ["unknown"] * (site in unknown)
            ),
            **checks[site].document(),
            "readings": readings[site],
            "unknown_because": unknown.get(site),
            "catching_up_s": behind_s.get(site),
            "open_alerts": len(by_site.get(site, [])),
            **_archive(transaction, site, held.get(site, [])),
            "quarantined": refused.get(site, 0),
            **best.get(site, {"estimated_to": None, "longest_good_period": None}),
            "reworking": site in stale,
            "finished": site in finished,
        }
        for site in names
    }
    daemons, waiting = (
        _daemons(transaction, sorted(report.keys() - finished), now),
        notices.backlog(transaction),
    )
    for each in waiting:
        each["overdue"] = now - each["since"] > NOTICES_OVERDUE
    troubles = _severities(alerts) + ["warning" for each in waiting if each["overdue"]]
    troubles += [site["health"] for site in report.values()]
    troubles += ["critical" for daemon in daemons.values() if daemon["overdue"]]
    return {
        "health": _worst(troubles),
        "sites": report,
        "alerts": alerts,
        "silences": [each for each in silences if each["site"] in (None, *names)],
        "notices": waiting,
        "daemons": daemons,
        "quarantined": sum(refused.values()),
        "warnings": recent_warnings(transaction, now - RECENT),
    }


def unheard_sites(config: Config, open_alerts: list[dict[str, Any]]) -> set[str]:
    """Those whose daemon is without its broker or its database."""
    daemons = {alert["subject"] for alert in open_alerts if alert["kind"] in _STOPS_INTAKE}
    if not config.is_shared:
        return set(config.sites if daemons else ())
    return {site for site in config.sites if daemon_of(config, site) in daemons}


def _unknown(
    config: Config, with_samples: Collection[str], open_alerts: list[dict[str, Any]]
) -> dict[str, str]:
    """Why each of these sites cannot be called ok."""
    unheard = dict.fromkeys(unheard_sites(config, open_alerts), "its samples cannot come in")
    return unheard | {
        s: "it has sent no samples yet" for s in config.sites if s not in with_samples
    }


def _finished(transaction: Transaction, now: datetime) -> set[str]:
    with suppress(ConfigError):
        config = key_values.stored_config(transaction)
        return {name for name, site in config.sites.items() if site.is_finished(now)}
    return set()


def _severities(alerts: list[dict[str, Any]]) -> list[str]:
    return [alert["severity"] for alert in alerts if not alert["silenced"]]


def _worst(healths: list[str]) -> str:
    return max(healths, key=_WORST_LAST.index, default="ok")


def _daemons(
    transaction: Transaction, sites: list[str], now: datetime
) -> dict[str, dict[str, Any]]:
    """One that has stopped raises no alert, so it is `overdue` if these sites still need it."""
    seen = key_values.heartbeats(transaction)
    if not seen:
        return {}
    needed = {max(seen, key=seen.__getitem__)} if sites else set()
    with suppress(ConfigError):
        if (config := key_values.stored_config(transaction)).is_shared:
            needed = {daemon_of(config, site) for site in sites if site in config.sites}
    return {
        name: {"seen_at": at, "overdue": name in needed and now - at > HEARTBEAT_OVERDUE}
        for name, at in seen.items()
    }


def _archive(transaction: Transaction, site: str, held: list[Holding]) -> dict[str, Any]:
    end = max((to_datetime(holding.end_s) for holding in held), default=None)
    flags = count_flags(transaction, site, end - RECENT) if end else {}
    return {
        "samples": sum(holding.value_count for holding in held),
        "bytes": sum(holding.byte_count for holding in held),
        "start": min((to_datetime(h.first / h.stream.rate_hz) for h in held), default=None),
        "end": end,
        "received_at": max((holding.received_at for holding in held), default=None),
        "flags_in_last_day": {kind: flags.get(kind, 0) for kind in ("spike", "step", "gap")},
    }


def newest_estimates(
    transaction: Transaction, wanted: Collection[str]
) -> dict[str, tuple[int, datetime]]:
    """The id and the end of the best estimate of each site that has one."""
    best = estimates.alias()
    own = best.c.site == sites.c.name, best.c.draft == PUBLISHED, best.c.interval_s == 0
    newest = select(select(func.max(best.c.id)).where(*own).scalar_subquery()).select_from(sites)
    c = estimates.c
    query = select(c.site, c.id, c.end_time).where(c.id.in_(newest.where(sites.c.name.in_(wanted))))
    return {site: (key, end) for site, key, end in transaction.execute(query)}


def _best_estimates(transaction: Transaction, names: list[str]) -> dict[str, dict[str, Any]]:
    r, newest = responses.c, newest_estimates(transaction, names)
    rows = select(r.estimate_id, r.period_s, r.output, r.grade).where(
        r.estimate_id.in_([key for key, _ in newest.values()]), r.output.in_(("ex", "ey", "hz"))
    )
    grades: dict[int, dict[float, dict[str, str]]] = {}
    for estimate_id, period_s, output, grade in transaction.execute(rows):
        grades.setdefault(estimate_id, {}).setdefault(period_s, {})[output] = grade
    return {
        site: {
            "estimated_to": end,
            "longest_good_period": max(
                (
                    period_s
                    for period_s, row in grades.get(estimate_id, {}).items()
                    if _is_good(row)
                ),
                default=None,
            ),
        }
        for site, (estimate_id, end) in newest.items()
    }


def _is_good(grades: dict[str, str]) -> bool:
    """Both rows of Z, or the tipper at a site with no electric channels."""
    electric = [grade for output, grade in grades.items() if output != "hz"]
    return set(electric or grades.values()) == {"good"}
