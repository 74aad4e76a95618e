"""Packets of single channels, as most file formats give them, joined into packets of them all."""

from collections.abc import Iterable, Iterator

import numpy as np

from mtwatch.model.samples import CHANNELS, Packet

LEAST_OVERLAP = 0.5  # with the first of a group, as a share of the longer; so little is padding


def side_by_side(packets: Iterable[Packet]) -> Iterator[Packet]:
    """Consecutive packets of other channels and much the same time become one.

    Each costs as much as a whole one to store and to read back.
    """
    group: dict[int, Packet] = {}  # by row
    for packet in packets:
        rows = [row for row, values in enumerate(packet.values) if not np.isnan(values).all()]
        is_single = len(rows) == 1 and packet.lag is None
        if group and not (is_single and rows[0] not in group and _is_beside(packet, group)):
            yield _joined(group)
            group = {}
        if is_single:
            group[rows[0]] = packet
        else:
            yield packet
    if group:
        yield _joined(group)


def _is_beside(packet: Packet, group: dict[int, Packet]) -> bool:
    other = next(iter(group.values()))
    shared = min(packet.stop, other.stop) - max(packet.first, other.first)
    longer = max(packet.stop - packet.first, other.stop - other.first)
    return packet.stream == other.stream and shared >= LEAST_OVERLAP * longer


def _joined(group: dict[int, Packet]) -> Packet:
    first, stop = min(p.first for p in group.values()), max(p.stop for p in group.values())
    values = np.full((len(CHANNELS), stop - first), np.nan)
    for row, packet in group.items():
        values[row, packet.first - first : packet.stop - first] = packet.values[row]
    return Packet(*packet.stream, first, values)
