"""`missing="impute"`: the value of its advice, the coverage of its intervals, and its time. Simulated."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import transq as tq

from .common import LONG, TwoActions, mean_se, options, print_table, ratio_se, repeat, seconds

N_TARGET, N_SOURCE, N_NEW = 80, 1000, 4000
HOLES = 0.15


@dataclass(frozen=True)
class Study(TwoActions):
    """The effect is `0.2 + 0.6 x1 - 0.5 x2`, and x0, x1 and x3 predict the reward. The last covariate does nothing.

    Under confounding x3 drives the action. With two stages the first action raises the next x0.
    """

    p: int = 6
    correlation: float = 0.4  # of each covariate with the next
    stages: int = 1
    is_binary: bool = False  # x1 is -1 or 1, and is written as text
    confounded: tuple[str, ...] = ()  # the tasks

    def covariates(self, n: int, rng: np.random.Generator) -> np.ndarray:
        x = rng.normal(size=(n, self.p))
        for j in range(1, self.p):
            x[:, j] = self.correlation * x[:, j - 1] + np.sqrt(1 - self.correlation**2) * x[:, j]
        x[:, 1] = np.sign(x[:, 1]) if self.is_binary else x[:, 1]
        return x

    def effect(self, x: np.ndarray, t: int) -> np.ndarray:
        return 0.2 + 0.6 * x[:, 1] - 0.5 * x[:, 2] + 0.5 * 0.5 * (t < self.stages)

    def frame(self, x: np.ndarray) -> pd.DataFrame:
        rows = pd.DataFrame(x, columns=self.names)
        return rows.assign(x1=np.where(x[:, 1] > 0, "yes", "no")) if self.is_binary else rows

    def cohort(self, n: int, task: str, rng: np.random.Generator) -> pd.DataFrame:
        stages, carried = [], np.zeros(n)
        for t in range(1, self.stages + 1):
            x = self.covariates(n, rng)
            x[:, 0] += carried
            a = 1 * (rng.random(n) < expit(x[:, 3] * (task in self.confounded)))
            reward = 0.5 * x[:, 0] + 0.5 * x[:, 1] + 0.8 * x[:, 3] + a * self.effect(x, self.stages)
            keys = {"id": range(n), "stage": t, "task": task}
            stages.append(self.frame(x).assign(A=a, R=reward + rng.normal(size=n), **keys))
            carried = 0.5 * a
        return pd.concat(stages)

    def draw(self, seed: int, sizes: tuple[int, int] = (N_TARGET, N_SOURCE)) -> pd.DataFrame:
        rng, tasks = np.random.default_rng(seed), zip(sizes, ("target", "source"), strict=True)
        return pd.concat([self.cohort(n, task, rng) for n, task in tasks if n], ignore_index=True)

    def value_lost(self, fit: Any) -> float:
        """For each decision, in new subjects who have every covariate."""
        x, lost = self.covariates(N_NEW, np.random.default_rng(10**6)), []
        for t in range(1, self.stages + 1):
            effect, advice = self.effect(x, t), fit.recommend(self.frame(x), stage=t).to_numpy()
            lost.append(np.mean(np.maximum(effect, 0) - effect * advice))
        return float(np.mean(lost))


def lacking(data: pd.DataFrame, column: str) -> pd.DataFrame:
    return data.assign(**{column: data[column].where(data["task"] == "target")})


def with_holes(data: pd.DataFrame, names: list[str], seed: int) -> pd.DataFrame:
    """In every covariate but x0. They are likelier where that is high."""
    rng = np.random.default_rng([seed, 1])
    chance = 2 * HOLES * expit(data["x0"] - data["x0"].mean())
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < chance) for name in names[1:]})


def _loss(study: Study, data: pd.DataFrame, **more: Any) -> float:
    try:
        return study.value_lost(tq.qlearn(study.formula, data, **LONG, **more))
    except tq.TransQError:  # no row is complete
        return np.nan


def _losses(study: Study, seed: int) -> dict[str, float]:
    data = study.draw(seed)
    found = {"complete": _loss(study, data), "alone": _loss(study, data, method=tq.Lasso())}
    for name, column in {"irrelevant": study.names[-1], "modifier": "x1", "confounder": "x3"}.items():
        if name != "confounder" or study.confounded:
            found[name] = _loss(study, lacking(data, column), missing="impute")
    holed = with_holes(data, study.names, seed)
    return found | {"holes": _loss(study, holed, missing="impute"), "dropped": _loss(study, holed)}


STUDIES = {
    "Six correlated covariates": Study(),
    "Independent covariates": Study(correlation=0),
    "A modifier that is a category": Study(is_binary=True),
    "Thirty covariates": Study(p=30),
    "Two stages": Study(stages=2),
    "Both confounded": Study(confounded=("target", "source")),
    "A trial and a confounded source": Study(confounded=("source",)),
}
RATIOS = {
    "Lacks an irrelevant column, over complete": ("irrelevant", "complete"),
    "Lacks a modifier, over alone": ("modifier", "alone"),
    "Lacks the confounder, over alone": ("confounder", "alone"),
    "Holes, over complete": ("holes", "complete"),
    "Holes dropped, over complete": ("dropped", "complete"),
}


def advice(args: argparse.Namespace) -> None:
    rows = []
    for name, study in STUDIES.items():
        runs = repeat(_losses, args, study)
        row = {"Design": name, "Complete": mean_se(runs["complete"], 4), "Alone": mean_se(runs["alone"], 4)}
        for title, (top, bottom) in RATIOS.items():
            has_all = top in runs and runs[top].notna().all()
            row[title] = ratio_se(runs[top], runs[bottom]) if has_all else "-"
        rows.append(row)
    print_table(f"Value lost for each decision, and ratios of it, in {args.runs} runs", rows)


def _covered(study: Study, sizes: tuple[int, int], seed: int) -> dict[str, float]:
    data = study.draw(seed, sizes)
    given = "~ x3" if study.confounded else None
    holed = with_holes(data, study.names, seed)
    fit = tq.qlearn(study.formula, holed, **LONG, missing="impute", propensity=given)
    at_zero = study.effect(np.zeros((1, study.p)), 1)[0]
    truth = pd.Series(0.0, ["A", *(f"A:{name}" for name in study.names)])
    truth[["A", "A:x1", "A:x2"]] = at_zero, 0.6, -0.5
    ends = fit.bootstrap(200, seed, progress=False).conf_int().loc[1].loc[truth.index]
    covers = truth.between(ends["lower"], ends["upper"])

    entry = data.query("task == 'target' and stage == 1")[study.names].to_numpy()
    effect = fit.effects().table().iloc[0]
    found = {
        "Contrasts": covers.mean(),
        "The action's": covers["A"],
        "A modifier's": covers["A:x1"],
        "The effect": effect["lower"] <= study.effect(entry, 1).mean() <= effect["upper"],
    }
    if study.stages == 1:  # always treating earns the mean effect, since the covariates have the mean 0
        value = fit.evaluate(policy=1).table().iloc[0]
        found["A policy's value"] = value["lower"] <= at_zero <= value["upper"]
    return found


def coverage(args: argparse.Namespace) -> None:
    args, rows = argparse.Namespace(runs=4 * args.runs, jobs=args.jobs), []
    cases = [(name, (N_TARGET, N_SOURCE)) for name in ("Six correlated covariates", "Two stages")]
    cases += [("Both confounded", (N_TARGET, N_SOURCE)), ("Both confounded", (1000, 0))]
    for name, sizes in cases:
        runs = repeat(_covered, args, STUDIES[name], sizes).astype(float)
        row = {"Design": name, "Subjects": "{:,} + {:,}".format(*sizes)}
        rows.append(row | {title: mean_se(runs[title]) for title in runs})
    print_table(f"Coverage of 95% intervals at the first stage with holes, in {args.runs} runs", rows)


def _warns(seed: int) -> dict[str, float]:
    data = lacking(with_holes(Study().draw(seed), Study().names, seed), "x1")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tq.qlearn(Study().formula, data, **LONG, missing="impute", method=tq.TransLasso.paper())
    return {"warns": any("confound" in str(each.message) for each in caught)}


def alarms(args: argparse.Namespace) -> None:
    runs = repeat(_warns, argparse.Namespace(runs=10 * args.runs, jobs=args.jobs)).astype(float)
    print_table(f"Of {len(runs)} randomised studies", [{"Warned of a confounder": mean_se(runs["warns"])}])


def speed(args: argparse.Namespace) -> None:
    rows = []
    for p, times in ((50, 1), (50, 10), (1000, 1)):
        study = replace(Study(), p=p)
        data = study.draw(0, (times * N_TARGET, times * N_SOURCE))
        holed = with_holes(data, study.names, 0)
        complete, imputed = (
            seconds(lambda f=study.formula, rows=rows, way=way: tq.qlearn(f, rows, **LONG, missing=way), 5)
            for rows, way in ((data, "drop"), (holed, "impute"))
        )
        row = {"Covariates": f"{p:,}", "Subjects": f"{len(data):,}", "Complete": f"{complete:.2f}"}
        rows.append(row | {"Imputed": f"{imputed:.2f}", "Ratio": f"{imputed / complete:.2f}"})
    print_table("Seconds for a fit, as the median of 5", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (advice, coverage, alarms, speed)}
    arguments = options(__doc__, 100, parts)
    for part in arguments.only:
        parts[part](arguments)
