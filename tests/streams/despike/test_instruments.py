"""Unlike instruments, rates and mains hum. The despiker is told of none of them."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support.despiking import HORIZONTAL, add_hum, coarse, coil, despike, survey_of, transform

PLACES = range(3000, 22_000, 1333)


def spiked(**options):
    survey = survey_of("AB", 120, **options)
    survey.add_spikes("A", at=PLACES, size=(100, 1000))
    return survey


def test_gains_and_offsets_change_nothing():
    plain, scaled = spiked(seed=1), spiked(seed=1)
    gains = np.array([[1e-6], [1e6], [-1], [1e6], [1e-6]])
    transform(scaled, "A", lambda levels: (levels + 1e6) * gains)
    transform(scaled, "B", lambda levels: (levels - 1e6) / gains)
    wanted, outcome = despike(plain), despike(scaled)
    assert outcome.flags == wanted.flags
    np.testing.assert_allclose(
        outcome.cleaned.differences / gains, wanted.cleaned.differences, atol=1e-6
    )


def turned(levels):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return np.vstack([turn @ levels[:2], levels[2:3], turn @ levels[3:]])


def late(levels):
    return np.hstack([levels[:, :2], levels[:, :-2]])


@pytest.mark.parametrize("site", ["A", "B"])
@pytest.mark.parametrize("instrument", [coil, coarse, late])
def test_unlike_instruments_reference_for_each_other(instrument, site):
    survey = spiked(seed=2)
    transform(survey, site, instrument)
    survey.implanted[:] = [x._replace(stop=x.stop + 2) for x in survey.implanted]  # they echo
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert {flag.basis for flag in outcome.flags} == {"activity ratio"}


def test_a_remote_in_another_frame_serves_as_well():
    survey = spiked(seed=3)
    transform(survey, "B", turned)
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert outcome.error() < 0.05


@pytest.mark.parametrize("site", ["A", "B"])
def test_the_counts_of_a_digitiser_that_seldom_moves_are_no_spikes(site):
    survey = survey_of("AB", seed=4)
    transform(survey, site, lambda levels: coarse(levels, 30))
    assert despike(survey).flags == []


@pytest.mark.parametrize("rate_hz", [Fraction(1, 60), 150, 4096])
def test_any_rate(rate_hz):
    outcome = despike(spiked(seed=5, rate_hz=rate_hz))
    assert outcome.missed == outcome.false == []
    assert outcome.error() < 0.05


@pytest.mark.parametrize(("rate_hz", "mains_hz"), [(1024, 50), (4096, 60), (256, 16.7)])
def test_spikes_smaller_than_the_hum_are_replaced_and_the_hum_goes_on(rate_hz, mains_hz):
    survey = survey_of("AB", 120, seed=6, rate_hz=rate_hz)
    for channel in HORIZONTAL:
        survey.add_spikes("A", at=PLACES, channels=[channel], size=(50, 100), length=(1, 40))
    survey.add_gap("A", 9000, 9030)
    hum = add_hum(survey, "A", 100, mains_hz / rate_hz)
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert outcome.error(hum=hum) < 0.2


def test_hum_at_the_remote_does_not_make_bursts_look_local():
    survey = survey_of("AB", seed=7, rate_hz=1024)
    add_hum(survey, "A", 30)
    add_hum(survey, "B", 1000, seed=1)
    outcome = despike(survey)
    assert outcome.flags == []
    np.testing.assert_allclose(
        outcome.cleaned.differences[:, 1:], np.diff(survey.values["A"]), atol=1e-9
    )
