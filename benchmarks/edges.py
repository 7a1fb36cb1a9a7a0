"""Intervals over many shapes of data: how often they are missing or degenerate, and how often they cover."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import transq as tq

from .common import options, print_table, repeat


def shape(seed: int) -> tuple[pd.DataFrame, str, dict[str, float]]:
    """Simulated data of a random shape, its formula, and the last stage's true non-zero coefficients."""
    rng = np.random.default_rng(seed)
    n_target, n_source = rng.choice([12, 25, 50, 100, 300]), rng.choice([0, 100, 400])
    p, n_actions, n_stages = rng.choice([2, 6, 27, 60]), rng.choice([2, 2, 3, 5]), rng.integers(1, 4)
    n = (n_target + n_source) * n_stages
    x = rng.normal(size=(n, p)) + rng.choice([0, 0.8]) * rng.normal(size=(n, 1)) + rng.choice([0, 30])
    kind = rng.choice(["continuous", "binary", "mixed"])
    discrete = {"continuous": [], "binary": range(p), "mixed": range(1, p, 2)}[kind]
    for j in discrete:
        x[:, j] = x[:, j] > np.quantile(x[:, j], rng.choice([0.5, 0.7, 0.9]))
    data = pd.DataFrame(x).add_prefix("x").assign(id=np.arange(n) // n_stages, t=np.arange(n) % n_stages)
    data = data.assign(
        a=rng.integers(n_actions, size=n), g=rng.choice(list("uvw"), n), own=data["id"] < n_target
    )
    effect = rng.choice([0, 1])
    data["y"] = data["x0"] + effect * (data["a"] == 1) * data["x1"] + rng.normal(size=n)
    every = " + ".join(f"x{j}" for j in range(p))
    formula = f"y ~ C(a) * ({rng.choice(['x1', 'x1 + g', every])}) + {every}"
    return data, formula, {"x0": 1.0, "C(a)[T.1]:x1": float(effect)}


def one_shape(seed: int) -> dict[str, Any]:
    data, formula, truth = shape(seed)
    fit = tq.qlearn(formula, data, action="a", id="id", stage="t", task="own", target=True)
    table = fit.bootstrap(100, seed, progress=False).coef_table()
    designs = [stage.design.take(stage.task == 0).dense() for stage in fit.training.prepared.arrays.stages]
    last = table.loc[fit.stages[-1]]
    true = pd.Series(truth).reindex(last.index, fill_value=0.0)
    covers = (last["lower"] <= true) & (true <= last["upper"])  # a missing interval is a miss
    is_full_rank = all(np.linalg.matrix_rank(x) == x.shape[1] < len(x) for x in designs)
    is_wide = any(len(x) <= x.shape[1] for x in designs)
    return {
        "Target's design": "Full rank"
        if is_full_rank
        else "More terms than rows"
        if is_wide
        else "Collinear",
        "missing": table["se"].isna().mean(),
        "degenerate": bool((table["se"] < 1e-6).any()),
        "covered": covers.mean(),
        "covered if given": covers[last["se"].notna()].mean(),
        "seed": seed,
    }


if __name__ == "__main__":
    runs = repeat(one_shape, options(__doc__, 1500))
    rows = [
        {
            "Target's design": name,
            "Data sets": len(group),
            "With an interval missing": int((group["missing"] > 0).sum()),
            "Share missing": f"{group['missing'].mean():.3f}",
            "With zero width": int(group["degenerate"].sum()),
            "Coverage": f"{group['covered'].mean():.3f}",
            "Coverage of those given": f"{group['covered if given'].mean():.3f}",
        }
        for name, group in runs.groupby("Target's design")
    ]
    print_table("Intervals by the shape of the data", rows)
