"""Censored, binary and incomplete outcomes, and shallow trees."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
import patsy
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import transq as tq

from .common import LONG, mean_se, options, print_table, repeat
from .trials import Trial, treat_if_high, tree_rule, tree_trial

KEYS = {"action": "A", "id": "id", "stage": "stage"}
TRIALS = {
    "Censored survival": "survival",
    "A score, with drop-out": "score",
    "An event, with drop-out": "event",
}


def _covered(trial: Trial, coefficients: pd.Series, value: float, seed: int) -> dict[str, Any]:
    cohorts = {
        "target": trial.sample(400, [seed, 0]),
        "source": Trial(trial.outcome, 0.1).sample(800, [seed, 1]),
    }
    data = pd.concat(cohorts, names=["task", None]).reset_index("task")
    method = tq.TransLasso(family=trial.family)
    fit = tq.qlearn(trial.formula, data, **LONG, method=method, censoring=trial.censoring)
    intervals = fit.bootstrap(200, seed, progress=False).conf_int()
    found: dict[Any, Any] = dict((intervals["lower"] <= coefficients) & (coefficients <= intervals["upper"]))
    found["lost"] = fit.training.prepared.follow_up.is_censored[:400].any(axis=1).mean()
    # A given policy's Q-functions are refitted in each fold, which least squares does soonest.
    alone = tq.qlearn(
        trial.formula,
        cohorts["target"],
        **KEYS,
        method=tq.OLS(family=trial.family),
        censoring=trial.censoring,
    )
    for estimator in ("dr", "wipw", "fqe"):
        row = alone.evaluate(policy=treat_if_high, estimator=estimator, seed=seed).table().iloc[0]
        found |= {
            f"{estimator} error": row["value"] - value,
            estimator: row["lower"] <= value <= row["upper"],
        }
    return found


def coverage(args: argparse.Namespace) -> None:
    of_coefficients, of_values = [], []
    for name, outcome in TRIALS.items():
        trial = Trial(outcome)
        complete = trial.sample(500_000, 0, loses=False)
        truth = tq.qlearn(trial.formula, complete, **KEYS, method=tq.OLS(family=trial.family)).params
        value = trial.value(treat_if_high)
        runs = repeat(_covered, args, trial, truth, value)
        by_term = pd.Series({key: runs[key].mean() for key in truth.index})
        by_stage = ", ".join(f"{share:.3f}" for share in by_term.groupby(level=0).mean())
        of_coefficients.append(
            {"Outcome": name, "Lost": f"{runs['lost'].mean():.0%}", "By stage": by_stage}
            | {"Lowest": f"{by_term.min():.3f}", "Highest": f"{by_term.max():.3f}"}
        )
        of_values.append(
            {"Outcome": name, "Truth": f"{value:.3f}"}
            | {e: f"{mean_se(runs[f'{e} error'])}, {runs[e].mean():.3f}" for e in ("dr", "wipw", "fqe")}
        )
    print_table("Coverage for the coefficients", of_coefficients)
    print_table("A given policy's value: bias, and coverage", of_values)


STROKE = "poor ~ RXASP * (AGE + RCONSC + RSBP) + RDELAY + SEX + STYPE + RVISINF"


def _stroke(trial: pd.DataFrame, seed: int) -> dict[str, Any]:
    country = trial["COUNTRY"].value_counts().index[seed % 12]
    own = trial[trial["COUNTRY"] == country].sample(frac=1, random_state=seed)
    data, test = pd.concat([own.iloc[:50], trial[trial["COUNTRY"] != country]]), own.iloc[50:]
    keys = {"action": "RXASP", "task": "COUNTRY", "target": country, "minimize": True}
    methods = {
        "TransLasso(family='binomial')": tq.TransLasso(family="binomial"),
        "Target only": tq.Lasso(family="binomial"),
        "The linear default": None,
    }
    risks = {}
    for name, method in methods.items():
        q = tq.qlearn(STROKE, data, **keys, method=method).predict(test)
        risks[name] = q.to_numpy()[np.arange(len(q)), q.columns.get_indexer(test["RXASP"])]
    x = patsy.dmatrix(STROKE.partition("~")[2], data)
    pooled = make_pipeline(StandardScaler(), LogisticRegressionCV(Cs=4, cv=3, scoring="neg_log_loss"))
    risks["Plain pooling"] = pooled.fit(x, data["poor"]).predict_proba(patsy.dmatrix(x.design_info, test))[
        :, 1
    ]
    found, y = {}, test["poor"].to_numpy()
    for name, risk in risks.items():
        found[name, "log"] = -np.log(np.where(y == 1, risk, 1 - risk).clip(0.01, 0.99)).mean()
        found[name, "brier"], found[name, "outside"] = (
            ((y - risk) ** 2).mean(),
            ((risk < 0) | (risk > 1)).mean(),
        )
    return found


def stroke(args: argparse.Namespace) -> None:
    if args.data is None:
        print("\nThe stroke trial is left out: give --data.")
        return
    trial = pd.read_csv(args.data / "ist.csv.gz").query("1 <= OCCODE <= 4")
    trial["poor"] = (trial["OCCODE"] <= 2).astype(int)
    runs = repeat(_stroke, argparse.Namespace(runs=12 * max(args.runs // 100, 1), jobs=args.jobs), trial)
    names = list(dict.fromkeys(name for name, _ in runs.columns))
    print_table(
        f"The stroke trial, {len(runs)} targets",
        [
            {"Fit": name, "Log loss": mean_se(runs[name, "log"]), "Brier score": mean_se(runs[name, "brier"])}
            | {"Log loss less the first's": mean_se(runs[name, "log"] - runs[names[0], "log"])}
            | {"Risks outside 0 to 1": f"{runs[name, 'outside'].mean():.1%}"}
            for name in names
        ],
    )


def _tree(n_target: int, n_source: int, seed: int) -> dict[str, Any]:
    data = tree_trial(n_target + n_source, seed)
    data["task"] = np.where(data.index < n_target, "target", "source")
    fit = tq.qlearn("R ~ A * .", data, action="A", task="task", target="target")
    new = tree_trial(10_000, [seed, 1])
    right = [(policy.recommend(new) == tree_rule(new)).mean() for policy in (fit, fit.simplify(depth=2))]
    return {"fit": right[0], "tree": right[1]}


def trees(args: argparse.Namespace) -> None:
    rows = []
    for sizes in ((200, 0), (500, 0), (2000, 0), (100, 2000)):
        runs = repeat(_tree, argparse.Namespace(runs=max(args.runs // 10, 2), jobs=args.jobs), *sizes)
        rows.append(
            {"Target + source": f"{sizes[0]:,} + {sizes[1]:,}", "The linear fit": mean_se(runs["fit"])}
            | {"Its tree": mean_se(runs["tree"]), "Runs above 0.95": f"{(runs['tree'] > 0.95).mean():.0%}"}
        )
    print_table("The share of new subjects who get the true rule's action", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, stroke, trees)}
    arguments = options(__doc__, 400, parts)
    for part in arguments.only:
        parts[part](arguments)
