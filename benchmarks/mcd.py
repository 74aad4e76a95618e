"""The deterministic MCD beside R's robustbase: the same answers, and the time for each.

--reference DIR   compare with the fits of covMcd(nsamp = "deterministic") in DIR, where NAME.csv
                  holds a data matrix and NAME.json its raw_centre and raw_subset_log_determinant
--speed           time both on one thread; needs Rscript with robustbase (r-cran-robustbase)
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from mtwatch.kernels.mcd import Mcd, mcd
from mtwatch.model.arrays import Floats

TOLERANCE = 1e-5
TARGET_RATIO = 10
R_PROGRAM = """
x <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
run <- function() fit <<- robustbase::covMcd(x, nsamp = "deterministic")
seconds <- replicate(3, sum(system.time(run())[1:2]))
cat(min(seconds), format(determinant(cov(x[fit$best, ]))$modulus, digits = 12))
"""


def fit(points: Floats) -> Mcd:
    found = mcd(points)
    if found is None:
        sys.exit("the points are degenerate")
    return found


def matches_reference(folder: Path) -> bool:
    answers, holds = sorted(folder.glob("*.json")), True
    if not answers:
        sys.exit(f"{folder} holds no reference fits")
    for path in answers:
        expected = json.loads(path.read_text())
        found = fit(np.loadtxt(path.with_suffix(".csv"), delimiter=",").T)
        determinant = abs(found.raw_log_determinant - expected["raw_subset_log_determinant"])
        centre = np.abs(found.raw_centre - expected["raw_centre"]).max()
        same = determinant < TOLERANCE and centre < TOLERANCE
        holds &= bool(same)
        print(
            f"{path.stem:8} log determinant off by {determinant:.1e}, centre by {centre:.1e}; "
            f"{np.sum(found.kept != expected['kept'])} weights differ{'' if same else '  MISMATCH'}"
        )
    return holds


def keeps_up_with_r(events: int) -> bool:
    """Prints the times. Only a determinant above R's is a failure, since times vary."""
    rng = np.random.default_rng(events)
    points = (np.eye(4) + 0.5 * rng.standard_normal((4, 4))) @ rng.standard_normal((4, events))
    points[:, : 3 * events // 10] += np.array([[6], [-4], [5], [3]])
    seconds = []
    for _ in range(8):
        start = time.process_time()
        found = fit(points)
        seconds.append(time.process_time() - start)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "points.csv"
        np.savetxt(path, points.T, delimiter=",")
        printed = subprocess.check_output(["Rscript", "-e", R_PROGRAM, path], text=True)
    r_seconds, r_determinant = map(float, printed.split())
    print(
        f"{events:7} events: {1e3 * min(seconds):.1f} ms, R {1e3 * r_seconds:.0f} ms, "
        f"{r_seconds / min(seconds):.1f} times as fast (target {TARGET_RATIO}); "
        f"log determinant {found.raw_log_determinant:.6f}, R {r_determinant:.6f}"
    )
    return found.raw_log_determinant < r_determinant + TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--reference", type=Path, metavar="DIR")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if not (options.reference or options.speed):
        parser.error("give --reference DIR, --speed, or both")
    if options.speed and not shutil.which("Rscript"):
        sys.exit("--speed needs Rscript; on Debian, install r-cran-robustbase")
    results = [matches_reference(options.reference)] if options.reference else []
    results += [keeps_up_with_r(events) for events in (3000, 100_000) if options.speed]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
