"""Every site at a glance, whichever daemon serves it."""

import time
from collections import Counter
from datetime import UTC, datetime
from typing import Any, NamedTuple

from mtwatch.config import Config
from mtwatch.config.web import Readiness
from mtwatch.db import key_values, notices, overview
from mtwatch.db.alerts import list_alerts
from mtwatch.db.archive import Holding, holdings
from mtwatch.db.housekeeping import newest_readings
from mtwatch.db.site_checks import stored_checks
from mtwatch.db.status import HEARTBEAT_OVERDUE, RECENT, newest_estimates, unheard_sites
from mtwatch.db.store import Transaction
from mtwatch.db.warnings import recent_warnings
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import to_datetime
from mtwatch.web.readiness import longest_good_period_s, readiness

MOST_WARNINGS = 20
KEEP_FIGURES_S = 90.0

Document = dict[str, Any]


def array(transaction: Transaction, rows: list[Document], target: Readiness) -> Document:
    now, seen = datetime.now(UTC), key_values.heartbeats(transaction)
    served = Counter(row["daemon"] for row in rows if row["daemon"] is not None)
    return {
        "now": now,
        "target": target.model_dump(),
        # The checks and their reasons would make up most of a large array's document.
        "sites": [row | {"installation": {"state": row["installation"]["state"]}} for row in rows],
        "daemons": [
            {"name": name, "seen_at": seen.get(name), "running": _runs(seen.get(name)), "sites": n}
            for name, n in sorted(served.items())
        ],
        **with_silences(transaction, list_alerts(transaction, open_only=True)),
        "warnings": recent_warnings(transaction, now - RECENT)[-MOST_WARNINGS:],
        "mode_arrays": overview.mode_arrays(transaction),
    }


def with_silences(transaction: Transaction, alerts: list[Document], site: str = "") -> Document:
    """The alerts, each with whether it is silenced, and the silences of this site or of all."""
    silences = notices.list_silences(transaction, datetime.now(UTC))
    for alert in alerts:
        alert["silenced"] = alert["resolved_at"] is None and notices.is_silenced(alert, silences)
    own = [each for each in silences if not site or each["site"] in (None, site)]
    return {"alerts": alerts, "silences": own}


class _Figures(NamedTuple):
    estimate_id: int | None
    made_at_s: float
    of_row: Document
    bands: list[Document]


class Sites:
    """The rows of one config. A site's costly figures are made anew with each best estimate."""

    def __init__(self, config: Config, target: Readiness) -> None:
        self.config, self.target = config, target
        self._figures: dict[str, _Figures] = {}

    def rows(self, transaction: Transaction, names: list[str]) -> list[Document]:
        held: dict[str, list[Holding]] = {name: [] for name in names}
        for holding in holdings(transaction, names).values():
            held[holding.stream.site].append(holding)
        alerts: dict[str | None, list[Document]] = {}
        for alert in list_alerts(transaction, names, open_only=True):
            alerts.setdefault(alert["site"], []).append(alert)
        unheard = unheard_sites(self.config, alerts.get(None, []))
        behind_s = key_values.backlogs_s(transaction)
        newest, seen = newest_estimates(transaction, names), key_values.heartbeats(transaction)
        # Where none is named, one daemon has them all: the last to run. With files there is none.
        usual = "main" if self.config.is_shared else max(seen, key=seen.__getitem__, default=None)
        checks, readings = (
            stored_checks(transaction, self.config, names),
            newest_readings(transaction, names),
        )
        rows = []
        for name in names:
            site, own = self.config.sites[name], alerts.get(name, [])
            daemon = (site.daemon or usual) if seen else None
            is_attended = daemon is None or _runs(seen.get(daemon))
            # Bursts come only now and then, so the figures are those of the continuous rate.
            main = min(held[name], key=lambda h: h.stream.rate_hz != site.sample_rate, default=None)
            key, estimated_to = newest.get(name, (None, None))
            checked = checks[name].health(own)
            checked = "unknown" if checked == "ok" and name in unheard else checked
            rows.append(
                {
                    "site": name,
                    "daemon": daemon,
                    "health": _health(is_attended, main is not None, own, checked),
                    **checks[name].document(),
                    "readings": readings[name],
                    "catching_up_s": behind_s.get(name),
                    "open_alerts": sorted(alert["kind"] for alert in own),
                    "latitude": site.latitude,
                    "longitude": site.longitude,
                    "samples": sum(holding.value_count for holding in held[name]),
                    **_recording(main, is_live=daemon is not None),
                    "estimated_to": estimated_to,
                    **self._current(transaction, name, main, key).of_row,
                }
            )
        return rows

    def bands(self, name: str) -> list[Document]:
        """The periods behind the readiness in the site's last row."""
        return self._figures[name].bands

    def _current(
        self, transaction: Transaction, name: str, holding: Holding | None, key: int | None
    ) -> _Figures:
        kept, now_s = self._figures.get(name), time.monotonic()
        if kept and key and kept.estimate_id == key and now_s - kept.made_at_s < KEEP_FIGURES_S:
            return kept
        activity = holding and overview.recent_activity(transaction, holding)
        known = overview.precisions(transaction, key) if key else []
        outlook = readiness(known, self.target)
        bands = outlook.pop("bands")
        of_row = {
            "availability": activity and activity.availability,
            "spikes_per_hour": activity and activity.spikes_per_hour,
            "longest_good_period": longest_good_period_s(known),
            "readiness": outlook,
        }
        made = self._figures[name] = _Figures(key, now_s, of_row, bands)
        return made


def channels_of(holding: Holding) -> list[str]:
    return [name for row, name in enumerate(CHANNELS) if holding.channels >> row & 1]


def _health(is_attended: bool, has_samples: bool, alerts: list[Document], otherwise: str) -> str:
    if not is_attended:
        return "unattended"
    if not has_samples:
        return "no_data"
    if any(alert["severity"] == "critical" for alert in alerts):
        return "critical"
    return "warning" if alerts else otherwise


def _runs(seen_at: datetime | None) -> bool:
    return seen_at is not None and datetime.now(UTC) - seen_at <= HEARTBEAT_OVERDUE


def _recording(holding: Holding | None, is_live: bool) -> Document:
    if holding is None:
        return {"channels": [], **dict.fromkeys(("start", "end", "received_at", "latency_s"))}
    end = to_datetime(holding.end_s)
    return {
        "channels": channels_of(holding),
        "start": to_datetime(holding.start_s),
        "end": end,
        "received_at": holding.received_at,
        "latency_s": (holding.received_at - end).total_seconds() if is_live else None,
    }
