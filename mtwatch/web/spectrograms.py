"""A site's spectrograms, and its coherences against period and time."""

from typing import Literal

import numpy as np

from mtwatch.db.archive import Archive
from mtwatch.jobs.cleaned_series import cleaned_packets
from mtwatch.kernels.time_frequency import Cells, coherence, spectrogram
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError
from mtwatch.model.samples import CHANNELS, HX, HY, Stream, assemble
from mtwatch.model.timebase import describe_rate
from mtwatch.web.array import Document, channels_of
from mtwatch.web.documents import Documents, brief
from mtwatch.web.series import MOST_CLEANED_SAMPLES, MOST_TRANSFORMED_SAMPLES, Window

Kind = Literal["raw", "cleaned"]


def spectrograms(documents: Documents, window: Window, kind: Kind) -> Document:
    """Of the amplitude density, in the units of the series."""
    site, rate_hz = window.holding.stream
    values, channels = _samples(documents, window, site, kind), {}
    for name in channels_of(window.holding):
        setup = window.config.sites[site].setup(name, window.stop / rate_hz)
        found = spectrogram(values[CHANNELS.index(name)] * setup.gain, float(rate_hz))
        channels[name] = _document(found) | {"units": setup.recorded_units(name, rate_hz)}
    return {"start": window.start, "end": window.end, "channels": channels}


def coherences(documents: Documents, window: Window, kind: Kind, reference: str | None) -> Document:
    """Of each channel with hx and hy at `reference`, or with those that the site itself uses.

    A multiple coherence does not depend on the gains or azimuths of the inputs, so the samples
    need no calibration.
    """
    site, rate_hz = window.holding.stream
    reference = reference or window.config.sites[site].magnetics_from or site
    if rate_hz not in documents.config_with(reference).sites[reference].rates_hz:
        raise InputError(f"{reference} does not record at {describe_rate(rate_hz)}")
    own = _samples(documents, window, site, kind)
    inputs = (own if reference == site else _samples(documents, window, reference, kind))[[HX, HY]]
    outputs = [
        name
        for name in channels_of(window.holding)
        if reference != site or name not in ("hx", "hy")
    ]
    channels = {
        name: _document(coherence(own[CHANNELS.index(name)], inputs, float(rate_hz)))
        for name in outputs
    }
    return {"start": window.start, "end": window.end, "reference": reference, "channels": channels}


def _samples(documents: Documents, window: Window, site: str, kind: Kind) -> Floats:
    stream, span = Stream(site, window.holding.stream.rate_hz), (window.first, window.stop)
    if kind == "raw":
        window.require_at_most(MOST_TRANSFORMED_SAMPLES, "this plot")
        return Archive(documents.store).read(stream, *span).values
    window.require_at_most(MOST_CLEANED_SAMPLES, "the cleaned series")
    pairs = cleaned_packets(documents.store, window.config, stream, *span)
    return assemble(stream, *span, (cleaned for _, cleaned in pairs)).values


def _document(cells: Cells) -> Document:
    # Three figures are finer than a shade of colour, and halve the text.
    def rounded(values: Floats) -> Floats:
        size = 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-30)))
        return np.asarray(np.round(values / size, 2) * size)

    return {"period": cells.period_s, "cells": [brief(rounded(row)) for row in cells.values]}
