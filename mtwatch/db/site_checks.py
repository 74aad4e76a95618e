"""What has been checked of each site: its installation, and the smallest change that would show."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from mtwatch.alerts.installation import Check, as_checks
from mtwatch.alerts.transfer_change import SmallestChange
from mtwatch.config import Config
from mtwatch.db import key_values
from mtwatch.db.store import Transaction

_PREFIX = "checks/"
# A failed check that an open alert tells of counts through that alert, and so can be silenced.
_TOLD_BY = {
    "channels": "dead_channel",
    "clock": "clock_offset",
    **dict.fromkeys(("levels", "magnetic_orientation", "electric_orientation"), "polarity"),
}


@dataclass(frozen=True)
class SiteChecks:
    checks: list[Check]
    smallest_changes: list[SmallestChange]

    def named(self, state: str) -> list[str]:
        return [each["check"] for each in self.checks if each["state"] == state]

    @property
    def state(self) -> str:
        found = (state for state in ("failed", "unknown", "passed") if self.named(state))
        return next(found, "skipped")

    def health(self, open_alerts: Sequence[Mapping[str, Any]]) -> str:
        """What the installation adds to the site's open alerts."""
        kinds = {alert["kind"] for alert in open_alerts}
        if any(_TOLD_BY.get(name) not in kinds for name in self.named("failed")):
            return "warning"
        return "unknown" if self.named("unknown") else "ok"

    def document(self) -> dict[str, Any]:
        installation = {"state": self.state, "checks": self.checks}
        return {"installation": installation, "smallest_changes": self.smallest_changes}


def store_checks(transaction: Transaction, by_site: Mapping[str, SiteChecks]) -> None:
    texts = {site: orjson.dumps(each).decode() for site, each in by_site.items()}
    key_values.remember(transaction, _PREFIX, texts)


def stored_checks(
    transaction: Transaction, config: Config | None, sites: Collection[str]
) -> dict[str, SiteChecks]:
    """With what the config accepts. A site that no engine has checked yet is not known."""
    only = next(iter(sites)) if len(sites) == 1 else ""
    texts, found = key_values.recall(transaction, _PREFIX + only), {}
    for site in sites:
        text = texts.get(site.removeprefix(only))
        stored = SiteChecks(**orjson.loads(text)) if text else SiteChecks(as_checks({}), [])
        for check in stored.checks:
            if config is None or site not in config.sites or not config.alerts.enabled:
                why = "alerts are off" if config and site in config.sites else "it is in no config"
                check.update({"state": "skipped", "reason": why})
            elif (
                check["check"] in config.alerts.accepted.get(site, ())
                and check["state"] != "passed"
            ):
                why = f"accepted in the config: {check['reason']}"
                check.update({"state": "skipped", "reason": why})
        found[site] = stored
    return found
