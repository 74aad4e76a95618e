"""Simulated surveys taken through pipelines, with no engine and no estimator."""

import io
from itertools import pairwise

import numpy as np

from mtwatch.config import parse_config
from mtwatch.kernels.spectra import BANDS
from mtwatch.model.samples import Packet, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.pipeline import Pipeline


def config_of(survey, sites=None, **tables):
    """`sites` has further keys by site."""
    rate = {"sample_rate": str(survey.rate_hz)}
    sites = {name: rate | (sites or {}).get(name, {}) for name in survey.values}
    return parse_config({"sites": sites} | tables)


def run_pipeline(survey, site="A", cuts=(), config=None, clean=False):
    """The pipeline and its flags. At each of `cuts`, in blocks, it is stored and restored."""
    config, values = config or config_of(survey), survey.clean if clean else survey.values
    stream, flags = Stream(site, survey.rate_hz), []
    pipeline = Pipeline(config, stream, survey.first)
    assert pipeline.position == survey.first
    for low, high in pairwise(sorted({0, *cuts, survey.samples // BLOCK})):
        first, span = survey.first + low * BLOCK, slice(low * BLOCK, high * BLOCK)
        if pipeline.is_empty and np.isnan(values[site][:, span]).all():
            pipeline.skip_to(survey.first + span.stop)
            continue
        own, *remotes = (
            Packet(*each, first, values[each.site][:, span]) for each in (stream, *pipeline.remotes)
        )
        flags += pipeline.despike(own, remotes)
        pipeline.transform()
        stored = io.BytesIO()
        np.savez(stored, **pipeline.state())
        stored.seek(0)
        buffers, pipeline = (
            pipeline.buffers,
            Pipeline.restored(config, stream, dict(np.load(stored))),
        )
        pipeline.buffers = buffers
    return pipeline, flags


def tapered(windows, band):
    """(5, windows * bins), of the windows in the later half of the record."""
    values = windows.coefficients[len(windows) // 2 :] @ band.taper.T
    return values.transpose(1, 0, 2).reshape(5, -1)


def excess_db(pipeline, clean, levels=range(7)):
    """By how much the worst band and channel has more power than in the clean record."""
    powers = [
        [
            np.nanmean(np.abs(tapered(each.buffers[level].windows, band)) ** 2, axis=1)
            for level in levels
            for band in BANDS
        ]
        for each in (pipeline, clean)
    ]
    return 10 * np.log10(np.max(np.divide(*powers)))


def assert_same_windows(one, other):
    for level, buffer in one.buffers.items():
        np.testing.assert_array_equal(buffer.windows.index, other.buffers[level].windows.index)
        found = other.buffers[level].windows.coefficients
        np.testing.assert_array_equal(buffer.windows.coefficients, found)
