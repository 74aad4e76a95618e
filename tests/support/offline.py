"""The engine on samples in memory, with no database."""

from collections.abc import Iterable
from dataclasses import dataclass

from mtwatch.config import Config
from mtwatch.engine.engine import Engine, Findings
from mtwatch.model.samples import Packet, Stream, assemble
from mtwatch.model.sounding import Sounding


class MemorySamples:
    def __init__(self, packets: Iterable[Packet]) -> None:
        self.packets: dict[Stream, list[Packet]] = {}
        for packet in packets:
            self.packets.setdefault(packet.stream, []).append(packet)

    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        inside = (p for p in self.packets.get(stream, ()) if p.first < stop and first < p.stop)
        return assemble(stream, first, stop, inside)

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        packets = self.packets.get(stream, ())
        if first is None:
            return min((packet.first for packet in packets), default=None)
        return min((max(p.first, first) for p in packets if p.stop > first), default=None)


@dataclass(frozen=True)
class Offline:
    engine: Engine  # `engine.snapshot(site)` gives the recordings
    findings: Findings

    def best(self, site: str) -> Sounding | None:
        snapshot = self.engine.snapshot(site)
        return None if snapshot is None else snapshot.estimate()


def run_offline(
    config: Config, packets: Iterable[Packet], sites: Iterable[str] | None = None
) -> Offline:
    """Work through all of `packets`, for the named sites or for all. A failure is raised."""
    samples = MemorySamples(packets)
    engine = Engine(config, samples, list(config.sites if sites is None else sites))
    end_s = max(p.stop / p.rate_hz for held in samples.packets.values() for p in held)
    findings = Findings()
    for found in engine.flush(end_s):
        findings.add(found)
        for _, error in found.failures:
            raise error
    return Offline(engine, findings)
