"""Results depend on the samples alone."""

import io
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtwatch.config import Despike
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY, Despiker
from tests.support.despiking import add_hum, levels_of, survey_of

BLOCKS = 70


@cache
def troubled(seed):
    """A little of everything, at random."""
    rng, survey = np.random.default_rng(seed), survey_of("ABC", BLOCKS, seed=seed)
    for site in "ABC":
        survey.add_spikes(site, at=rng.integers(0, survey.samples, 15), length=(1, 300))
        survey.add_steps(site, at=rng.integers(0, survey.samples, 5))
        start = int(rng.integers(0, survey.samples - 900))
        survey.add_pulses(site, span=(start, start + 900))
        if rng.random() < 0.5:
            add_hum(survey, site, 50, seed=seed)
        for length in (1, 2, 30, 64, 65, 400, 800, 1500):
            first = int(rng.integers(0, survey.samples))
            some = [["ex"], ["hx", "hy", "hz"]][length % 2]
            survey.add_gap(site, first, first + length, *([some] if rng.random() < 0.3 else []))
    return levels_of(survey, "A")


def saved_and_restored(despiker, remotes, mode):
    stored = io.BytesIO()
    np.savez(stored, **despiker.state())
    stored.seek(0)
    fresh = Despiker(despiker.position, remotes, Despike(mode=mode))
    fresh.restore(dict(np.load(stored)))
    return fresh


@cache
def run(seed, mode, cuts=()):
    """`cuts` are (block, whether to restart there). Silence is skipped as the engine skips it."""
    levels, despiker = troubled(seed), Despiker(0, "BC", Despike(mode=mode))
    out, flags = np.full((3, 5, levels.shape[1]), np.nan), []
    for block, restart in [*sorted(cuts), (levels.shape[1] // BLOCK, False)]:
        piece = levels[:, despiker.position : block * BLOCK]
        if piece.size and despiker.is_empty and np.isnan(piece[:5]).all():
            despiker.skip_to(block * BLOCK)
        else:
            stretches, raised = despiker.process(piece)
            flags += raised
            for each in stretches:
                span = slice(each.first + DELAY, each.first + DELAY + each.differences.shape[1])
                out[:, :, span] = each.differences, each.replaced, each.missing
        if restart:
            despiker = saved_and_restored(despiker, "BC", mode)
    return out, flags


def assert_same(one, other):
    assert one[1] == other[1]
    assert np.array_equal(one[0], other[0], equal_nan=True)


@settings(max_examples=20)
@given(
    st.integers(0, 5),
    st.sampled_from(["samples", "samples", "windows"]),
    st.lists(st.tuples(st.integers(0, BLOCKS), st.booleans()), min_size=3, max_size=25),
)
def test_cuts_and_restarts_change_no_bit(seed, mode, cuts):
    assert len(run(seed, mode)[1]) > 20
    assert_same(run(seed, mode, tuple(cuts)), run(seed, mode))


@pytest.mark.parametrize("seed", range(2))
def test_a_restart_at_every_block_changes_no_bit(seed):
    assert_same(
        run(seed, "samples", tuple((block, True) for block in range(BLOCKS))), run(seed, "samples")
    )


@pytest.mark.parametrize("seed", range(6))
def test_flags_and_marks_agree(seed):
    (differences, replaced, missing), flags = run(seed, "samples")
    assert np.array_equal(np.isfinite(differences), np.isfinite(missing))
    flagged = np.zeros(replaced.shape, bool)
    for flag in flags:
        row, span = (
            ["hx", "hy", "hz", "ex", "ey"].index(flag.channel),
            slice(flag.first + DELAY, flag.stop + DELAY + 1),
        )
        assert flag.first < flag.stop <= flag.found_at <= flag.stop + 3 * BLOCK
        flagged[row, span] |= flag.replaced
        if flag.kind == "gap":
            assert (missing[row, span] != 0).all() != flag.replaced
    assert not ((replaced == 1) & ~flagged).any()


def test_remotes_are_restored_by_name():
    levels, despiker = troubled(0), Despiker(0, "BC", Despike())
    despiker.process(levels[:, : 30 * BLOCK])
    state = saved_and_restored(despiker, "DB", "samples").state()
    for key, array in despiker.state().items():
        if ":C/" not in key:
            np.testing.assert_array_equal(state[key], array)
    assert state["bank:B/normal"].any()
    assert not state["bank:D/normal"].any()


@pytest.mark.parametrize("shape", [(10, BLOCK + 1), (5, BLOCK)])
def test_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match="not whole blocks of 2 sites"):
        Despiker(0, "B", Despike()).process(np.zeros(shape))
