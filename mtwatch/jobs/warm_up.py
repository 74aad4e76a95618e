"""A first run compiles the usual kernels on two cores, by using them on noise."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.interval_fits import Span
from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.config import Config, Estimate, parse_config
from mtwatch.estimation.estimator import fit_rows, responses
from mtwatch.estimation.events import Recording
from mtwatch.estimation.modes.band import ArrayBand
from mtwatch.estimation.spectral_blocks import BLOCK_WINDOWS, make_blocks
from mtwatch.jobs.processes import run_beside
from mtwatch.kernels import activity, compiling, jackknife, lines, minorities, rails, stack, stages
from mtwatch.kernels.mcd import mcd
from mtwatch.kernels.spectra import BANDS, BINS
from mtwatch.model.samples import CHANNELS, Packet, Stream
from mtwatch.streams.buffer import Windows
from mtwatch.streams.notches import mains_sections
from mtwatch.streams.pipeline import Pipeline

_RATE_HZ = Fraction(1)
_STREAMS = Stream("A", _RATE_HZ), Stream("B", _RATE_HZ)
# Spread over the work of both processes, so that they tell how far it has come.
_MILESTONES = (
    *(
        activity.difference,
        activity.measure,
        activity.find_runs,
        lines.find_peaks,
        rails.find_rails,
    ),
    *(stack.leverage_weights, stack.robust_stack, minorities.find_minorities, stages.readmit),
    *(jackknife.jackknife_sums, stages.tally),
)


def load_libraries(config: Config) -> None:
    """Those that are imported only when first used, and take a second."""
    for site in config.sites.values():
        mains_sections(max(site.rates_hz), tuple(site.mains_hz))
    if compiling.is_compiled(activity.find_runs):
        activity.find_runs(np.zeros((1, 1), bool), 0)


def compile_kernels(progress: Callable[[float], None] = lambda share: None) -> None:
    """It does nothing once they are in numba's cache. No connection to SQLite may be open."""

    def done() -> float:
        return sum(map(compiling.is_compiled, _MILESTONES)) / len(_MILESTONES)

    def own() -> None:
        with compiling.after_each_kernel(lambda: progress(done())):
            _run(_PARTS)

    if done() < 1:
        compiling.say_once()
        run_beside(own, [partial(_run, _PARTS[::-1])])


def _run(parts: Sequence[Callable[[], object]]) -> None:
    for part in parts:
        part()


def _watch_samples() -> None:
    config = parse_config({"sites": {site: {"sample_rate": 1} for site, _ in _STREAMS}})
    values = np.random.default_rng(0).normal(size=(2, len(CHANNELS), 16 * activity.BLOCK))
    own, remote = (Packet(*each, 0, values[n]) for n, each in enumerate(_STREAMS))
    pipeline = Pipeline(config, own.stream, 0)
    flags = pipeline.despike(own, [remote])
    pipeline.transform()
    SampleWatch(config, own.stream, 0).see(own, [remote], flags)


def _recordings() -> list[Recording]:
    rng, count = np.random.default_rng(0), BLOCK_WINDOWS
    field = rng.normal(size=(len(CHANNELS), 2)) @ rng.normal(size=(count, 2, 2 * len(BINS)))
    sites = {site: Windows.allocate(count) for site, _ in _STREAMS}
    for windows in sites.values():
        windows.index[:], windows.replaced[:] = np.arange(count), 0
        windows.coefficients[:] = (field + rng.normal(size=field.shape)).view(complex)
    return [Recording(site, {0: windows}) for site, windows in sites.items()]


def _analyse_array() -> None:
    local, remote = _recordings()
    _ = ArrayBand([local, remote], 0, BANDS[0]).plane_waves, Span(local, (remote,)).links


def _make_blocks() -> None:
    make_blocks(_STREAMS, (0.0, 0.0), [each.levels[0] for each in _recordings()])


def _find_distances() -> None:
    mcd(np.random.default_rng(0).normal(size=(4, 50)))


def _estimate() -> None:
    local, remote = _recordings()
    responses(fit_rows(local, [remote], _RATE_HZ, "auto", Estimate()), _RATE_HZ, "auto", {})


# The processes start from opposite ends, and each finds the other's kernels in the cache.
_PARTS = _watch_samples, _analyse_array, _find_distances, _make_blocks, _estimate
