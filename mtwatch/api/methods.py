"""The whole engine, and each of its methods alone, on files or arrays."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtwatch.api.inputs import Data, Inputs, Settings, read_inputs
from mtwatch.api.series import FLAG_COLUMNS, check_length, frame, series_dataset
from mtwatch.api.soundings import sounding_dataset, to_sounding
from mtwatch.config import Estimate
from mtwatch.config.inversion import Inversion
from mtwatch.engine.site_arrays import take_arrays
from mtwatch.estimation.modes.results import verdicts
from mtwatch.estimation.separated_series import separate_series, separating_remote
from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.models import invert_site
from mtwatch.jobs.cleaned_series import cleaned_samples
from mtwatch.jobs.processes import cores_for_a_library, run_beside
from mtwatch.jobs.spans import run_engine, snapshots_of_samples
from mtwatch.jobs.traces import MOST_SEPARATED_SAMPLES
from mtwatch.jobs.warm_up import compile_kernels
from mtwatch.kernels import mpd
from mtwatch.kernels.mcd import mcd
from mtwatch.model.arrays import split_evenly
from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.samples import Packet, Stream, assemble
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import describe_rate, to_datetime
from mtwatch.streams.calibration.series import calibrate_series

log = logging.getLogger(__name__)


def process(data: Data, config: Settings = None) -> dict[str, xr.Dataset]:
    """Each site's best estimate, as `mtwatch process` makes it, with no database.

    `data` is files, or by site a Dataset or DataFrame of hx, hy, hz, ex and ey along `time`.
    `config` is the path of a config, or a dict of its tables.
    """
    inputs = read_inputs(data, config)
    return {
        site: sounding_dataset(found) for site, found in _estimates(inputs, inputs.sites).items()
    }


def _estimates(inputs: Inputs, sites: list[str]) -> dict[str, Sounding]:
    found: dict[str, Sounding] = {}

    def estimate(some: Sequence[str]) -> dict[str, Sounding]:
        snapshots = snapshots_of_samples(inputs.config, inputs.samples, some, inputs.samples.end_s)
        return {site: snapshot.estimate() for site, snapshot in snapshots.items() if snapshot}

    if (cores := cores_for_a_library()) > 1:
        compile_kernels()
    own, *others = split_evenly(sites, max(min(cores, len(sites)), 1))
    shares = [partial(estimate, some) for some in others]
    for more in run_beside(lambda: found.update(estimate(own)), shares):
        found.update(more)
    short = ", ".join(site for site in sites if site not in found)
    if not found:
        raise InputError(f"there are too few samples for an estimate of {short}")
    if short:
        log.warning("there are too few samples for an estimate of %s", short)
    return found


def despike(data: Data, config: Settings = None) -> tuple[dict[str, xr.Dataset], pd.DataFrame]:
    """Each site's cleaned series, in the units that it came in, and the flags of all.

    The sites serve each other as references, so that what is natural is kept.
    """
    inputs = read_inputs(data, config)
    sites = inputs.config.sites
    cleaned = {
        stream.site: series_dataset(_cleaned(inputs, stream, stream), sites[stream.site])
        for stream in inputs.samples.streams
        if stream.rate_hz == sites[stream.site].sample_rate
    }
    _, flags = run_engine(inputs.config, inputs.samples, inputs.sites, inputs.samples.end_s)
    rows = (
        asdict(flag)
        | {
            "site": site,
            "start": to_datetime(flag.first / rate_hz),
            "end": to_datetime(flag.stop / rate_hz),
        }
        for (site, rate_hz), flag in flags
    )
    return cleaned, frame(rows, FLAG_COLUMNS).sort_values(
        ["start", "site", "channel"], ignore_index=True
    )


def _cleaned(inputs: Inputs, stream: Stream, spanning: Stream) -> Packet:
    check_length(stream, *(span := inputs.samples.extent(spanning)))
    pairs = cleaned_samples(inputs.samples, inputs.config, stream, *span)
    return assemble(stream, *span, (cleaned for _, cleaned in pairs))


def separate(data: Data, site: str, config: Settings = None) -> tuple[xr.Dataset, xr.Dataset]:
    """The natural part and the noise of a site's series, in nT and mV/km.

    After Oettinger, Haak and Larsen (2001). `data` must hold a remote at the same rate.
    """
    inputs = read_inputs(data, config)
    if site not in inputs.sites:
        raise ConfigError(f"{quoted(site)} has no samples; there are {', '.join(inputs.sites)}")
    sites = inputs.config.sites
    own = Stream(site, sites[site].sample_rate)
    first, stop = inputs.samples.extent(own)
    if stop - first > MOST_SEPARATED_SAMPLES:
        raise InputError(f"up to {MOST_SEPARATED_SAMPLES} samples can be separated at once")
    sounding = _estimates(inputs, [site])[site]
    remote = Stream(separating_remote(sounding), own.rate_hz)
    if remote not in inputs.samples.streams:
        raise InputError(
            f"the remote {remote.site} does not record at {describe_rate(own.rate_hz)}"
        )
    local, reference = (
        calibrate_series(sites[each.site], _cleaned(inputs, each, own)) for each in (own, remote)
    )
    natural, noise = separate_series(local, reference, own.rate_hz, sounding)
    return series_dataset(Packet(*own, first, natural)), series_dataset(Packet(*own, first, noise))


def modes(data: Data, config: Settings = None) -> xr.Dataset:
    """The modes of an array of 2 to 32 sites, after Smirnov and Egbert (2012)."""
    inputs = read_inputs(data, config)
    engine, _ = run_engine(inputs.config, inputs.samples, inputs.sites, inputs.samples.end_s)
    arrays = take_arrays(engine)
    if len(arrays) > 1:
        raise InputError("there are too many sites for one array; give up to 32")
    if not arrays or (found := arrays[0].modes()) is None:
        raise InputError("modes need two sites that record the same field at once, for long enough")
    bands = [
        xr.Dataset(
            {
                "eigenvalues": ("rank", band.eigenvalues),
                "maps": (("mode", "channel"), band.maps),
                "noise": ("channel", band.noise),
            },
            {
                "rank": np.arange(len(band.eigenvalues)),
                "mode": np.arange(len(band.maps)),
                "channel": list(band.channels),
            },
        )
        for band in found.bands
    ]
    periods = pd.Index([band.period_s for band in found.bands], name="period")
    joined: xr.Dataset = xr.concat(bands, periods, data_vars="all", join="outer")
    return joined.assign_attrs(verdicts=[each.message for each in verdicts(found.bands)])


def select_by_distance(
    responses: ArrayLike, threshold: float = Estimate().md_threshold
) -> xr.Dataset:
    """Each event's robust Mahalanobis `distance`, and whether it is `kept`.

    After Platz and Weckmann (2019). `responses` is (events, 2), each event's own row of Z.
    """
    rows = np.asarray(responses, complex)
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"give a row of Z for each event, of shape (events, 2), not {rows.shape}")
    points, finite = np.ascontiguousarray(rows).view(float).T, np.isfinite(rows).all(axis=1)
    if (found := mcd(points[:, finite])) is None:
        raise InputError("that needs over 8 events, which scatter in both parts of both elements")
    distance = np.full(len(rows), np.nan)
    distance[finite] = found.distance
    return xr.Dataset({"distance": ("event", distance), "kept": ("event", distance <= threshold)})


def select_by_polarisation(hx: ArrayLike, hy: ArrayLike) -> xr.Dataset:
    """Each event's magnetic `direction` in degrees east of north, and whether it is `kept`.

    After Platz and Weckmann (2019). Both are (events, n) Fourier coefficients, in order of time.
    """
    x, y = np.asarray(hx, complex), np.asarray(hy, complex)
    if x.ndim != 2 or x.shape != y.shape:
        raise InputError(
            f"hx and hy need one shape, (events, n); they have {x.shape} and {y.shape}"
        )
    with np.errstate(invalid="ignore"):
        powers = [(a * b.conj()).real.sum(axis=1) for a, b in ((x, x), (y, y), (x, y))]
        known = np.isfinite(powers).all(axis=0) & (powers[0] + powers[1] > 0)
        direction, kept = np.where(known, mpd.direction_deg(*powers), np.nan), known.copy()
    kept[known] = ~mpd.polarised(direction[known])
    return xr.Dataset({"direction": ("event", direction), "kept": ("event", kept)})


def invert(
    sounding: xr.Dataset,
    *,
    response: Literal["det", "xy", "yx"] = "det",
    error_floor: float = Inversion().error_floor,
    cull: bool = True,
) -> xr.Dataset:
    """A smooth 1-D model, with outliers culled as `mtwatch invert` does."""
    if response not in ("det", "xy", "yx"):
        raise ConfigError(f'response: {quoted(response)} is not "det", "xy" or "yx"')
    if not 0.0001 <= error_floor <= 0.5:
        raise ConfigError("error_floor is a share of Z, from 0.0001 to 0.5; 5 % is 0.05")
    impedance = Impedance.of(to_sounding(sounding))
    try:
        model = invert_site(impedance, response, error_floor, cull)
    except InputError as error:
        raise InputError(f"{impedance.site}: {error}") from None
    fit, layers = model.fit, model.layers
    data = {
        "value": fit.data.value,
        "error": fit.data.error,
        "predicted": fit.predicted,
        "culled": fit.culled,
    }
    return xr.Dataset(
        {"resistivity": ("depth", layers.resistivity_ohm_m, {"units": "ohm m"})}
        | {name: ("datum", values, {}) for name, values in data.items()},
        {
            "depth": ("depth", layers.depth_m, {"units": "m"}),
            "period": ("datum", fit.data.period_s, {"units": "s"}),
            "element": ("datum", fit.data.element),
        },
        {
            "site": model.site,
            "rms": fit.rms,
            "investigation_depth": layers.investigation_depth_m or np.nan,
            "warnings": list(model.warnings),
        },
    )
