"""Screening only saves time: the classifier would keep every stretch that it passes over."""

import pytest
from numpy.testing import assert_array_equal

from mtwatch.model.samples import EX, HZ
from mtwatch.simulator.field import simulate_field
from mtwatch.streams.despike.context import BLOCK, ROWS
from mtwatch.streams.despike.screening import Screening
from tests.support.despiking import coarse, despike, transform


@pytest.mark.parametrize("sites", ["A", "AB", "ABC"])
@pytest.mark.parametrize("trouble", ["spikes", "fence", "coarse"])
def test_the_result_is_that_of_judging_every_stretch(monkeypatch, sites, trouble):
    survey = simulate_field(sites, 200 * BLOCK / 256, rate_hz=256, seed=len(sites), first=0)
    survey.add_spikes("A", 30)
    if trouble == "fence":
        survey.add_fence("A", size=300)
    elif trouble == "coarse":
        transform(survey, sites[-1], coarse)
    survey.values["A"][EX, 9000:9030] = survey.values[sites[-1]][HZ, 20_000:] = float("nan")
    asked, screen = [], Screening.channels_in_doubt
    monkeypatch.setattr(
        Screening, "channels_in_doubt", lambda *given: asked.append(screen(*given)) or asked[-1]
    )
    screened = despike(survey)
    monkeypatch.setattr(Screening, "channels_in_doubt", lambda *_: list(range(ROWS)))
    judged = despike(survey)
    assert screened.flags == judged.flags and len(judged.flags) > 10
    assert_array_equal(screened.cleaned.differences, judged.cleaned.differences)
    assert sum(map(len, asked)) < ROWS * len(asked) / 2
