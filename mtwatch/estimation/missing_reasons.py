"""Why the calibration leaves a period without a value."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from mtwatch.config import Estimate, Site
from mtwatch.config.channel import Channel
from mtwatch.estimation.recordings import RawRecording, is_too_late
from mtwatch.kernels.spectra import BANDS, Band
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import LOCAL_OUTPUTS, Response
from mtwatch.streams.calibration.sensors import delays_s, to_north_and_east
from mtwatch.streams.cascade import bin_frequencies_hz


def with_obstacles(
    found: Sequence[Response], raw: RawRecording, time_s: Fraction, settings: Estimate
) -> tuple[Response, ...]:
    """`found` in order of period, where rows that the setup at `time_s` rules out say so."""
    if not raw.site.declination_deg and all(map(_only_scales, raw.site.channels.values())):
        return tuple(found)
    rows = {(row.period_s, row.output): row for row in found}
    recorded, matrix = _recorded_channels(raw), to_north_and_east(raw.site, time_s)
    needs = {
        output: [
            CHANNELS[source]
            for channel in (output, "hx", "hy")
            for source in np.flatnonzero(matrix[CHANNELS.index(channel)])
        ]
        for output in LOCAL_OUTPUTS
    }
    for period_s, band, rate_hz, level in _bands(raw, settings):
        for output in recorded.intersection(LOCAL_OUTPUTS):
            if (row := rows.get((period_s, output))) and row.available:
                continue
            reasons = [
                _obstacle(raw.site, channel, time_s, band, rate_hz, level)
                if channel in recorded
                else f"{channel} is absent, and is needed to resolve north and east"
                for channel in needs[output]
                if channel in recorded or channel not in ("hx", "hy")
            ]
            if reason := next(filter(None, reasons), None):
                rows[period_s, output] = Response(period_s, output, "unavailable", reason)
    order = (*LOCAL_OUTPUTS, *CHANNELS)
    return tuple(sorted(rows.values(), key=lambda row: (row.period_s, order.index(row.output))))


def _only_scales(channel: Channel) -> bool:
    return channel.model_fields_set <= {"gain", "units", "dipole_m"}


def _recorded_channels(raw: RawRecording) -> set[str]:
    return {
        CHANNELS[row]
        for levels in raw.streams.values()
        for windows in levels.values()
        for row in np.flatnonzero(np.isfinite(windows.coefficients[:, :, 0]).any(axis=0))
    }


def _bands(raw: RawRecording, settings: Estimate) -> Iterator[tuple[float, Band, Fraction, int]]:
    top_hz = raw.rate_hz
    for rung, (rate_hz, level) in raw.serving().items():
        for band in BANDS:
            period_s = band.period_s(rung, top_hz)
            if (settings.shortest_period_s or 0) <= period_s <= settings.longest_period_s:
                yield period_s, band, rate_hz, level


def _obstacle(
    site: Site, channel: str, time_s: Fraction, band: Band, rate_hz: Fraction, level: int
) -> str | None:
    setup = site.setup(channel, time_s)
    if setup.ignore:
        return f"{channel} is ignored at this time, by the config or for want of a response"
    frequency_hz = bin_frequencies_hz(rate_hz, level)[band.taper.any(axis=0)]
    for each in setup.filters(rate_hz):
        if not each.covers(frequency_hz).all():
            return (
                f"the response of {channel} is known from {each.table[0][0]:.4g} to "
                f"{each.table[-1][0]:.4g} Hz, and this band takes in "
                f"{frequency_hz[0]:.3g} to {frequency_hz[-1]:.3g} Hz"
            )
    if is_too_late(delays_s(site, rate_hz, time_s), rate_hz, level)[CHANNELS.index(channel)]:
        return f"{channel} is further out of step with the other channels than this period allows"
    return None
