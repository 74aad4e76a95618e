"""The time series that can be exported: as they came, cleaned, or separated."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Literal

import numpy as np

from mtwatch.config import Config, Site
from mtwatch.db.archive import CHUNK_SAMPLES, Archive, Holding
from mtwatch.db.estimates import best_sounding
from mtwatch.db.store import Store
from mtwatch.estimation.separated_series import separate_series, separating_remote
from mtwatch.formats.recordings.writers import Trace
from mtwatch.jobs.cleaned_series import cleaned_packets
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import CHANNELS, Packet, Stream, assemble
from mtwatch.model.timebase import describe_duration, describe_rate
from mtwatch.streams.calibration.series import calibrate_series

Kind = Literal["raw", "cleaned", "separated"]
Span = tuple[Fraction | None, Fraction | None]  # seconds since the epoch

MOST_SEPARATED_SAMPLES = 2**21  # the span is transformed whole
_PIECE_SAMPLES = 8 * CHUNK_SAMPLES


def traces(store: Store, config: Config, holding: Holding, kind: Kind, span_s: Span) -> list[Trace]:
    """Empty if the stream has no sample in the span."""
    stream, archive = holding.stream, Archive(store)
    since, until = (None if t is None else math.ceil(t * stream.rate_hz) for t in span_s)
    first = archive.next_sample(stream, since)
    stop = holding.stop if until is None else min(until, holding.stop)
    site = config.sites[stream.site]
    if first is None or first >= stop:
        return []
    rows = [row for row in range(len(CHANNELS)) if holding.channels >> row & 1]
    if kind == "raw":
        return [Trace(kind, stream, site, rows, _raw(archive, stream, first, stop))]
    if kind == "cleaned":
        return [Trace(kind, stream, site, rows, _cleaned(store, config, stream, first, stop))]
    if stream.rate_hz != site.sample_rate:
        return []
    in_field_units = Site.model_validate(
        site.model_dump(exclude={"channels", "declination_deg"}, exclude_unset=True)
    )
    parts = _separated(store, config, stream, first, stop)
    return [
        Trace(label, stream, in_field_units, rows, _in_pieces(part))
        for label, part in zip(("mt", "noise"), parts, strict=True)
    ]


def _raw(archive: Archive, stream: Stream, first: int, stop: int) -> Iterator[Packet]:
    while (resumes := archive.next_sample(stream, first)) is not None and resumes < stop:
        first = min(resumes + _PIECE_SAMPLES, stop)
        yield archive.read(stream, resumes, first)


def _cleaned(
    store: Store, config: Config, stream: Stream, first: int, stop: int
) -> Iterator[Packet]:
    return (cleaned for _, cleaned in cleaned_packets(store, config, stream, first, stop))


def _in_pieces(whole: Packet) -> Iterator[Packet]:
    starts = range(whole.first, whole.stop, _PIECE_SAMPLES)
    return (whole.between(first, first + _PIECE_SAMPLES) for first in starts)


def _separated(store: Store, config: Config, stream: Stream, first: int, stop: int) -> list[Packet]:
    name, rate_hz = stream
    if stop - first > MOST_SEPARATED_SAMPLES:
        longest = describe_duration(float(MOST_SEPARATED_SAMPLES / rate_hz))
        raise ConfigError(
            f"{name}: up to {MOST_SEPARATED_SAMPLES} samples, about {longest}, can be separated "
            "at once; give --since and --until"
        )
    with store.reading() as transaction:
        sounding = best_sounding(transaction, name)
    if sounding is None:
        raise ConfigError(f"{name} has no estimate yet, which separation needs; try again later")
    remote = separating_remote(sounding)
    if remote not in config.sites or rate_hz not in config.sites[remote].rates_hz:
        raise ConfigError(
            f"{name} cannot be separated, since its remote {remote} does not record at "
            f"{describe_rate(rate_hz)}; name one that does in sites.{name}.remotes"
        )
    local, reference = (
        calibrate_series(
            config.sites[each.site],
            assemble(each, first, stop, _cleaned(store, config, each, first, stop)),
        )
        for each in (stream, Stream(remote, rate_hz))
    )
    parts = separate_series(local, reference, rate_hz, sounding)
    if np.isnan(parts[0]).all():
        raise ConfigError(f"{name} and its remote {remote} share no samples then; try another span")
    return [Packet(name, rate_hz, first, part) for part in parts]
