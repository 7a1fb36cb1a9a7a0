"""How often the intervals for coefficients and for policy values cover the truth."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import transq as tq
from transq.simulate import TwoStage

from . import designs
from .common import LONG, fit_model, mean_se, options, print_table, repeat


def _tied(kappa: tuple[float, ...]) -> designs.Design:
    return designs.pair(TwoStage(kappa), TwoStage((1, 1.2, *kappa[2:])), 70, 300)


COEFFICIENT_DESIGNS = {
    "The paper's": designs.paper(70, 300),
    "Weak effects": designs.OTHER["Weak effects"],
    "Half tied": _tied((1, 1, 1, 1, 0.5, 0, 0.5)),
    "All tied": _tied((1, 1, 1, 1, 0, 0, 0)),
    "Harmful source": designs.pair(designs.PAPER, designs.REVERSED, 70, 300),
}
N_BOOT = 200
N_ALONE = 60  # runs of the target-only fit, which is there for its widths


def intervals(design: designs.Design, seed: int) -> dict[Any, float]:
    """Coverage of each true term, of the zeros, and the true terms' mean width. A missing interval is a miss."""
    model, data = design["target"][0], tq.simulate.cohorts(design, seed)
    found: dict[Any, float] = {}
    for name, method in {"default": None, **({"alone": tq.Lasso()} if seed < N_ALONE else {})}.items():
        boot = fit_model(model, data, method).bootstrap(N_BOOT, seed, progress=False)
        truth = model.params.reindex(boot.params.index, fill_value=0.0)
        ends = boot.conf_int()
        covers, true = (ends["lower"] <= truth) & (truth <= ends["upper"]), truth != 0
        found |= {(name, *key): covered for key, covered in covers[true].items()}
        found[name, "missing", ""] = ends["lower"].isna().mean()
        found[name, "zero", ""] = covers[~true].mean()
        found[name, "width", ""] = (ends["upper"] - ends["lower"])[true].mean()
    return found


def coefficients(args: argparse.Namespace) -> None:
    rows = []
    for name, design in COEFFICIENT_DESIGNS.items():
        means = repeat(intervals, args, design).mean()
        means.index = pd.MultiIndex.from_tuples(means.index)
        ours, alone = means["default"], means["alone"]
        row = {"Design": name}
        row |= {f"Stage {t}: mean, lowest": f"{ours[t].mean():.3f}, {ours[t].min():.3f}" for t in (1, 2)}
        row |= {"Zeros": f"{ours['zero'].item():.3f}", "Width": f"{ours['width'].item():.2f}"}
        row["Missing"] = f"{ours['missing'].item():.3f}"
        row["Width of Lasso()"] = f"{alone['width'].item():.2f}"
        rows.append(row)
    print_table(f"Coverage of 95% intervals for coefficients ({args.runs} runs, {N_BOOT} resamples)", rows)


SMALL = replace(designs.WEAK, n_noise=10)
SMALL_SOURCE = replace(designs.WEAK_SOURCE, n_noise=10)


def true_value(model: TwoStage, policy: Any) -> float:
    optimal = (
        model.true_q(0, np.pad([[-1.0], [1.0]], ((0, 0), (0, len(model.columns) - 1)))).max(axis=1).mean()
    )
    return optimal - model.regret(policy, n=4000)


def value_intervals(design: designs.Design, seed: int) -> dict[Any, float]:
    model = design["target"][0]
    fit = fit_model(model, tq.simulate.cohorts(design, seed))
    truth, fresh = true_value(model, fit), model.sample(300, seed + 10**6)
    found = {"optimism": fit.value - truth}
    for estimator in ("dr", "ipw", "wipw"):
        for how, data, known in (("cross-fitted", None, 0.5), ("held out", fresh, "~ S")):
            n_repeats = None if estimator == "dr" else 1  # each split refits five times
            result = fit.evaluate(data, propensity=known, estimator=estimator, n_repeats=n_repeats)
            lower, upper = result.conf_int().iloc[0]
            found |= {
                f"{estimator} {how}": lower <= truth <= upper,
                f"{estimator} {how} bias": result.value - truth,
            }
    return found


def values(args: argparse.Namespace) -> None:
    rows = []
    cases = {
        "The paper's, n0 = 70": designs.paper(70, 300),
        "Weak effects, n0 = 200": designs.pair(SMALL, SMALL_SOURCE, 200, 400),
    }
    for name, design in cases.items():
        runs = repeat(value_intervals, args, design).astype(float)
        for how in ("cross-fitted", "held out"):
            covered = {
                estimator: f"{runs[f'{estimator} {how}'].mean():.3f}" for estimator in ("dr", "ipw", "wipw")
            }
            biases = {
                "Bias of dr": mean_se(runs[f"dr {how} bias"]),
                "In-sample bias": mean_se(runs["optimism"]),
            }
            rows.append({"Design": name, "Scored on": how, **covered, **biases})
    print_table(f"Coverage of 95% intervals for the learnt policy's value ({args.runs} runs)", rows)


def confounded(seed: int) -> dict[str, float]:
    """The error in the value of always treating, when the state drives both treatment and outcome."""
    model, rng = TwoStage(n_noise=0), np.random.default_rng(seed)

    def clinicians(rows: pd.DataFrame, stage: int) -> np.ndarray:
        return np.where(rng.random(len(rows)) < expit(0.8 * rows["S"]), 1, -1)

    data = model.sample(600, seed + 10**6, clinicians).assign(task="target")
    truth = 4 + (expit(2) + expit(0) - 1)  # k1 + k3 + k5 + k7, and k6 E[S2]
    found = {}
    for q, formula in {"right": model.formulas, "wrong": "R ~ A"}.items():
        fit = tq.qlearn(formula, data, **LONG, method=tq.OLS())
        for name, known in {"right": "~ S", "wrong": "~ 1"}.items():
            result = fit.evaluate(policy=1, propensity=known)
            lower, upper = result.conf_int().iloc[0]
            found |= {f"{q} {name}": result.value - truth, f"{q} {name} covers": lower <= truth <= upper}
    return found


def robustness(args: argparse.Namespace) -> None:
    runs = repeat(confounded, args).astype(float)
    rows = [
        {
            "Q model": q,
            "Propensity model": p,
            "Bias": mean_se(runs[f"{q} {p}"]),
            "Coverage": f"{runs[f'{q} {p} covers'].mean():.3f}",
        }
        for q in ("right", "wrong")
        for p in ("right", "wrong")
    ]
    print_table("The doubly robust estimate under confounding", rows)


def robust_errors(args: argparse.Namespace) -> None:
    import statsmodels.formula.api as smf

    model = TwoStage(n_noise=3)
    data = tq.simulate.cohorts({"target": (model, 500)})
    data["R"] += (
        data["S"] * data["z1"] * (data["stage"] == 2)
    )  # left out of the model, so the noise is uneven
    boot = fit_model(model, data, tq.OLS()).bootstrap(5000, progress=False)
    robust = smf.ols(model.formulas[1], data[data["stage"] == 2]).fit(cov_type="HC2").bse
    ratios = {"Default": boot.bse[2] / robust, "Refitted resamples": boot.replicates[2].std() / robust}
    rows = [
        {"Standard errors": name, "Least": f"{r.min():.3f}", "Greatest": f"{r.max():.3f}"}
        for name, r in ratios.items()
    ]
    print_table("Last-stage OLS, over statsmodels' HC2 (5,000 resamples; Monte Carlo error 0.010)", rows)


def trial(args: argparse.Namespace) -> None:
    if args.data is None:
        print("\nCTN-0030 is left out: pass --data with the folder that holds ctn30_long.csv.")
        return
    data = pd.read_csv(args.data / "ctn30_long.csv")
    formula = "reward ~ action * (prev_reward + prev_action + age + uds_opioid + uds_cocaine + used_heroin)"
    for target in ("female", "male"):
        fit = tq.qlearn(formula, data, action="action", id="id", stage="stage", task="task", target=target)
        print(f"\n## CTN-0030, target {target}\n\n{fit.compare(propensity=0.5)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coefficients, values, robustness, robust_errors, trial)}
    arguments = options(__doc__, 300, parts)
    for name in arguments.only:
        parts[name](arguments)
