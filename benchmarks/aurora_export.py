"""Aurora's remote-reference result from an exported MTH5, against the known earth.

The site has coils, a dipole in mV, a reversed channel that is late, a spike and an outage. The
exit status is 1 if Z is off by 5 % at a period of which the record holds 100 cycles.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers import interpreter, run_peer
from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.model.samples import EX
from tests.support.fields import Field, late, packet
from tests.support.product import process, run

MOST_ERROR = 0.05


def export(field: Field, folder: Path) -> str:
    def coil(frequency_hz: np.ndarray) -> np.ndarray:
        return 800j * frequency_hz / (0.04 + 1j * frequency_hz)

    local = field.record(hx=coil, hy=coil, ex=lambda _: 0.05, ey=lambda f: -late(0.2)(f))
    local[EX, 50_000] += 1000 * np.diff(local[EX]).std()
    local[:, 40_000:41_000] = np.nan
    roots = {"zeros": [[0, 0]], "poles": [[-2 * np.pi * 0.04, 0]]}
    coiled = {"units": "mV", "response": {"units": "mV/nT", "factor": 800} | roots}
    electric = {"ex": {"units": "mV", "dipole_m": 50}, "ey": {"gain": -1, "delay_s": 0.2}}
    sites = {
        "A": {"sample_rate": 1, "channels": {"hx": coiled, "hy": coiled} | electric},
        "B": {"sample_rate": 1},
    }
    database, config = f"sqlite:///{folder}/mtwatch.db", parse_config({"sites": sites})
    with Store.create(database) as store:
        process(store, config, [packet("A", local), packet("B", field.record())])
    words = "--series", "cleaned", "--format", "mth5", "--out", folder
    return run("export", "--db", database, *words).strip()


def main() -> None:
    field, python = Field(86_400), interpreter("aurora") or sys.exit("Aurora cannot be installed")
    with tempfile.TemporaryDirectory() as folder:
        # Aurora's usual window, a boxcar, lets a red spectrum leak.
        found = run_peer("aurora", python, Path(export(field, Path(folder))), window="hann")
    period_s, z = found["period_s"], found["z"]
    truth = field.impedance(period_s)
    error = (np.linalg.norm(z - truth, axis=2) / np.linalg.norm(truth, axis=2)).max(axis=1)
    for row in zip(period_s, error, strict=True):
        print("{:7.1f} s {:6.1%}".format(*row))
    print(f"error of the worse row of Z: median {np.median(error):.1%}, largest {error.max():.1%}")
    sys.exit(not error[100 * period_s <= field.duration_s].max() < MOST_ERROR)


if __name__ == "__main__":
    main()
