"""Every site at a glance, whichever daemon serves it."""

from collections import Counter
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Any

from mtwatch.config import Config
from mtwatch.config.web import Readiness
from mtwatch.daemon.web.readiness import longest_good_period_s, readiness
from mtwatch.db import memory, overview
from mtwatch.db.alerts import list_alerts
from mtwatch.db.archive import Holding, holdings
from mtwatch.db.status import RECENT
from mtwatch.db.store import Transaction
from mtwatch.db.warnings import recent_warnings
from mtwatch.samples import CHANNELS
from mtwatch.timebase import to_datetime

RUNNING_WITHIN = timedelta(minutes=2)  # four heartbeats
MOST_WARNINGS = 20

Document = dict[str, Any]


def array(transaction: Transaction, config: Config | None, target: Readiness) -> Document:
    now, alerts = datetime.now(UTC), list_alerts(transaction, open_only=True)
    rows = site_rows(transaction, config, config.sites, target) if config else []
    for row in rows:
        del row["readiness"]["bands"]
    seen, served = memory.heartbeats(transaction), Counter(row["daemon"] for row in rows)
    daemons = [
        {"name": name, "seen_at": seen.get(name), "running": _runs(seen.get(name)), "sites": count}
        for name, count in served.items()
        if name is not None
    ]
    return {
        "now": now,
        "target": target.model_dump(),
        "sites": rows,
        "daemons": sorted(daemons, key=lambda daemon: str(daemon["name"])),
        "alerts": alerts,
        "warnings": recent_warnings(transaction, now - RECENT)[-MOST_WARNINGS:],
        "mode_arrays": overview.mode_arrays(transaction),
    }


def site_rows(
    transaction: Transaction, config: Config, names: Collection[str], target: Readiness
) -> list[Document]:
    held: dict[str, list[Holding]] = {name: [] for name in names}
    for holding in holdings(transaction, list(names)).values():
        held[holding.stream.site].append(holding)
    alerts: dict[str | None, list[Document]] = {}
    for alert in list_alerts(transaction, list(names), open_only=True):
        alerts.setdefault(alert["site"], []).append(alert)
    newest = overview.newest_estimates(transaction, list(names))
    precisions = overview.precisions(transaction, [key for key, _ in newest.values()])
    seen, rows = memory.heartbeats(transaction), []
    # Where none is named, one daemon has them all: the last to run. With files there is none.
    usual = "main" if config.is_shared else max(seen, key=lambda name: seen[name], default=None)
    for name in sorted(names):
        site, (key, estimated_to) = config.sites[name], newest.get(name, (0, None))
        daemon, known = (site.daemon or usual) if seen else None, precisions.get(key, [])
        is_attended = daemon is None or _runs(seen.get(daemon))
        # Bursts come only now and then, so health is that of the continuous rate.
        main = min(held[name], key=lambda h: h.stream.rate_hz != site.sample_rate, default=None)
        rows.append(
            {
                "site": name,
                "daemon": daemon,
                "health": _health(is_attended, bool(held[name]), alerts.get(name, [])),
                "open_alerts": sorted(alert["kind"] for alert in alerts.get(name, [])),
                "latitude": site.latitude,
                "longitude": site.longitude,
                "samples": sum(holding.value_count for holding in held[name]),
                **_recording(transaction, main, is_live=daemon is not None),
                "estimated_to": estimated_to,
                "longest_good_period": longest_good_period_s(known),
                "readiness": readiness(known, target, config.estimate.buffer_windows),
            }
        )
    return rows


def channels_of(holding: Holding) -> list[str]:
    return [name for row, name in enumerate(CHANNELS) if holding.channels >> row & 1]


def _health(is_attended: bool, has_samples: bool, alerts: list[Document]) -> str:
    if not is_attended:
        return "unattended"
    if not has_samples:
        return "no_data"
    if any(alert["severity"] == "critical" for alert in alerts):
        return "critical"
    return "warning" if alerts else "ok"


def _runs(seen_at: datetime | None) -> bool:
    return seen_at is not None and datetime.now(UTC) - seen_at < RUNNING_WITHIN


def _recording(transaction: Transaction, holding: Holding | None, is_live: bool) -> Document:
    if holding is None:
        keys = "start", "end", "received_at", "latency_s", "availability", "spikes_per_hour"
        return {"channels": [], **dict.fromkeys(keys)}
    end, activity = to_datetime(holding.end_s), overview.recent_activity(transaction, holding)
    return {
        "channels": channels_of(holding),
        "start": to_datetime(holding.start_s),
        "end": end,
        "received_at": holding.received_at,
        "latency_s": (holding.received_at - end).total_seconds() if is_live else None,
        "availability": activity and activity.availability,
        "spikes_per_hour": activity and activity.spikes_per_hour,
    }
