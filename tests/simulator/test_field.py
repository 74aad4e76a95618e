import numpy as np
import pytest
from scipy.signal import coherence, csd, welch
from scipy.stats import kurtosis

from mtwatch.model.samples import EX, HX, HY
from mtwatch.simulator import Earth, simulate, simulate_field


def near(frequency_hz, values, wanted_hz):
    return values[np.abs(frequency_hz / wanted_hz - 1) < 0.1].mean()


def test_the_field_has_a_dead_band_between_pulsations_and_the_schumann_resonance():
    survey = simulate_field("AB", 1200, rate_hz=64)
    a, b = (np.diff(survey.values[site][HX]) for site in "AB")
    frequency_hz, shared = coherence(a, b, 64, nperseg=4096)
    slow, dead, fast = (near(frequency_hz, shared, hz) for hz in (0.062, 0.8, 7.8))
    assert dead < 0.5 < 0.9 < min(slow, fast)
    frequency_hz, power = welch(survey.values["A"][HX], 64, nperseg=4096)
    assert 0.3e-3 < near(frequency_hz, power, 7.8) ** 0.5 < 3e-3  # about 1 pT per root hertz
    assert kurtosis(a) > 20  # strokes of lightning


def test_a_half_space_through_coils_gives_its_impedance_over_their_response():
    survey = simulate_field({"A": Earth.half_space(100)}, 300, rate_hz=128, noise=0)
    response = survey.record_with_coils("A", corner_hz=10)["hy"]["response"]
    electric, magnetic = np.diff(survey.values["A"][[EX, HY]])
    frequency_hz, cross = csd(magnetic, electric, 128, nperseg=1280)
    found = (cross / welch(magnetic, 128, nperseg=1280)[1])[frequency_hz == 10]
    coil = response["factor"] * 1j / (1 + 1j)
    np.testing.assert_allclose(found * coil, 50 + 50j, rtol=0.02)


def test_active_spans_are_stronger():
    values = simulate_field("A", 9000, active=[(3000, 6000)], noise=0).values["A"][HX]
    assert np.diff(values[3500:5500]).std() > 5 * np.diff(values[:3000]).std()


def test_a_harmonic_above_half_the_rate_folds_back():
    survey = simulate("A", 4096, rate_hz=128)
    survey.add_line("A", 50, 30, harmonics=(1, 0, 0.5))
    frequency_hz, power = welch(survey.values["A"][HX] - survey.clean["A"][HX], 128, "boxcar")
    assert frequency_hz[np.argsort(-power)[:2]].tolist() == [50, 22]


def test_each_pulse_of_a_fence_has_the_same_area_wherever_it_falls():
    survey = simulate("A", 4000, rate_hz=100)
    times = survey.add_fence("A", 1.013, decay_s=0.02).astype(int)[:-1]
    added = survey.values["A"][EX] - survey.clean["A"][EX]
    areas = np.array([added[time - 20 : time + 60].sum() for time in times])
    assert len(times) == 38
    assert areas.std() < 0.003 * abs(areas.mean())
    assert added[times].std() > 0.2 * abs(added[times].mean())


def test_a_drifting_clock_shows_the_field_ever_later():
    survey = simulate("A", 2001)
    survey.drift_clock("A", gain_s_per_day=86.4, offset_s=3)
    late, true = survey.values["A"], survey.clean["A"]
    assert np.isnan(late[:, :3]).all()
    np.testing.assert_allclose(late[:, [1000, 2000]], true[:, [996, 1995]], atol=1e-6)


def test_a_failing_electrode_changes_its_span_alone():
    survey = simulate("A", 3000)
    survey.fail_electrode("A", "ex", (1000, 2000), gain=0.3)
    ratio = np.diff(survey.values["A"][EX]) / np.diff(survey.clean["A"][EX])
    assert ratio[[500, 1500, 2500]] == pytest.approx([1, 0.3, 1])
