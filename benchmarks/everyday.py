"""The README's fit and its `compare()`, beside an earlier release's, on one core. Run it in a clone, when idle."""

from __future__ import annotations

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RELEASE, COMMIT = "0.2.0", "7c20dba"
FITS = 10  # in each round
ROOT = Path(__file__).parents[1]


def timed(folder: str) -> tuple[float, float]:
    """The seconds for one fit, and for its comparison, with the transq in this folder."""
    sys.path.insert(0, folder)
    import transq as tq

    assert Path(tq.__file__).is_relative_to(folder)
    trial, times = tq.datasets.load_trial(), [time.perf_counter()]
    formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1) + anxiety"]
    for _ in range(FITS):
        fit = tq.qlearn(formulas, trial, action=["A1", "A2"], task="site", target="rural")
    times.append(time.perf_counter())
    fit.compare(propensity=0.5)
    return (times[1] - times[0]) / FITS, time.perf_counter() - times[1]


def run(n_rounds: int) -> None:
    from .common import print_table  # here, since the workers must not import transq before they choose which

    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1) as earlier, context.Pool(1) as current:
        archive = subprocess.check_output(["git", "archive", COMMIT, "transq", "data"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # They take turns, so that a drift in the machine's speed reaches both. The first round compiles and imports.
        rounds = [
            (earlier.apply(timed, [folder]), current.apply(timed, [str(ROOT)])) for _ in range(1 + n_rounds)
        ]
    rows = []
    for name, (before, now) in zip(("qlearn()", "compare()"), np.array(rounds[1:]).T, strict=True):
        ratios = before / now
        row = {
            "Call": name,
            f"Seconds in {RELEASE}": f"{np.median(before):.3f}",
            "Seconds": f"{np.median(now):.3f}",
        }
        rows.append(
            row | {"Ratio": f"{np.median(ratios):.1f}", "Range": f"{min(ratios):.1f} to {max(ratios):.1f}"}
        )
    print_table(f"The README's example (medians of {n_rounds} rounds)", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=21)
    run(parser.parse_args().runs)
