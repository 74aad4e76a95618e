"""The state machine of every alert."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transition:
    site: str
    time_s: float
