import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.estimation.separated_series import separate_series, separating_remote
from mtwatch.model.errors import MtwatchError
from mtwatch.simulator import simulate
from tests.support.recordings import estimate, record


@pytest.fixture(scope="module")
def railway():
    survey = simulate("AB", 65536, rate_hz=10, seed=1, noise=0.01)
    survey.add_near_field("A", 2, impulsive=True)
    return survey, estimate(survey, record(survey, 5))


def test_the_natural_part_of_a_span_is_the_record_without_the_noise(railway):
    survey, sounding = railway
    span = np.s_[:, 20_000:24_000]
    local, clean = survey.values["A"][span], survey.clean["A"][span]
    assert separating_remote(sounding) == "B"
    natural, noise = separate_series(local, survey.values["B"][span], survey.rate_hz, sounding)
    assert_allclose(natural + noise, local)
    size = np.diff(clean).std(axis=1)
    assert np.all(np.diff(local - clean).std(axis=1) > 0.8 * size)
    assert np.all(np.diff(natural - clean).std(axis=1) < 0.15 * size)
    assert np.all((natural - clean)[:2].std(axis=1) < 0.15 * clean[:2].std(axis=1))


def test_gaps_stay_gaps(railway):
    survey, sounding = railway
    local, remote = (survey.values[site][:, :2000].copy() for site in "AB")
    local[3, 100:200] = remote[0, 900:950] = remote[2:] = np.nan
    natural, noise = separate_series(local, remote, survey.rate_hz, sounding)
    expected = np.isnan(local) | np.isnan(remote[0])
    assert np.array_equal(np.isnan(natural), expected) and np.array_equal(np.isnan(noise), expected)


def test_a_site_with_no_remote_is_refused():
    survey = simulate("A", 2048)
    with pytest.raises(MtwatchError, match="needs a remote"):
        separating_remote(estimate(survey, record(survey, 1)))
