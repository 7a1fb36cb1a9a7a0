"""Policy values: fitted Q evaluation's error and coverage, and what repeated cross-fitting does for the seed."""

from __future__ import annotations

import argparse
import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import transq as tq
from transq.simulate import Chain, Model, TwoStage

from .common import fit_model, mean_se, options, print_table, repeat
from .sepsis import tasks

COMMONEST, RARER = "low/low", "high/high"  # about 45% and 5% of the clinicians' choices
EPISODES = 20_000  # for a simulated policy's true value
TRIAL = ["~ A1 * severity + age", "Y ~ A1 * severity + A2 * (response + A1) + anxiety + age"]


def scored(result: Any, truth: float, name: str) -> dict[str, float]:
    lower, upper = result.conf_int().iloc[0]
    return {
        f"{name} error": result.value - truth,
        f"{name} se": result.se,
        f"{name} covers": float(lower <= truth <= upper),
    }


def sepsis_run(seed: int) -> dict[str, float]:
    target, source = tasks()
    study = tq.sepsis.simulate({"target": (target, 500), "source": (source, 3_000)}, [1, seed])
    fit, held_out = study.fit(align="start"), tq.sepsis.simulate({"target": (target, 5_000)}, [2, seed]).data
    found: dict[str, float] = {}
    for name, policy in {"learnt": None, COMMONEST: COMMONEST, RARER: RARER}.items():
        truth = target.value(policy or fit)
        found |= scored(fit.evaluate(held_out, policy, estimator="fqe"), truth, f"{name} fqe")
        found |= scored(fit.evaluate(held_out, policy, propensity="~ SOFA"), truth, f"{name} dr")
    return found


def sepsis(args: argparse.Namespace) -> None:
    args = argparse.Namespace(**vars(args) | {"runs": max(args.runs // 20, 2)})
    runs, rows = repeat(sepsis_run, args), []
    for policy in ("learnt", COMMONEST, RARER):
        for estimator in ("fqe", "dr"):
            name = f"{policy} {estimator}"
            error = runs[f"{name} error"]
            rows.append(
                {
                    "Policy": policy,
                    "Estimator": estimator,
                    "Withheld": error.isna().sum(),
                    "Mean absolute error": mean_se(error.abs(), 1),
                    "Bias": mean_se(error, 1),
                    "Standard error": f"{runs[f'{name} se'].mean():.1f}",
                    "Covered": f"{runs[f'{name} covers'].sum():.0f}",
                }
            )
    print_table(f"5,000 held-out sepsis stays, for a fit to 500 + 3,000 ({args.runs} runs)", rows)


class Setting(NamedTuple):
    model: Model
    n: int
    confounding: float = 0.0  # how strongly the first covariate draws the later actions

    def sample(self, seed: Any) -> pd.DataFrame:
        model, rng = self.model, np.random.default_rng([seed, 1])

        def clinicians(rows: pd.DataFrame, stage: int) -> np.ndarray:
            pull = self.confounding * np.outer(rows[model.core[0]], np.linspace(0, 1, len(model.actions)))
            below = softmax(pull, axis=1).cumsum(axis=1)[:, :-1] < rng.random((len(rows), 1))
            return np.array(model.actions)[below.sum(axis=1)]

        return model.sample(self.n, [seed, 2], clinicians if self.confounding else None).assign(task="target")

    def value(self, policy: Any) -> float:
        """The true value: the optimal one, less the policy's regret."""
        first = self.model.start(50 * EPISODES // (1 + self.model.n_noise // 10), np.random.default_rng(0))
        return float(self.model.true_q(0, first).max(axis=1).mean()) - self.model.regret(policy, EPISODES)


SETTINGS = {
    "Two stages, n = 100": Setting(TwoStage(n_noise=3), 100),
    "Two stages, confounded, n = 300": Setting(TwoStage(n_noise=3), 300, 1.0),
    "Two stages, 100 columns, n = 70": Setting(TwoStage(), 70),
    "3 stages, n = 200": Setting(Chain(3, 3, n_noise=3), 200),
    "5 stages, 30 columns, n = 50": Setting(Chain(5, 3), 50),
    "20 stages, n = 300": Setting(Chain(20, 3, n_noise=3), 300),
    "20 stages, confounded, n = 300": Setting(Chain(20, 3, n_noise=3), 300, 1.0),
    "10 stages, 9 actions, n = 100": Setting(Chain(10, 9, n_noise=3), 100),
}


def held_out_run(setting: Setting, fit: Any, truths: dict[str, float], seed: int) -> dict[str, float]:
    data, found = setting.sample(seed), {}
    for name, policy in {"learnt": None, "constant": setting.model.actions[-1]}.items():
        found |= scored(fit.evaluate(data, policy, estimator="fqe"), truths[name], name)
    return found


def coverage_row(runs: pd.DataFrame, name: str) -> dict[str, str]:
    error = runs[f"{name} error"]
    return {
        "Bias": mean_se(error, 2),
        "Spread": f"{error.std():.2f}",
        "Standard error": f"{runs[f'{name} se'].mean():.2f}",
        "Coverage": f"{runs[f'{name} covers'].mean():.3f}",
    }


def coverage(args: argparse.Namespace) -> None:
    rows = []
    for name, setting in SETTINGS.items():
        model = setting.model
        fit = fit_model(model, model.sample(300, seed=10**6).assign(task="target"))
        truths = {"learnt": setting.value(fit), "constant": setting.value(model.actions[-1])}
        runs = repeat(held_out_run, args, setting, fit, truths)
        rows += [{"Design": name, "Policy": policy, **coverage_row(runs, policy)} for policy in truths]
    print_table(f"Fitted Q evaluation on held-out subjects: 95% intervals ({args.runs} runs)", rows)


CROSS_FITTED = {
    "Two stages, n = 100": Setting(TwoStage(n_noise=3), 100),
    "Two stages, no effects, n = 100": Setting(TwoStage((0,) * 7, n_noise=3), 100),
    "5 stages, confounded, n = 200": Setting(Chain(5, 3, n_noise=3), 200, 1.0),
}


def cross_fitted_run(setting: Setting, seed: int) -> dict[str, float]:
    fit = fit_model(setting.model, setting.sample(seed), tq.OLS())
    truth, found = setting.value(fit), {}
    for estimator in ("fqe", "dr") if setting.model.horizon == 2 else ("fqe",):
        for n_repeats in (1, 5):
            result = fit.evaluate(estimator=estimator, n_repeats=n_repeats)
            found |= scored(result, truth, f"{estimator}, {n_repeats}")
    return found


def cross_fitted(args: argparse.Namespace) -> None:
    rows = []
    for name, setting in CROSS_FITTED.items():
        runs = repeat(cross_fitted_run, args, setting)
        calls = [column.removesuffix(" se") for column in runs if column.endswith(" se")]
        rows += [{"Design": name, "Estimator, repeats": call, **coverage_row(runs, call)} for call in calls]
    print_table(f"The cross-fitted value of an OLS policy: 95% intervals ({args.runs} runs)", rows)


def seed_run(fit: Any, estimator: str, n_repeats: int | None, seed: int) -> dict[str, float]:
    start = time.perf_counter()
    result = fit.evaluate(propensity=0.5, estimator=estimator, n_repeats=n_repeats, seed=seed)
    return {"value": result.value, "se": result.se, "seconds": time.perf_counter() - start}


def seeds(args: argparse.Namespace) -> None:
    args = argparse.Namespace(**vars(args) | {"runs": max(args.runs // 10, 2)})
    fit = tq.qlearn(TRIAL, tq.datasets.load_trial(), action=["A1", "A2"], task="site", target="rural")
    rows = []
    for estimator in ("dr", "fqe"):
        for n_repeats in (1, None):
            runs = repeat(seed_run, args, fit, estimator, n_repeats)
            start = time.perf_counter()
            fit.compare(propensity=0.5, estimator=estimator, n_repeats=n_repeats)
            rows.append(
                {
                    "Estimator": estimator,
                    "Repeats": n_repeats or "default",
                    "Values": f"{runs['value'].min():.2f} to {runs['value'].max():.2f}",
                    "Spread": f"{runs['value'].std():.2f}",
                    "Standard error": f"{runs['se'].mean():.2f}",
                    "evaluate(), s": f"{runs['seconds'].median():.1f}",
                    "compare(), s": f"{time.perf_counter() - start:.1f}",
                }
            )
    print_table(f"The bundled trial's rural target, over {args.runs} seeds", rows)


PARTS = {part.__name__: part for part in (sepsis, coverage, cross_fitted, seeds)}

if __name__ == "__main__":
    arguments = options(__doc__, 200, PARTS)
    for part in arguments.only:
        PARTS[part](arguments)
