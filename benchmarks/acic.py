"""`learner="boost"` on the ACIC 2016 data, beside boosting by arm and EconML's causal forest.

The covariates are real, and the treatments and outcomes simulated (Dorie and others, 2019). It needs the packages
causallib, which holds ten of the data sets, and econml.
"""

from __future__ import annotations

import argparse
import resource
from typing import Any

import numpy as np
from causallib.datasets import load_acic16
from econml.dml import CausalForestDML
from sklearn.ensemble import HistGradientBoostingRegressor

import transq as tq

from .common import LONG, mean_se, options, print_table, ratio_se, repeat, seconds
from .curved import Study

N_SETS, N_TARGET, N_NEW = 10, 200, 400
SUBGROUPS = ("x_1", "x_30", "x_45")  # the subgroup has the highest values of one of these


def forest(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> Any:
    return CausalForestDML(discrete_treatment=True, random_state=0, n_jobs=1).fit(y, a, X=x)


def _losses(run: int) -> dict[str, float]:
    """As a share of what the better of treating all and treating none loses, in the subgroup's other members."""
    found, rng = load_acic16(instance=run % N_SETS + 1), np.random.default_rng(run)
    x = found.X.astype(float).set_axis([f"v{j}" for j in range(found.X.shape[1])], axis=1)
    ranking = np.lexsort([rng.random(len(x)), found.X[SUBGROUPS[run // N_SETS % len(SUBGROUPS)]]])
    target, new = np.split(rng.permutation(ranking[-(N_TARGET + N_NEW) :]), [N_TARGET])
    effect = np.diff(found.po.to_numpy(), axis=1)[:, 0]
    cost = np.median(effect[new])
    data = x.assign(
        a=found.a, y=found.y - cost * found.a, task=np.where(x.index.isin(target), "target", "source")
    )
    data = data.drop(index=new)

    columns, a, y = data[x.columns].to_numpy(), data["a"].to_numpy(), data["y"].to_numpy()
    by_arm = [HistGradientBoostingRegressor(random_state=0).fit(columns[a == k], y[a == k]) for k in (0, 1)]
    advice = {
        name: tq.qlearn(
            "y ~ a * .", data, action="a", task="task", target="target", learner=learner
        ).recommend(x.iloc[new])
        for name, learner in {"The learner": "boost", "The formula": None}.items()
    }
    new_x = x.to_numpy()[new]
    advice["Boosting by arm"] = by_arm[1].predict(new_x) > by_arm[0].predict(new_x)
    advice["Causal forest"] = forest(columns, a, y).effect(new_x) > 0

    gain = effect[new] - cost
    best, constant = np.maximum(gain, 0).mean(), max(gain.mean(), 0)
    if best - constant < 0.01 * found.y.std():  # the effect hardly varies, so there is nothing to lose
        return {}
    return {
        name: (best - np.mean(gain * np.asarray(each))) / (best - constant) for name, each in advice.items()
    }


def advice(args: argparse.Namespace) -> None:
    runs = repeat(_losses, args).dropna()
    rows = [
        {
            "Method": name,
            "Loss": mean_se(runs[name]),
            "The learner's over it": ratio_se(runs["The learner"], runs[name]),
        }
        for name in runs
    ]
    print_table(f"Value lost, as a share of the best constant's, in {len(runs)} of {args.runs} runs", rows)


def speed(_: argparse.Namespace) -> None:
    study = Study("A product")
    data = study.draw(0)
    ours = seconds(lambda: tq.qlearn(study.formula, data, **LONG, learner="boost"))
    stages = [rows for _, rows in data.groupby("stage")]
    peer = seconds(lambda: [forest(rows[study.names].to_numpy(), rows["A"], rows["R"]) for rows in stages])
    large = seconds(lambda: tq.qlearn(study.formula, study.draw(0, times=10), **LONG, learner="boost"), 1)
    row = {"Seconds": f"{ours:.1f}", "A forest at each stage": f"{peer:.1f}", "Ratio": f"{ours / peer:.2f}"}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row |= {"Seconds at ten times the size": f"{large:.1f}", "The process's peak, GB": f"{peak:.2f}"}
    print_table("Two stages of 200 + 3,000 subjects, on one core", [row])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, advice)}
    arguments = options(__doc__, 20, parts)
    for part in arguments.only:
        parts[part](arguments)
