"""The sepsis study on simulated cohorts: exact values of policies, and the ratio of fitted values."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import pandas as pd

import transq as tq

from .common import mean_se, options, print_table, ratio_se, repeat

SOURCE_SIZE = 11_704  # the paper's source; its target has the last of the sizes below
TARGET_SIZES = (100, 500, 2_000, 9_239)
ALIGNMENTS = ("end", "start")


def tasks() -> tuple[tq.sepsis.Cohort, tq.sepsis.Cohort]:
    """A target that starts sicker, and a source whose penalties are half as heavy."""
    target = tq.sepsis.Cohort(severity=0.1)
    return target, tq.sepsis.Cohort(reward=replace(target.reward, out_of_range=2, sharp_change=0.5))


def references(name: str, cohort: tq.sepsis.Cohort, digits: int) -> dict[str, str]:
    constants = pd.Series({action: cohort.value(action) for action in cohort.actions})
    return {
        "Setting": name,
        "Clinicians": f"{cohort.value('clinicians'):.{digits}f}",
        "Best constant": f"{constants.max():.{digits}f} ({constants.idxmax()})",
        "Worst constant": f"{constants.min():.{digits}f} ({constants.idxmin()})",
        "Optimal": f"{cohort.value('optimal'):.{digits}f}",
    }


def known(args: argparse.Namespace) -> None:
    survival = tq.sepsis.Cohort(reward=tq.sepsis.Reward(survived=1, died=0, ranges={}), gamma=1)
    rows = [
        references("The target", tasks()[0], 2),
        references("Chance of survival", survival, 3),
        references("Chance of discharge alive within 20 stages", replace(survival, follow_up=False), 3),
    ]
    print_table("Exact values of policies that are not learnt", rows)


def one_run(n: int, seed: int) -> dict[str, Any]:
    target, source = tasks()
    study = tq.sepsis.simulate({"target": (target, n), "source": (source, SOURCE_SIZE)}, [n, seed])
    result: dict[str, float] = {}
    for align in ALIGNMENTS:
        for name, method in (("alone", tq.Lasso()), ("transfer", tq.TransLasso())):
            fit = study.fit(method=method, align=align, seed=seed)
            result |= {f"{align} {name}": target.value(fit), f"{align} {name} fitted": fit.value}
    return result


def learnt(args: argparse.Namespace) -> None:
    runs = {n: repeat(one_run, args, n) for n in TARGET_SIZES}
    for align in ALIGNMENTS:
        rows = []
        for n, table in runs.items():
            alone, transfer = table[f"{align} alone"], table[f"{align} transfer"]
            fitted_alone, fitted_transfer = table[f"{align} alone fitted"], table[f"{align} transfer fitted"]
            rows.append(
                {
                    "Target stays": f"{n:,}",
                    "True: target only": mean_se(alone, 2),
                    "True: transfer": mean_se(transfer, 2),
                    "Gain": mean_se(transfer - alone, 2),
                    "True ratio": ratio_se(transfer, alone),
                    "Fitted: target only": mean_se(fitted_alone, 1),
                    "Fitted: transfer": mean_se(fitted_transfer, 1),
                    "Fitted ratio": ratio_se(fitted_transfer, fitted_alone),
                }
            )
        print_table(f'Learnt policies with align="{align}": mean (standard error) of {args.runs} runs', rows)


def _with_learner(seed: int) -> dict[str, float]:
    (target, source), n = tasks(), TARGET_SIZES[-1]
    study = tq.sepsis.simulate({"target": (target, n), "source": (source, SOURCE_SIZE)}, [n, seed])
    learners = {"Default": None, 'learner="boost"': "boost"}
    return {
        name: target.value(study.fit(align="start", learner=each, seed=seed))
        for name, each in learners.items()
    }


def boosted(args: argparse.Namespace) -> None:
    runs = repeat(_with_learner, args)
    row = {name: mean_se(runs[name], 2) for name in runs} | {"Gain": mean_se(runs.diff(axis=1).iloc[:, 1], 2)}
    print_table(f"True value at the paper's size, in {args.runs} runs", [row])


PARTS = {"known": known, "learnt": learnt, "boosted": boosted}

if __name__ == "__main__":
    arguments = options(__doc__, 6, PARTS)
    for part in arguments.only:
        PARTS[part](arguments)
