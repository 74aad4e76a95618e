"""The thresholds and delays of each kind of alert, before the config has its say.

Most watches scale their level so that 1 fires.
"""

import math
from dataclasses import replace

from mtwatch.alerts.state_machine import Rule
from mtwatch.config.alerts import Alerts, Kind

MINUTE, HOUR = 60.0, 3600.0

_RULES: dict[Kind, Rule] = {
    # fire at, clear below, fire after, clear after, no data after
    "noise_onset": Rule(1, 0.45, 0, 30 * MINUTE, 30 * MINUTE),
    "dead_channel": Rule(1, 0.45, 5 * MINUTE, 10 * MINUTE, 30 * MINUTE),
    "periodic_gaps": Rule(1, 1, 5 * MINUTE, 30 * MINUTE, 24 * HOUR),
    "clock_offset": Rule(1, 0.6, 20 * MINUTE, 30 * MINUTE, 3 * HOUR),
    "transfer_change": Rule(1, 0.6, 3.5 * HOUR, 3 * HOUR, 72 * HOUR),
    "polarity": Rule(1, 0.6, 0, 0, 72 * HOUR),
    "electrode_drift": Rule(1, 0.5, 3 * HOUR, 24 * HOUR, 72 * HOUR),
    "third_mode": Rule(1, 1, 1.5 * HOUR, 3 * HOUR, 24 * HOUR),
    "link_silent": Rule(1, 1, 10 * MINUTE, 0, math.inf),
    "data_stale": Rule(1, 0.5, 5 * MINUTE, MINUTE, 10 * MINUTE),
    "disk_low": Rule(1, 0.8, 0, MINUTE, math.inf),
    # A broker or a database that is restarted is back within 20 s, pauses between tries included.
    "broker_down": Rule(1, 1, 20, 0, math.inf),
    "database_down": Rule(1, 1, 20, 0, math.inf),
    # A loss is over in a moment. It stays open for an hour, so that a check which polls sees it.
    "session_lost": Rule(1, 1, 0, HOUR, math.inf),
    "broker_dropped": Rule(1, 1, 0, HOUR, math.inf),
    "messages_refused": Rule(1, 1, 30, 0, 10 * MINUTE),
    "housekeeping": Rule(1, 0.5, 5 * MINUTE, 5 * MINUTE, 24 * HOUR),
}


def rule_for(settings: Alerts, kind: Kind) -> Rule:
    given = settings.delays.get(kind)
    return replace(_RULES[kind], **given.model_dump(exclude_none=True)) if given else _RULES[kind]
