"""The default estimator's accuracy, beside its peers, with helpful and harmful sources."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd

import transq as tq

from . import designs
from .common import fit_model, mean_se, options, print_table, ratio_se, repeat, squared_error
from .peers import TwoStepLassoCV


def errors(design: designs.Design, methods: dict[str, Any], seed: int) -> dict[str, float]:
    model, data = design["target"][0], tq.simulate.cohorts(design, seed)
    return {
        name: squared_error(fit_model(model, data, m).params, model.params) for name, m in methods.items()
    }


def against(
    args: argparse.Namespace, title: str, cases: dict[str, designs.Design], peer: str, method: Any
) -> None:
    rows = []
    for name, design in cases.items():
        runs = repeat(errors, args, design, {"ours": tq.TransLasso(), "peer": method})
        cells = {
            "TransLasso()": mean_se(runs.ours),
            peer: mean_se(runs.peer),
            "Ratio": ratio_se(runs.ours, runs.peer),
        }
        rows.append({"Design": name, **cells})
    print_table(title, rows)


def other(args: argparse.Namespace) -> None:
    against(args, "Against scikit-learn", designs.OTHER, "Two-step LassoCV", TwoStepLassoCV())


def harmful(args: argparse.Namespace) -> None:
    against(args, "Only harmful sources", designs.HARMFUL, "Lasso()", tq.Lasso())
    against(args, "Helpful sources among harmful ones", designs.MIXED, "Lasso()", tq.Lasso())


def star_errors(star: pd.DataFrame, seed: int) -> dict[str, float]:
    """One of the 20 largest schools, cut to 25 pupils: the last stage's error on its other pupils."""
    last = star[star["stage"] == 3]
    school = last["task"].value_counts().sort_index().nlargest(20).index[seed % 20]
    pupils = last.loc[last["task"] == school, "id"].to_numpy()
    held_out = np.random.default_rng(seed).permutation(pupils)[25:]
    test = last[last["id"].isin(held_out)]
    formula = "reward ~ action * (prev_read + prev_math + prev_action + k_aide + female + black + age)"
    found = {}
    for name, method in {"ours": tq.TransLasso(), "peer": tq.Lasso()}.items():
        keys = {"action": "action", "id": "id", "stage": "stage", "task": "task", "target": school}
        fit = tq.qlearn(formula, last[~last["id"].isin(held_out)], **keys, method=method)
        q = fit.predict(test, stage=3)
        # A target that took one action alone has one column of Q-values.
        taken = q.to_numpy()[np.arange(len(q)), q.columns.get_indexer(test["action"])]
        found[name] = float(np.mean((test["reward"] - taken) ** 2))
    return found


def star(args: argparse.Namespace) -> None:
    if args.data is None:
        print("\nSTAR is left out: pass --data with the folder that holds star_long.csv.")
        return
    runs = repeat(star_errors, args, pd.read_csv(args.data / "star_long.csv"))
    row = {
        "TransLasso()": mean_se(runs.ours),
        "Lasso()": mean_se(runs.peer),
        "Ratio": ratio_se(runs.ours, runs.peer),
    }
    print_table("STAR schools as targets of 25 pupils: last-stage squared error", [row])


if __name__ == "__main__":
    parts = {"other": other, "harmful": harmful, "star": star}
    arguments = options(__doc__, 200, parts)
    for part in arguments.only:
        parts[part](arguments)
