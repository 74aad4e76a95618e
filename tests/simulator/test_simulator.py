from fractions import Fraction

import numpy as np
import pytest
from scipy.signal import stft

from mtwatch.model.samples import CHANNELS
from mtwatch.simulator import Earth, simulate


def fitted(outputs, inputs, rate_hz, band=slice(30, 35)):
    """The least-squares transfer function in one band, and that band's period."""
    frequency, _, y = stft(np.diff(outputs), float(rate_hz), nperseg=512)
    x = stft(np.diff(inputs), nperseg=512)[2][:, band].reshape(len(inputs), -1)
    solution = np.linalg.lstsq(x.T, y[:, band].reshape(len(outputs), -1).T)[0]
    return solution.T, 1 / frequency[band].mean()


def test_half_space_has_the_textbook_impedance():
    z = Earth.half_space(100).impedance(10.0)[0]
    np.testing.assert_allclose(z, [[0, 5 + 5j], [-5 - 5j, 0]], atol=1e-9)


def test_layers_give_the_top_then_the_conductance_then_the_basement():
    period_s = np.array([1e-5, 1.0, 1e9])
    z = Earth.layered([1, 1e8], [20]).impedance(period_s)[:, 0, 1]
    resistivity = 0.2 * period_s * abs(z) ** 2
    assert resistivity[0] == pytest.approx(1, rel=1e-3)
    assert abs(z[1]) * 4e-4 * np.pi == pytest.approx(1 / 20, rel=0.01)  # ohms, over 20 siemens
    assert resistivity[2] == pytest.approx(1e8, rel=0.05)


def test_current_along_the_strike_meets_the_resistivity_along_it():
    z = Earth.anisotropic([10], [1000], strike_deg=30).impedance(5.0)[0]
    along, across = np.array([3**0.5, 1]) / 2, np.array([-1, 3**0.5]) / 2
    np.testing.assert_allclose(z @ across, along * 5**0.5 * (1 + 1j))
    assert np.linalg.norm(z @ along) ** 2 == pytest.approx(1000)


@pytest.mark.parametrize("rate_hz", [Fraction(1, 60), Fraction(1), Fraction(1024)])
def test_records_hold_the_transfer_functions_of_their_earths(rate_hz):
    survey = simulate(["a", "b"], 30_001, rate_hz=rate_hz, seed=3, noise=0.01)
    a, b = survey.values.values()
    earth = survey.earths["a"]
    found, period_s = fitted(a[2:], a[:2], rate_hz)
    np.testing.assert_allclose(found[0], earth.tipper(period_s)[0], atol=0.005)
    z = earth.impedance(period_s)[0]
    np.testing.assert_allclose(found[1:], z, atol=0.02 * abs(z).max())
    between = earth.magnetic(period_s) @ np.linalg.inv(survey.earths["b"].magnetic(period_s))
    np.testing.assert_allclose(fitted(a[:2], b[:2], rate_hz)[0], between[0], atol=0.005)


def test_packets_carry_the_whole_record_in_order_of_time():
    survey = simulate(["a", "b"], 1000)
    survey.add_gap("b", 100, 400)
    packets = list(survey.packets(64))
    assert [packet.first for packet in packets] == sorted(packet.first for packet in packets)
    rebuilt = {site: np.full((5, 1000), np.nan) for site in "ab"}
    for packet in packets:
        start = packet.first - survey.first
        rebuilt[packet.site][:, start : start + 64] = packet.values
    np.testing.assert_equal(rebuilt, survey.values)


def test_the_list_of_implants_names_exactly_what_changed():
    survey = simulate(["a", "b"], 8000, seed=1)
    survey.add_spikes("a", 20)
    survey.add_pulses("a", span=(0, 2000))
    named = np.zeros((5, 8000), bool)
    for _, channel, first, stop, _ in survey.implanted:
        named[CHANNELS.index(channel), first - survey.first : stop - survey.first] = True
    np.testing.assert_equal(survey.values["a"] != survey.clean["a"], named)
    np.testing.assert_equal(survey.values["b"], survey.clean["b"])


def test_near_field_noise_is_in_phase_and_polarised_as_asked():
    survey = simulate(["a"], 20_000)
    spans = survey.add_near_field("a", 3, share=0.3, direction_deg=60)
    noise = np.diff(survey.values["a"] - survey.clean["a"])
    assert sum(stop - first for first, stop in spans) == 6000
    np.testing.assert_allclose(noise[1], 3**0.5 * noise[0], atol=1e-9)
    np.testing.assert_allclose(noise[3:], survey.near_field_impedance("a") @ noise[:2], atol=1e-9)


def test_added_noise_has_the_strength_asked_for_in_its_span_only():
    survey = simulate(["a"], 40_000, seed=2)
    survey.add_noise("a", ["hy", "ex"], 2.0, (20_000, 40_000))
    noise = np.diff(survey.values["a"] - survey.clean["a"])
    usual = np.median(abs(np.diff(survey.clean["a"])), axis=1) / 0.6745
    np.testing.assert_allclose(noise[:, 20_000:].std(axis=1) / usual, [0, 2, 0, 2, 0], rtol=0.3)
    assert (noise[:, 1000:19_000].std(axis=1) < 0.1 * usual).all()


def test_storms_and_the_daily_cycle_scale_the_source():
    def change(**options):
        return np.diff(simulate(["a"], 1440, rate_hz=Fraction(1, 60), **options).values["a"][0])

    calm, stormy, daily = change(), change(storm=(300, 900)), change(daily_cycle=4)
    assert stormy[300:700].std() / calm[300:700].std() == pytest.approx(10, rel=0.05)
    assert daily[660:780].std() / calm[660:780].std() == pytest.approx(2, rel=0.05)
    assert daily[:100].std() / calm[:100].std() == pytest.approx(0.5, rel=0.1)
