"""Site BP02 in Adelaide against BIRRP's result, from files and over MQTT.

    python -m benchmarks.adelaide DIR

DIR holds, from MTpy's examples, the miniSEED of BP02 and BP03, instrument_response.txt and
BP02.edi. It needs Mosquitto. The exit status is 1 if Zyx is off by over 10 % or 12 degrees.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support.product import COMMAND, Daemon, ask
from tests.support.servers import Mosquitto, wait_for

SHORTEST_S, LONGEST_S = 1.4, 11.4
MOST_AMPLITUDE, MOST_PHASE_DEG = 0.10, 12.0


def write_config(data: Path, path: Path) -> None:
    table = json.dumps(str(data / "instrument_response.txt"))
    response = f'{{file = {table}, units = "1", columns = ["frequency", "real", "imaginary"]}}'
    coils = "".join(f"channels.{name}.response = {response}\n" for name in ("hx", "hy"))
    sites = "".join(f"[sites.{name}]\nsample_rate = 10\n{coils}" for name in ("BP02", "BP03"))
    path.write_text(f'[estimate]\nmethod = "rr"\n[web]\nenabled = false\n{sites}')


def from_files(files: list[Path], config: Path, database: str) -> dict:
    return ask("process", *files, "--config", config, "--db", database)


def over_mqtt(files: list[Path], config: Path, database: str) -> dict:
    total = sum(stream["samples"] for stream in ask("inspect", *files)["streams"])

    def stored() -> int:
        return sum(site["samples"] for site in ask("status", "--db", database)["sites"].values())

    with Mosquitto() as broker:
        words = ["--config", config, "--broker", f"mqtt://127.0.0.1:{broker.port}"]
        with Daemon(*words, "--db", database) as daemon:
            daemon.start()
            playing = [*files, *words, "--speed", "0", "--format", "mseed"]
            subprocess.run([*COMMAND, "publish", *playing], check=True)
            wait_for(lambda: stored() == total, "all samples")
            daemon.stop()
    return ask("show", "--db", database)


def reference(edi: Path, period_s: np.ndarray) -> np.ndarray:
    """Zyx, interpolated in the logarithm of the period."""
    frequency_hz, real, imaginary = (
        np.array(re.search(rf">{name} .*\n([^>]*)", edi.read_text())[1].split(), float)
        for name in ("FREQ", "ZYXR", "ZYXI")
    )
    return np.interp(np.log(period_s), -np.log(frequency_hz), real + 1j * imaginary)


def report(title: str, shown: dict, edi: Path) -> bool:
    site = shown["sites"]["BP02"]
    period_s = np.array([each for each in site["period"] if SHORTEST_S <= each <= LONGEST_S])
    found = [site["z"][site["period"].index(each)][1][0] or [np.nan] * 2 for each in period_s]
    ratio = np.array(found) @ [1, 1j] / reference(edi, period_s)
    amplitude, phase_deg = np.abs(ratio) - 1, np.angle(ratio, deg=True)
    print(title)
    for row in zip(period_s, 100 * amplitude, phase_deg, strict=True):
        print("  {:5.2f} s {:+6.1f} % {:+6.1f} degrees".format(*row))
    within = (np.abs(amplitude) <= MOST_AMPLITUDE) & (np.abs(phase_deg) <= MOST_PHASE_DEG)
    return len(within) >= 6 and bool(within.all())


def main() -> None:
    data, held = Path(sys.argv[1]).absolute(), []
    with tempfile.TemporaryDirectory() as folder:
        write_config(data, config := Path(folder) / "mtwatch.toml")
        for way in (from_files, over_mqtt):
            database = f"sqlite:///{folder}/{way.__name__}.db"
            shown = way(sorted(data.glob("*.mseed")), config, database)
            held.append(report(way.__name__.replace("_", " "), shown, data / "BP02.edi"))
    sys.exit(not all(held))


if __name__ == "__main__":
    main()
