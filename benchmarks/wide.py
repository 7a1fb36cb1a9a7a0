"""Speed with many covariates and few subjects, as ratios within one run. Run it on an idle machine. Simulated data."""

from __future__ import annotations

import argparse
import gc
import itertools
import time
import warnings
from typing import Any

import numpy as np

import transq as tq

from .common import LONG, options, print_table
from .workloads import Adelie, Glmnet, Wide

SHAPES = {
    "small": Wide(100, 500, 100),
    "scarce": Wide(90, 610, 600),
    "sparse": Wide(200, 2000, 500),
    "dense": Wide(200, 1800, 450, is_dense=True),
    "sources": Wide(200, 2000, 500, n_sources=10),
    "widest": Wide(250, 1750, 2200),
    "binomial_small": Wide(100, 500, 100, family="binomial"),
    "binomial_scarce": Wide(100, 500, 500, family="binomial"),
    "binomial": Wide(200, 2000, 500, family="binomial"),
}
_CALLS = itertools.count()


def held_out_error(shape: Wide, predictor: np.ndarray, y: np.ndarray) -> float:
    """Squared error, or log loss."""
    is_binomial = shape.family == "binomial"
    return float(np.mean(np.logaddexp(0, predictor) - y * predictor if is_binomial else (y - predictor) ** 2))


def ours(shape: Wide, seed: int) -> tuple[float, float, float]:
    """The seconds from the frame to the fit, its held-out error, and its violation of optimality."""
    names = f"x{next(_CALLS)}_"  # new each time, so that the formula is parsed anew
    data, new = shape.sample(seed, prefix=names), shape.sample(seed, 3000)
    gc.collect()  # as R's system.time does before it starts the clock
    start = time.perf_counter()
    fit = tq.qlearn(shape.FORMULA, data, **LONG, method=tq.TransLasso(family=shape.family))
    took, error = (
        time.perf_counter() - start,
        held_out_error(shape, shape.columns(new) @ fit.params.to_numpy(), new["R"]),
    )
    return took, error, fit.stage_table()["violation"].max()


def theirs(shape: Wide, seed: int, regress: Any) -> tuple[float, float]:
    """Two cross-validated lassos on a matrix that is ready: all rows, and then the target's with an offset."""
    data, new = shape.sample(seed), shape.sample(seed, 3000)
    x, y, target = shape.columns(data), data["R"].to_numpy(), (data["task"] == "target").to_numpy()
    coef = regress(x, y)
    coef = coef + regress(x[target], y[target], x[target] @ coef)
    return regress.seconds, held_out_error(shape, shape.columns(new) @ coef, new["R"])


def run(args: argparse.Namespace) -> None:
    peers = {
        name: peer for name, peer in {"cv.glmnet": Glmnet, "adelie": Adelie}.items() if peer.is_installed()
    }
    for family in ("gaussian", "binomial"):
        ours(Wide(50, 100, 100, family=family), 0)  # which loads the compiled loops
    rows = []
    for shape in map(SHAPES.__getitem__, args.only):
        turns = [  # so that a drift in the machine's speed reaches all alike
            {"transq": ours(shape, seed)}
            | {name: theirs(shape, seed, peer(shape.family)) for name, peer in peers.items()}
            for seed in range(args.runs)
        ]
        own = np.array([turn["transq"] for turn in turns])
        row = {"Subjects (target)": f"{shape.n_target + shape.n_source:,} ({shape.n_target})"}
        row |= {"Sources": str(shape.n_sources), "Columns": f"{2 * shape.p + 2:,}"}
        row["Truth"] = ("many small effects" if shape.is_dense else "sparse") + ", binomial" * (
            shape.family != "gaussian"
        )
        row |= {"Seconds": f"{np.median(own[:, 0]):.2f}", "Error": f"{own[:, 1].mean():.3f}"}
        for name in peers:
            took, error = np.array([turn[name] for turn in turns]).T
            ratios = took / own[:, 0]
            row[f"Speed against {name}"] = (
                f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
            )
            row[f"{name}'s error"] = f"{error.mean():.3f}"
        rows.append(row | {"Violation": f"{own[:, 2].max():.0e}"})
    print_table(f"Wide data, one stage ({args.runs} data sets; a peer that is absent is left out)", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(options(__doc__, 5, SHAPES))
