"""What an array of sites records of one natural field."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
from scipy.fft import next_fast_len

from mtwatch.model.arrays import Complexes, Floats
from mtwatch.simulator import source
from mtwatch.simulator.earth import Earth
from mtwatch.simulator.survey import Survey

DEFAULT_START_S = 1_704_067_200  # 2024-01-01
MAIN_FIELD_NT = (23_400.0, 2_700.0, -51_800.0)
ELECTRODE_OFFSET_MV_KM = 40.0


def simulate(
    sites: Sequence[str] | Mapping[str, Earth],
    samples: int,
    *,
    rate_hz: Fraction | int = Fraction(1),
    seed: int = 0,
    first: int | None = None,
    noise: float = 0.03,
    storm: tuple[int, int] | None = None,
    daily_cycle: float = 1.0,
) -> Survey:
    """Five channels at each site, in nT and mV/km. Sites given by name get random earths.

    `noise` is each channel's own, as a share of its usual amplitude at every period. `storm` is a
    span in samples from the start. `daily_cycle` is the source's strength at noon UTC over that at
    midnight. A site's record does not depend on the sites that are named after it.
    """
    rate = float(rate_hz)
    first = round(DEFAULT_START_S * rate_hz) if first is None else first
    source_rng, survey_rng, *site_rngs = np.random.default_rng(seed).spawn(2 + len(sites))
    length = next_fast_len(samples, real=True)
    strength = source.swings(source_rng, length, source.SWING_SAMPLES, 0.45)
    bursts = source.add_bursts(source_rng, strength[:samples])
    if storm is not None:
        source.add_storm(strength, *storm)
    if daily_cycle != 1:
        strength *= source.daily_strength((first + np.arange(length)) / rate, daily_cycle)
    regional = source.red_spectrum(source_rng.standard_normal((2, length)) * strength, rate)

    earths, values = {}, {}
    for name, rng in zip(sites, site_rngs, strict=True):
        earths[name] = sites[name] if isinstance(sites, Mapping) else Earth.random(rng)
        values[name] = _record(rng, earths[name], regional, length, rate, noise)[:, :samples].copy()
    return Survey(Fraction(rate_hz), first, values, earths, bursts, survey_rng)


def _record(
    rng: np.random.Generator,
    earth: Earth,
    regional: Complexes,
    length: int,
    rate_hz: float,
    noise: float,
) -> Floats:
    period_s = length / rate_hz / np.maximum(np.arange(regional.shape[1]), 1)
    magnetic = np.einsum("fij,jf->if", earth.magnetic(period_s), regional)
    response = np.concatenate([earth.tipper(period_s)[:, None], earth.impedance(period_s)], axis=1)
    spectrum = np.concatenate([magnetic, np.einsum("fij,jf->if", response, magnetic)])
    own = source.red_spectrum(noise * rng.standard_normal((5, length)), rate_hz)
    # The vertical sensor is no quieter over an earth that makes no vertical field.
    own[2] *= np.maximum(np.linalg.norm(response[:, 0], axis=1), 0.1)
    own[3:] *= np.linalg.norm(response[:, 1:], axis=2).T
    baseline = [*rng.normal(MAIN_FIELD_NT, 150.0), *rng.normal(0, ELECTRODE_OFFSET_MV_KM, 2)]
    return np.asarray(np.fft.irfft(spectrum + own, length) + np.array(baseline)[:, None])
