"""From arrays to an EDI file and a plot, with no config and no database.

    python examples/arrays_to_edi.py [FOLDER]

The arrays are made up here: six hours at two sites over a half-space of 100 ohm m.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mtwatch

SAMPLES, RESISTIVITY_OHM_M = 6 * 3600, 100.0


def record(field_nt: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
    """What one site makes of the (2, n) magnetic field, with noise of its own."""
    frequency_hz = np.fft.rfftfreq(SAMPLES)
    z = np.sqrt(5j * RESISTIVITY_OHM_M * frequency_hz)  # (mV/km)/nT
    hx, hy = field_nt
    ex, ey = np.fft.irfft(z * np.fft.rfft([hy, -hx]))
    channels = {"hx": hx, "hy": hy, "hz": 0.2 * hx - 0.1 * hy, "ex": ex, "ey": ey}
    return xr.Dataset(
        {
            name: ("time", values + rng.normal(0, 0.02, SAMPLES))
            for name, values in channels.items()
        },
        {"time": pd.date_range("2024-03-01", periods=SAMPLES, freq="1s")},
    )


def main(folder: Path) -> None:
    rng = np.random.default_rng(1)
    steps_nt = rng.normal(0, 0.1, (2, SAMPLES))
    field_nt = (steps_nt - steps_nt.mean(axis=1, keepdims=True)).cumsum(axis=1)
    local, remote = record(field_nt, rng), record(field_nt, rng)
    local.attrs = {"latitude": -30.5, "longitude": 136.9}

    sounding = mtwatch.process({"LOCAL": local, "REMOTE": remote})["LOCAL"]

    mtwatch.write(sounding, folder / "LOCAL.edi")
    mtwatch.plot(sounding, folder / "LOCAL.png")
    rho_xy = sounding["rho"].sel(output="ex", input="hy")
    print(f"The median apparent resistivity is {float(rho_xy.median()):.0f} ohm m.")
    print(f"Wrote {folder / 'LOCAL.edi'} and {folder / 'LOCAL.png'}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
