"""Alerts, open and past."""

from collections.abc import Collection, Sequence

from mtwatch.config import Config
from mtwatch.db.store import Transaction
from mtwatch.streams.alerts.machine import Transition


def record_transitions(
    transaction: Transaction, config: Config, transitions: Sequence[Transition], is_rework: bool
) -> None:
    """Work that is done again brings the same transitions again."""


def settle_alerts(
    transaction: Transaction, config: Config, engine: object, sites: Collection[str]
) -> None:
    """Called when these sites' stations have been restored, or replaced by a rework's."""
