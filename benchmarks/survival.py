"""The default's bias and coverage when censoring differs by arm and is not proportional. Simulated."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

import transq as tq

from .common import LONG, mean_se, options, print_table, repeat
from .outcomes import KEYS
from .trials import Trial, treat_if_high

N_TARGET, N_SOURCE = 400, 800
TRUTH_SAMPLES, TRUTH_SIZE = 4, 500_000  # together they leave the true effect an error of about 0.01
# The time left before tau caps the second stage's reward, so a straight term in the months used is a wrong formula.
TRIALS = {  # each with whether it has a source
    "1": (Trial("survival", by_arm=True, has_one_stage=True), (False, True)),
    "2": (Trial("survival", by_arm=True, allows_for_time_left=True), (False, True)),
    "2, with a wrong formula": (Trial("survival", by_arm=True), (False,)),
}


def one_run(trial: Trial, has_source: bool, truth: pd.Series, value: float, seed: int) -> dict[str, Any]:
    cohorts = {"target": trial.sample(N_TARGET, [seed, 0])}
    if has_source:
        cohorts["source"] = trial.sample(N_SOURCE, [seed, 1])
    data = pd.concat(cohorts, names=["task", None]).reset_index("task")
    fit = tq.qlearn(trial.formula, data, **LONG)
    boot = fit.bootstrap(200, seed, progress=False)
    ends, of_action = boot.conf_int(), truth.index.get_level_values("term").isin(["A", "A:x"])
    covers = truth.between(ends["lower"], ends["upper"])
    policy = fit.evaluate(policy=treat_if_high, estimator="wipw").table().iloc[0]
    one_curve = tq.qlearn(trial.formula, data, **LONG, method=tq.OLS(), censoring="~ 1")
    return {
        "bias": boot.debiased[1, "A"] - truth[1, "A"],
        "shrunk": fit.params[1, "A"] - truth[1, "A"],
        "covers": covers[1, "A"],
        "all cover": covers[of_action].mean(),
        "value bias": policy["value"] - value,
        "value covers": policy["lower"] <= value <= policy["upper"],
        "one curve": one_curve.params[1, "A"] - truth[1, "A"],
    }


def true_coefficients(trial: Trial) -> pd.Series:
    """From large trials that lose nobody. In a trial, dWOLS's contrasts do not need the rest of the formula."""
    samples = (trial.sample(TRUTH_SIZE, seed, loses=False) for seed in range(TRUTH_SAMPLES))
    fits = [tq.qlearn(trial.formula, rows, **KEYS, method=tq.DWOLS()).params for rows in samples]
    return pd.concat(fits, axis=1).mean(axis=1)


def main(args: argparse.Namespace) -> None:
    rows = []
    for stages, (trial, sources) in TRIALS.items():
        truth, value = true_coefficients(trial), trial.value(treat_if_high)
        for has_source in sources:
            runs = repeat(one_run, args, trial, has_source, truth, value).astype(float)
            rows.append(
                {
                    "Stages": stages,
                    "Source": "yes" if has_source else "no",
                    "Bias, debiased": mean_se(runs["bias"]),
                    "Bias, shrunk": mean_se(runs["shrunk"]),
                    "Coverage": f"{runs['covers'].mean():.3f}",
                    "Coverage of all contrasts": f"{runs['all cover'].mean():.3f}",
                    "Policy value: bias": mean_se(runs["value bias"]),
                    "Value's coverage": f"{runs['value covers'].mean():.3f}",
                    "Bias with one curve": mean_se(runs["one curve"]),
                }
            )
    print_table(f"Censoring that differs by arm, in {args.runs} runs", rows)


if __name__ == "__main__":
    main(options(__doc__, 400))
