"""The array's figures for Prometheus."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mtwatch.web.array import Document

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_OF_SITE = {
    "healthy": ("site_healthy", "1 if checked and sound, with no open alert or stopped daemon"),
    "samples": ("site_stored_values", "Values in the archive"),
    "end": ("site_newest_sample_timestamp_seconds", "End of the newest sample"),
    "received_at": ("site_received_timestamp_seconds", "When samples were last stored"),
    "latency_s": ("site_latency_seconds", "Age of the newest sample when it was stored"),
    "availability": ("site_availability_ratio", "Share of recent values that arrived"),
    "spikes_per_second": ("site_spikes_per_second", "Recent spikes and steps, in all channels"),
    "estimated_to": ("site_estimate_timestamp_seconds", "End of the best estimate's data"),
    "longest_good_period": ("site_longest_good_period_seconds", "Longest period graded good"),
    "ready": ("site_ready", "1 if the readiness target is met"),
    "installed": ("site_installation_passed", "1 if it has passed and 0 if it has failed"),
    "smallest_change": ("site_smallest_change_ratio", "Of resistivity, that would raise an alert"),
}


def render(array: Document) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Array(array))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Array(Collector):
    def __init__(self, array: Document) -> None:
        self._array = array

    def collect(self) -> Iterator[Metric]:
        rows = [row | _derived(row) for row in self._array["sites"]]
        for key, (name, meaning) in _OF_SITE.items():
            yield _gauge(name, meaning, ["site"], {(row["site"],): row[key] for row in rows})
        alerts = Counter((alert["site"] or "", alert["kind"]) for alert in self._array["alerts"])
        yield _gauge("open_alerts", "Alerts that have not cleared", ["site", "kind"], alerts)
        readings = {(r["site"], name): each for r in rows for name, each in r["readings"].items()}
        for key, name, meaning in (
            ("value", "site_reading", "The newest housekeeping value, in the logger's units"),
            ("time", "site_reading_timestamp_seconds", "When that value was measured"),
        ):
            values = {place: each[key] for place, each in readings.items()}
            yield _gauge(name, meaning, ["site", "reading"], values)
        running = {(daemon["name"],): daemon["running"] for daemon in self._array["daemons"]}
        yield _gauge("daemon_up", "1 if its heartbeat is recent", ["daemon"], running)


def _derived(row: Document) -> Document:
    return {
        "healthy": row["health"] == "ok",
        "installed": {"passed": 1, "failed": 0}.get(row["installation"]["state"]),
        "smallest_change": min((c["percent"] / 100 for c in row["smallest_changes"]), default=None),
        "ready": row["readiness"]["state"] == "done",
        "spikes_per_second": row["spikes_per_hour"] and row["spikes_per_hour"] / 3600,
    }


def _gauge(
    name: str,
    meaning: str,
    labels: list[str],
    values: Mapping[Any, float | datetime | None],
) -> Metric:
    """`values` are by their labels. What is not known is left out, never given as 0."""
    family = GaugeMetricFamily(f"mtwatch_{name}", meaning, labels=labels)
    for place, value in values.items():
        if value is not None:
            family.add_metric(place, value.timestamp() if isinstance(value, datetime) else value)
    return family
