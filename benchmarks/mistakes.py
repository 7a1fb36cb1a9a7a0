"""False alarms of the warnings on times, events, propensities, weights and labels, on clean simulated studies.

Studies are prepared and checked, but not fitted.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from transq.api import Call
from transq.errors import holding_warnings

from .common import LONG, mean_se, options, print_table, repeat

# By warning: a pattern in its text, and the outcomes that can bring it.
WARNINGS = {
    "tau beyond an arm's follow-up": ("^Follow-up", ["survival"]),
    "Time since entry, or the total time": ("needs the time spent", ["survival"]),
    "Blank for the survivors": ("the censored ones", ["survival"]),
    "Covariates predict censoring": ("predict censoring", ["survival"]),
    "A repeated final outcome": ("the same reward", ["score", "event"]),
    "An event carried forward": ("carried forward", ["event"]),
    "Contradicted propensities": ("do not follow", ["survival", "score", "event"]),
    "Weights that are counts": ("counts of subjects", ["survival", "score", "event"]),
    "A stray label": ("is a slip", ["survival", "score", "event"]),
}
ARMS = ["placebo", "drug A", "drug B", "surgery"]
SITES = ["target", "North", "South", "site 1", "site 2"]
TAU = 24


def _stage(rows: pd.DataFrame, outcome: str, shape: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    n, k = len(rows), shape["arms"]
    x = rng.integers(2, size=n) if shape["is_discrete"] else rng.normal(size=n)
    odds = np.exp(shape["confounding"] * np.outer(x, np.linspace(0, 1, k)))
    p = odds / odds.sum(axis=1, keepdims=True)
    a = (rng.random((n, 1)) > p.cumsum(axis=1)[:, :-1]).sum(axis=1)
    signal = rows["frailty"] + 0.3 * x + 0.2 * a
    rows = rows.assign(x=x, A=np.array(ARMS)[a], p=p[np.arange(n), a])
    if outcome == "score":
        return rows.assign(R=(signal + rng.normal(size=n)).round(shape["digits"]), goes_on=True)
    if outcome == "event":
        return rows.assign(R=1 * (rng.random(n) < expit(signal - shape["rarity"])), goes_on=True)
    lived = rng.weibull(shape["weibull"], n) * rng.choice([4, 10, 20]) * np.exp(0.4 * signal)
    followed = rng.exponential(shape["follow_up"], n) * (1 + a / 2)
    time = np.minimum(lived, followed).round(shape["digits"])
    goes_on = (lived < followed) & (rng.random(n) < 0.6) & (rows["stage"] < shape["stages"])
    return rows.assign(R=time, died=(lived < followed) & ~goes_on, goes_on=goes_on)


def clean_study(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    choices: dict[str, list[Any]] = {
        "outcome": ["survival", "score", "event"],
        "stages": [1, 2, 3],
        "arms": [2, 2, 3, 4],
        "n": [40, 100, 300, 1000],
        "sources": [0, 1, 4],
        "is_discrete": [False, True],
        "confounding": [0, 1],
        "frailty": [0, 1],
        "digits": [0, 3],
        "rarity": [0, 2],
        "weibull": [0.8, 1, 2],
        "follow_up": [30, 60, 150],
    }
    shape = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    task = np.repeat(SITES[: 1 + shape["sources"]], shape["n"])
    rows = pd.DataFrame({"task": task, "id": range(len(task)), "w": rng.integers(1, 6, len(task))})
    rows, stages = rows.assign(frailty=shape["frailty"] * rng.normal(size=len(task))), []
    for stage in range(1, shape["stages"] + 1):
        stages.append(_stage(rows.assign(stage=stage), shape["outcome"], shape, rng))
        rows = stages[-1].query("goes_on")
    left = f"Surv(R, died, tau={TAU})" if shape["outcome"] == "survival" else "R"
    call = Call(f"{left} ~ A * x", **LONG, weights="w", propensity="p")
    with holding_warnings() as said:
        call.add_propensities(call.add_censoring(call.prepare(pd.concat(stages), {}), {})[0], {})
    return {
        name: any(re.search(pattern, text) for text, _ in said) if shape["outcome"] in outcomes else np.nan
        for name, (pattern, outcomes) in WARNINGS.items()
    }


if __name__ == "__main__":
    runs = repeat(clean_study, options(__doc__, 3000)).astype(float)
    table = [
        {"Warning": name, "Studies": runs[name].count(), "False alarms, % (SE)": mean_se(100 * runs[name], 1)}
        for name in WARNINGS
    ]
    print_table("False alarms on clean studies", table)
