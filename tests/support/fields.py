"""One natural field over a uniform earth, as any instrument at any rate would record it.

It is made in the frequency domain, and shares no code with the product.
"""

from fractions import Fraction

import numpy as np

from mtwatch.config import parse_config
from mtwatch.model.samples import CHANNELS, Packet
from tests.support.offline import run_offline

START_S = 1_704_067_200  # 2024-01-01
TIPPER = np.array([0.2, -0.1])
# Calibration is tested apart from despiking, selection and alerts, which also saves time.
PLAIN = {
    "despike": {"mode": "off"},
    "estimate": {"selection": "off", "polarisation": False, "intervals_s": []},
    "alerts": {"enabled": False},
}


class Field:
    def __init__(self, duration_s, highest_hz=0.5, ohm_m=(100, 10), seed=0):
        """`ohm_m` is the resistivity for currents to the north, and to the east."""
        self.duration_s, self.ohm_m = duration_s, ohm_m
        self._rng = np.random.default_rng(seed)
        self.frequency_hz = np.arange(1, int(highest_hz * duration_s) + 1) / duration_s
        magnetic = self._red(2)
        electric = np.einsum("fij,jf->if", self.impedance(1 / self.frequency_hz), magnetic)
        self._spectra = np.vstack([magnetic, TIPPER @ magnetic, electric])

    def _red(self, rows):
        white = self._rng.normal(size=(rows, len(self.frequency_hz), 2)) @ [1, 1j]
        return 0.01 * white / self.frequency_hz / np.sqrt(self.duration_s)

    def impedance(self, period_s):
        xy, yx = (np.sqrt(5j * ohm_m / period_s) for ohm_m in self.ohm_m)
        return np.array([[0 * xy, xy], [-yx, 0 * xy]]).transpose(2, 0, 1)

    def record(self, rate_hz=1, azimuths_deg=(0, 90, 0, 90), **responses):
        """(5, n). Azimuths are of hx, hy, ex, ey; a response is a function of frequency."""
        spectra, count = self._spectra.copy(), int(self.duration_s * Fraction(rate_hz))
        for row, azimuth in zip((0, 1, 3, 4), np.radians(azimuths_deg), strict=True):
            north = row // 3 * 3
            spectra[row] = [np.cos(azimuth), np.sin(azimuth)] @ self._spectra[north : north + 2]
        for channel, response in responses.items():
            spectra[CHANNELS.index(channel)] *= response(self.frequency_hz)
        spectra *= self.frequency_hz < 0.47 * rate_hz
        values = np.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), count) * count
        floor = 1e-3 * np.diff(values).std(axis=1, keepdims=True)
        return values + floor * self._rng.normal(size=values.shape)

    def misfit(self, sounding, shortest_s=0, longest_s=np.inf):
        """The largest relative error of a row of Z in this range, which must have no hole."""
        within = (shortest_s <= sounding.period_s) & (sounding.period_s <= longest_s)
        truth = self.impedance(sounding.period_s[within])
        error = np.linalg.norm(sounding.z[within] - truth, axis=2) / np.linalg.norm(truth, axis=2)
        return np.nan_to_num(error, nan=np.inf).max()


def late(delay_s):
    return lambda frequency_hz: np.exp(-2j * np.pi * frequency_hz * delay_s)


def packet(site, values, rate_hz=1, after_s=0, lag=None):
    rate_hz = Fraction(rate_hz)
    lag = None if lag is None else np.broadcast_to(lag, values.shape)
    return Packet(site, rate_hz, int((START_S + after_s) * rate_hz), values, lag)


def plain_config(sites, method="ss", **estimate):
    """`sites` are tables by name, at 1 Hz unless they say otherwise."""
    sites = {name: {"sample_rate": 1} | table for name, table in sites.items()}
    estimate = PLAIN["estimate"] | {"method": method} | estimate
    return parse_config(PLAIN | {"sites": sites, "estimate": estimate})


def sound(packets, sites, method="ss", **estimate):
    """The best estimate of site A."""
    return run_offline(plain_config(sites, method, **estimate), packets, ["A"]).best("A")
