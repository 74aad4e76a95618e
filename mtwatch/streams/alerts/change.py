"""Alerts on a site's interval estimates."""

from mtwatch.config import Config
from mtwatch.sounding import Sounding
from mtwatch.streams.alerts.machine import Transition
from mtwatch.streams.state import State


class ChangeWatch:
    def __init__(self, config: Config, site: str) -> None:
        pass

    def see(self, sounding: Sounding, snapshot: object) -> list[Transition]:
        return []

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass
