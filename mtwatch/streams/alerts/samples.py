"""Alerts on one stream's samples."""

from collections.abc import Sequence

from mtwatch.config import Config
from mtwatch.samples import Flag, Packet, Stream
from mtwatch.streams.alerts.machine import Transition
from mtwatch.streams.state import State


class SampleWatch:
    def __init__(self, config: Config, stream: Stream, position: int) -> None:
        pass

    def see(
        self, own: Packet, partners: Sequence[Packet], flags: Sequence[Flag]
    ) -> list[Transition]:
        """Whole hops of raw samples, and the flags that the despiker raised on taking them."""
        return []

    def skip_to(self, position: int) -> list[Transition]:
        """The stream is silent up to here."""
        return []

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass
