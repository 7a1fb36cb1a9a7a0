"""The value that the default's advice loses, beside its peers; and the coverage of contrasts under confounding."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd

import transq as tq

from . import courses, learners
from .common import LONG, mean_se, options, print_table, ratio_se, repeat

ONE_LASSO = "One lasso"  # separate_contrasts=False
PEERS = {
    "Least squares": learners.least_squares,
    "dWOLS": learners.dwols,
    "Shared dWOLS": learners.shared_dwols,
    "Forest": learners.forest,
}
FOREST_RUNS = 10  # it is slow, and far behind


def losses(design: courses.Design, seed: int) -> dict[str, float]:
    course, data = design[0][0], courses.study(design, seed)
    default = tq.TransLasso if len(design) > 1 else tq.Lasso
    found = {}
    for name, method in {"Default": default(), ONE_LASSO: default(separate_contrasts=False)}.items():
        found[name] = course.value_lost(tq.qlearn(course.formula, data, **LONG, method=method).recommend)
    for name, learn in PEERS.items():
        if name != "Forest" or seed < FOREST_RUNS:
            found[name] = course.value_lost(learn(course, data))
    return found


def _table(args: argparse.Namespace, title: str, designs: dict[str, courses.Design]) -> None:
    rows = []
    for name, design in designs.items():
        runs, course = repeat(losses, args, design), design[0][0]
        constant = min(
            course.value_lost(lambda rows, t, a=a: np.full(len(rows), a)) for a in range(course.actions)
        )
        row = {"Design": name, "Default": mean_se(runs["Default"], 4), ONE_LASSO: mean_se(runs[ONE_LASSO])}
        row |= {"Ratio": ratio_se(runs["Default"], runs[ONE_LASSO]), "Best constant": f"{constant:.3f}"}
        rows.append(row | {peer: mean_se(runs[peer]) for peer in PEERS})
    print_table(f"{title}: value lost for each decision, in {args.runs} runs", rows)


def development(args: argparse.Namespace) -> None:
    _table(args, "The designs that it was developed on", courses.DEVELOPMENT)


def held_out(args: argparse.Namespace) -> None:
    _table(args, "The designs that were held back", courses.HELD_OUT)


def covered(design: courses.Design, method: Any, seed: int) -> dict[Any, float]:
    """For each stage's contrast coefficients, whether the interval holds the truth, and its width."""
    course = design[0][0]
    fit = tq.qlearn(course.formula, courses.study(design, seed), **LONG, method=method)
    intervals, found = fit.bootstrap(200, seed, progress=False).conf_int(), {}
    for t in fit.stages:
        at_zero = course.advantages(t - 1, np.zeros((1, course.covariates)))[0, 1]
        truth = pd.Series([at_zero, *course.effects(t - 1)[1, 1:]], ["A", *(f"A:{x}" for x in course.names)])
        ends = intervals.loc[t].loc[truth.index]
        found |= {
            ("covers", t, term): float(ok) for term, ok in truth.between(ends["lower"], ends["upper"]).items()
        }
        found["width", t, ""] = float((ends["upper"] - ends["lower"]).mean())
    return found


def coverage(args: argparse.Namespace) -> None:
    args, rows = argparse.Namespace(**vars(args) | {"runs": 10 * args.runs}), []
    methods = {"Default": None, "DWOLS()": tq.DWOLS(), ONE_LASSO: tq.TransLasso(separate_contrasts=False)}
    cases = [("Confounded and bent", method) for method in methods]
    cases += [
        (name, "Default")
        for name in ("Bent, the source confounded the other way", "An effect that the later formula omits")
    ]
    for name, method in cases:
        means = repeat(covered, args, courses.DEVELOPMENT[name], methods[method]).mean()
        means.index = pd.MultiIndex.from_tuples(means.index)
        row = {"Design": name, "Method": method}
        for t in (1, 2):
            covers = means["covers"][t]
            row[f"Stage {t}: mean, lowest, highest"] = (
                f"{covers.mean():.3f}, {covers.min():.3f}, {covers.max():.3f}"
            )
        rows.append(row | {"Width": f"{means['width'].mean():.2f}"})
    print_table(f"Coverage of the contrasts' 95% intervals, in {args.runs} runs", rows)


if __name__ == "__main__":
    parts = {"development": development, "held_out": held_out, "coverage": coverage}
    arguments = options(__doc__, 30, parts)
    for part in arguments.only:
        parts[part](arguments)
