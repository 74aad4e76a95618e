"""What was done to a site's record, as a sounding states it: lines, pulse trains and clocks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtwatch.model.corrections import Corrections
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import iso, to_datetime
from mtwatch.streams.lines import NAMED_AFTER_SPECTRA, SPECTRUM_SAMPLES, Line
from mtwatch.streams.pipeline import Pipeline

# Nominal frequencies in hertz, and the share by which a grid may be off. A generator strays most.
KNOWN_SOURCES = ((50.0, "mains", 0.03), (60.0, "mains", 0.03), (16.7, "railway", 0.02))
HIGHEST_HARMONIC, HIGHEST_ALIAS = 50, 15  # beyond the second, chance fits any frequency
LEAST_COMB_LINES = 4  # to name a fundamental that does not show itself
_ERROR_BINS = 0.15  # of a line's measured frequency


class _Seen(NamedTuple):
    frequency_hz: float
    error_hz: float
    rate_hz: float  # of the series in which it was found
    line: Line


def summarise(pipelines: Iterable[Pipeline]) -> Corrections:
    """For all the streams of one site. A kind of which there is none is left out."""
    ordered = sorted(pipelines, key=lambda pipeline: pipeline.rate_hz)
    kinds = {"lines": _lines, "trains": _trains, "clocks": _clocks}
    found = {
        name: [
            {"sample_rate": each.rate_hz, **entry} for each in ordered for entry in entries(each)
        ]
        for name, entries in kinds.items()
    }
    return {name: entries for name, entries in found.items() if entries}


def _lines(pipeline: Pipeline) -> Iterator[dict[str, Any]]:
    seen: list[_Seen] = []
    for rate_hz, search in pipeline.line_searches():
        bin_hz = rate_hz / SPECTRUM_SAMPLES
        earlier = [(each.frequency_hz, each.rate_hz / SPECTRUM_SAMPLES) for each in seen]
        for line in search.lines:
            is_new = all(abs(line.frequency * rate_hz - hz) > 2 * step for hz, step in earlier)
            if is_new and line.seen >= NAMED_AFTER_SPECTRA:
                seen.append(_Seen(line.frequency * rate_hz, _ERROR_BINS * bin_hz, rate_hz, line))
    seen.sort(key=lambda each: each.frequency_hz)
    for each, kin in zip(seen, _families(seen, pipeline.rate_hz), strict=True):
        yield {
            "frequency_hz": _rounded(each.frequency_hz, 4),
            **kin,
            "prominence_db": round(each.line.prominence_db),
            "channels": _names(each.line.channels),
            **_span(each.line.first / each.rate_hz, each.line.last / each.rate_hz),
        }


def _families(seen: Sequence[_Seen], rate_hz: float) -> list[dict[str, Any]]:
    """Each line's likely source, fundamental and harmonic, and whether it is an alias."""
    bases = [(each.frequency_hz, each.error_hz) for each in seen if _source(each.frequency_hz)]
    bases.sort(key=lambda base: -base[0])  # the third harmonic of a railway is at 50 Hz too
    spacings = np.diff([each.frequency_hz for each in seen])
    if len(spacings) >= LEAST_COMB_LINES - 1:
        spacing = float(np.median(spacings))
        ratios = np.array([each.frequency_hz for each in seen]) / spacing
        fits = (np.abs(ratios - ratios.round()) < 0.1) & (ratios > 0.5)
        if fits.sum() >= max(LEAST_COMB_LINES, 0.6 * len(seen)):
            orders = ratios[fits].round()
            comb_hz = spacing * float(ratios[fits] @ orders / (orders @ orders))
            bases.append((comb_hz, 0.002 * comb_hz))
    # Mains above half the rate shows only as its aliases, and a grid keeps within 0.2 %.
    bases += [(hz, 0.002 * hz) for hz in (50.0, 60.0) if 2 * hz > rate_hz > hz / 4]
    named = []
    for each in seen:
        kin = next(filter(None, (_kinship(each, *base, rate_hz) for base in bases)), None)
        if kin is None:
            bases.append((each.frequency_hz, each.error_hz))
        base_hz, harmonic, aliased = kin or (each.frequency_hz, 1, False)
        named.append(
            {
                "source": _source(base_hz),
                "fundamental_hz": _rounded(base_hz, 4),
                "harmonic": harmonic,
                "aliased": aliased,
            }
        )
    return named


def _kinship(
    seen: _Seen, base_hz: float, error_hz: float, rate_hz: float
) -> tuple[float, int, bool] | None:
    for harmonic in range(1, HIGHEST_HARMONIC + 1):
        true_hz = harmonic * base_hz
        aliased = true_hz > rate_hz / 2
        allowed_hz = math.hypot(harmonic * error_hz, seen.error_hz)
        if aliased and (
            harmonic > HIGHEST_ALIAS or not _source(base_hz) or allowed_hz > rate_hz / 100
        ):
            break
        if abs(abs(true_hz - rate_hz * round(true_hz / rate_hz)) - seen.frequency_hz) < allowed_hz:
            return base_hz, harmonic, aliased
    return None


def _source(frequency_hz: float) -> str | None:
    return next((name for hz, name, off in KNOWN_SOURCES if abs(frequency_hz / hz - 1) < off), None)


def _trains(pipeline: Pipeline) -> Iterator[dict[str, Any]]:
    for train in pipeline.trains():
        yield {
            "period_s": _rounded(train.period / pipeline.rate_hz, 3),
            "pulses": train.subtracted,
            "channels": _names(train.channels),
            **_span(train.first / pipeline.rate_hz, train.last / pipeline.rate_hz),
        }


def _clocks(pipeline: Pipeline) -> Iterator[dict[str, Any]]:
    for remote, clock in pipeline.clocks.items():
        if (last := clock.last_correction()) is not None:
            start_s, end_s, offset_s, drift = last
            yield {
                "remote": remote,
                "offset_s": _rounded(offset_s, 5),
                "drift_s_per_day": None if drift is None else _rounded(86400 * drift, 3),
                **_span(start_s, end_s),
            }


def _names(channels: int) -> list[str]:
    return [name for row, name in enumerate(CHANNELS) if channels >> row & 1]


def _span(start_s: float, end_s: float) -> dict[str, str]:
    return {
        "start": iso(to_datetime(math.floor(start_s))),
        "end": iso(to_datetime(math.ceil(end_s))),
    }


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
