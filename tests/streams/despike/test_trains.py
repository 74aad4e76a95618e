from fractions import Fraction

import numpy as np
import pytest

from mtwatch.db.flags import add_flags, list_flags
from mtwatch.db.schema import PUBLISHED
from mtwatch.db.store import Store
from mtwatch.model.corrections import describe
from mtwatch.model.samples import Flag, Stream
from mtwatch.simulator import simulate_field
from mtwatch.streams.corrections import summarise
from tests.support.pipelines import assert_same_windows, config_of, excess_db, run_pipeline

SAMPLES = 256 * 192


def survey_at(rate_hz, samples=SAMPLES, sites="A", **options):
    return simulate_field(sites, samples / rate_hz, rate_hz=rate_hz, first=0, **options)


def trains_of(pipeline):
    return summarise([pipeline]).get("trains", [])


def unnotched(survey, mode="samples"):
    """A regular train is also a comb of lines, whose notches would hide what is left of it."""
    return config_of(survey, despike={"mode": mode, "notch_lines": False})


@pytest.mark.parametrize(
    ("rate_hz", "every_s", "options"),
    [
        (256, 1.2, {}),
        (150, 1.0, {"size_spread": 0.3, "jitter": 0.08}),
        (128, 1.5, {"channels": ["ey"], "size": 20}),
        (128, 1.1, {"channels": ["hx", "hy"], "size_spread": 0.1}),
        (32, 1.3, {"jitter": 0.02}),
        (1, 140, {"width_s": 30, "decay_s": 1}),
    ],
)
def test_a_train_is_subtracted_and_is_one_entry(rate_hz, every_s, options):
    survey = survey_at(rate_hz, seed=1)
    times = survey.add_fence("A", every_s, **options)
    clean = run_pipeline(survey, config=unnotched(survey), clean=True)[0]
    raw = run_pipeline(survey, config=unnotched(survey, "off"))[0]
    pipeline, flags = run_pipeline(survey, config=unnotched(survey))
    assert excess_db(raw, clean) > 20
    assert excess_db(pipeline, clean) < 3

    (train,) = trains_of(pipeline)
    assert train["period_s"] == pytest.approx(every_s, rel=0.03)
    assert train["channels"] == options.get("channels", ["hx", "hy", "hz", "ex", "ey"])
    assert len(times) - 90 < train["pulses"] < len(times)
    assert f"{train['pulses']} pulses" in describe({"trains": [train]})[0]
    (first,) = {flag.first for flag in flags if flag.kind == "train"}
    assert sum(flag.first > first + 200 for flag in flags if flag.kind != "train") <= 3


def test_nothing_is_subtracted_once_the_fence_is_off():
    survey = survey_at(128, strokes_per_s=10)
    times = survey.add_fence("A", span=(5000, 25_000))
    pipeline, flags = run_pipeline(survey, config=unnotched(survey))
    assert max(flag.stop for flag in flags if flag.kind == "train") == pytest.approx(
        times[-1], abs=3
    )
    clean = run_pipeline(survey, config=unnotched(survey), clean=True)[0]
    late = [each.buffers[0].windows.coefficients[-1400:] for each in (pipeline, clean)]
    np.testing.assert_allclose(*late, atol=1e-6)


@pytest.mark.parametrize("strokes_per_s", [0.5, 3, 20])
def test_lightning_is_no_train(strokes_per_s):
    survey = survey_at(256, 2 * SAMPLES, strokes_per_s=strokes_per_s)
    assert trains_of(run_pipeline(survey)[0]) == []


def test_despiking_leaves_no_period_worse_than_it_was():
    """These pulses keep no rhythm, so each is replaced, with an error that long periods feel."""
    survey = survey_at(256, 2 * SAMPLES, "AB")
    survey.add_fence("A", 1.5, jitter=0.6, size=30, decay_s=0.03)
    survey.record_with_coils("A", corner_hz=4)
    raw = run_pipeline(survey, config=unnotched(survey, "off"))[0]
    pipeline, flags = run_pipeline(survey, config=unnotched(survey))
    assert sum(flag.kind == "spike" for flag in flags) > 300
    assert excess_db(raw, pipeline, range(2)) > 10
    assert excess_db(pipeline, raw, range(9)) < 1.5


@pytest.mark.parametrize("seed", range(2))
def test_cuts_and_restarts_change_no_bit(seed):
    survey, rng = survey_at(128, 200 * 192, seed=seed), np.random.default_rng(seed)
    survey.add_fence("A", size_spread=0.2, span=(0, 17_000))
    survey.add_fence("A", 0.7, span=(14_000, survey.samples))
    survey.add_line("A", 50, 20)
    for first, length in ((9000, 30), (11_000, 300), (33_000, 1500)):
        survey.add_gap("A", first, first + length)
    (whole, flags), (cut, cut_flags) = (
        run_pipeline(survey, cuts=cuts) for cuts in ((), rng.integers(0, 200, 100))
    )
    assert len(trains_of(whole)) >= 2
    assert flags == cut_flags
    assert_same_windows(whole, cut)


def test_the_catalogue_lists_a_growing_train_once(sqlite_url):
    stream = Stream("A", Fraction(10))

    def train(first, stop):
        return stream, Flag("ex", first, stop, "train", True, f"to {stop}", stop)

    spike = stream, Flag("ex", 100, 105, "spike", True, "own history", 300)
    steps = [train(100, 500), spike, train(100, 900)], [train(100, 2000)], [train(600, 1500)]
    with Store.create(sqlite_url) as store, store.writing() as transaction:
        for found in (*steps, [train(5000, 6000)]):
            add_flags(transaction, found, PUBLISHED)
        listed = [flag["basis"] for flag in list_flags(transaction, ["A"])]
    assert listed == ["own history", "to 2000", "to 6000"]
