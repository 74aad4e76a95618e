"""The natural and the noise part of a site's time series (Oettinger and others, eqs 16 to 18)."""

from collections import Counter
from fractions import Fraction

import numpy as np
from scipy.fft import next_fast_len

from mtwatch.estimation.events import EXPONENT
from mtwatch.estimation.systematic_errors import power
from mtwatch.kernels.separation import smooth_tensor
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import MtwatchError
from mtwatch.model.samples import CHANNELS, HX, HY
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Response, Sounding

FREEDOM_PER_CYCLE = 0.48  # independent values that a band gets from one period of recording


def separating_remote(sounding: Sounding) -> str:
    """The site whose series `separate_series` needs: the one that serves most periods."""
    named = Counter(row.remotes[0] for row in _trusted(sounding, "hx"))
    if not named:
        raise MtwatchError(
            f"{sounding.site} has no inter-station response yet, so its series cannot be "
            "separated; that needs a remote whose magnetic field follows the local one"
        )
    return named.most_common(1)[0][0]


def separate_series(
    local: Floats, remote: Floats, rate_hz: Fraction, sounding: Sounding
) -> tuple[Floats, Floats]:
    """The MT part and the noise part, each (5, n) in nT and mV/km, which add up to `local`.

    `local` and `remote` are (5, n) cleaned and calibrated levels in the frame of `sounding`, NaN
    where absent; the remote is `separating_remote(sounding)`. The MT part is the remote's magnetic
    field taken through T, and then through Z and the tipper. It has zero mean, so baselines count
    as noise. Both parts are NaN where either site has no sample, and in a channel with no response.
    """
    count = local.shape[1]
    length = next_fast_len(2 * count + 2, real=True)  # padded, so that the ends do not wrap round
    period_s = length / float(rate_hz) / np.maximum(np.arange(length // 2 + 1), 1)
    # In differences the field is white, and a gap or an end is no step.
    field = remote[[HX, HY]]
    reference = np.fft.rfft(np.nan_to_num(np.diff(field, prepend=np.nan)), length)

    known_s, tensor = _separation_tensor(sounding)
    spectra = np.full((len(CHANNELS), len(period_s)), complex(np.nan))
    for channel in (HX, HY):
        spectra[channel] = _apply(known_s, tensor[:, channel], period_s, reference)
    for output in LOCAL_OUTPUTS:
        if rows := _trusted(sounding, output):
            channel = CHANNELS.index(output)
            known_s, exponent = np.array([row.period_s for row in rows]), EXPONENT[channel]
            level = np.array([row.value for row in rows]) * known_s[:, None] ** exponent
            spectra[channel] = _apply(known_s, level, period_s, spectra[[HX, HY]])
            spectra[channel] /= period_s**exponent

    natural = np.cumsum(np.fft.irfft(spectra, length)[:, :count], axis=1)
    present = np.isfinite(local) & np.isfinite(field).all(axis=0) & np.isfinite(natural)
    natural = np.where(present, natural, 0.0)
    natural -= natural.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1), 1)[:, None]
    natural[~present] = np.nan
    return natural, local - natural


def _trusted(sounding: Sounding, output: str) -> list[Response]:
    rows = (sounding.response(period_s, output) for period_s in sounding.period_s)
    return [row for row in rows if row.available and row.grade != "untrustworthy"]


def _separation_tensor(sounding: Sounding) -> tuple[Floats, Complexes]:
    """Periods (bands,), and T (bands, 2, 2) held smooth across them."""
    remote = (separating_remote(sounding),)
    north, east = (
        {row.period_s: row for row in _trusted(sounding, output) if row.remotes == remote}
        for output in INTERSITE_OUTPUTS
    )
    period_s = sorted(north.keys() & east.keys())
    if not period_s:
        raise MtwatchError(f"{sounding.site} needs both hx and hy for its series to be separated")
    bands = [(north[each], east[each]) for each in period_s]
    tensor = np.array([[row.value for row in band] for band in bands])
    variance = np.array([[[_scatter(row)] * 2 for row in band] for band in bands])
    return np.array(period_s), smooth_tensor(np.array(period_s), tensor, variance).value


def _scatter(row: Response) -> float:
    """The variance without the allowance for the remote's noise, which all bands share."""
    assert row.start and row.end and row.coherence is not None
    cycles = (row.end - row.start).total_seconds() / row.period_s
    freedom = FREEDOM_PER_CYCLE * cycles * row.counts.used / row.counts.events
    return power(row.value) * (1 / max(row.coherence, 1e-6) - 1) / freedom + 1e-100


def _apply(known_s: Floats, rows: Complexes, period_s: Floats, inputs: Complexes) -> Complexes:
    """`rows` (bands, 2), linear in ln(period) and level past the ends, times `inputs` (2, n)."""
    wanted, known = np.log(period_s), np.log(known_s)
    x, y = (np.interp(wanted, known, element) for element in rows.T)
    return np.asarray(x * inputs[0] + y * inputs[1])
