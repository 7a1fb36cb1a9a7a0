"""`learner="boost"` on simulated effects that a straight formula cannot follow, and on one that it can."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import transq as tq

from .common import LONG, TwoActions, mean_se, options, print_table, ratio_se, repeat

N_TARGET, N_SOURCE, N_NEW = 200, 3000, 5000
CARRY_OVER = 0.25  # what the first action adds to the second reward, through x0

EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Thresholds": lambda x: 1.6 * ((x[:, 1] > -0.3) & (x[:, 2] < 0.5)) - 0.7,
    "A product": lambda x: x[:, 1] * x[:, 2],
    "An optimum": lambda x: 0.7 - 0.8 * (x[:, 1] - 0.3) ** 2 + 0.2 * x[:, 2],
    "Straight": lambda x: 0.1 + 0.6 * x[:, 1] - 0.4 * x[:, 2],
}


@dataclass(frozen=True)
class Study(TwoActions):
    """Two stages with unit noise and a curved baseline."""

    effect: str
    p: int = 8
    is_confounded: bool = False

    def cohort(self, n: int, task: str, rng: np.random.Generator, sign: float = 1.0) -> pd.DataFrame:
        stages, a = [], np.zeros(n)
        for t in (1, 2):
            x = rng.normal(size=(n, self.p))
            x[:, 0] += 2 * CARRY_OVER * a
            a = 1 * (rng.random(n) < expit(self.is_confounded * x[:, 3]))
            reward = 0.5 * x[:, 0] + np.abs(x[:, 3]) + 0.5 * x[:, 1] + sign * a * EFFECTS[self.effect](x)
            keys = {"id": range(n), "stage": t, "task": task}
            stages.append(
                pd.DataFrame(x, columns=self.names).assign(A=a, R=reward + rng.normal(size=n), **keys)
            )
        return pd.concat(stages, ignore_index=True)

    def draw(self, seed: int, source: str = "good", times: int = 1) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        target = self.cohort(times * N_TARGET, "target", rng)
        model = replace(self, effect="An optimum" if self.effect == "A product" else "A product")
        rows = (model if source == "unrelated" else self).cohort(
            times * N_SOURCE, "source", rng, -1.0 if source == "opposed" else 1.0
        )
        spoilt = {
            "outcome times 30": {"R": 30 * rows["R"]},
            "a modifier times 88": {"x1": 88 * rows["x1"]},
            "a modifier negated": {"x1": -rows["x1"]},
        }
        return pd.concat([target, rows.assign(**spoilt.get(source, {}))], ignore_index=True)

    def value_lost(self, recommend: Callable[..., Any]) -> float:
        """For each decision."""
        x, lost = np.random.default_rng(10**6).normal(size=(N_NEW, self.p)), []
        for t in (1, 2):
            effect = EFFECTS[self.effect](x) + CARRY_OVER * (t == 1)
            advice = np.asarray(recommend(pd.DataFrame(x, columns=self.names), stage=t))
            lost.append(np.mean(np.maximum(effect, 0) - effect * advice))
        return float(np.mean(lost))

    def loss(self, data: pd.DataFrame, **more: Any) -> float:
        return self.value_lost(tq.qlearn(self.formula, data, **LONG, **more).recommend)


def _losses(study: Study, seed: int) -> dict[str, float]:
    data = study.draw(seed)
    found = {"formula": study.loss(data), "learner": study.loss(data, learner="boost")}
    with mock.patch("transq.study.learning.shared", lambda stages, *_: stages):
        return found | {"unshared": study.loss(data, learner="boost")}


def advice(args: argparse.Namespace) -> None:
    rows = []
    for study in [*map(Study, EFFECTS), Study("An optimum", is_confounded=True)]:
        runs = repeat(_losses, args, study)
        row = {"Effect": study.effect + ", confounded" * study.is_confounded}
        row |= {"Formula": mean_se(runs["formula"], 4), "With the learner": mean_se(runs["learner"], 4)}
        row["Ratio"] = ratio_se(runs["learner"], runs["formula"])
        rows.append(row | {"If stages shared nothing": ratio_se(runs["unshared"], runs["formula"])})
    print_table(f"Value lost for each decision, in {args.runs} runs", rows)


SOURCES = ("opposed", "unrelated", "a modifier negated", "a modifier times 88", "outcome times 30")


def _with_harmful(study: Study, seed: int) -> dict[str, float]:
    alone = study.loss(study.draw(seed), learner="boost", method=tq.Lasso())
    return {"alone": alone} | {name: study.loss(study.draw(seed, name), learner="boost") for name in SOURCES}


def harmful(args: argparse.Namespace) -> None:
    rows = []
    for effect in ("Thresholds", "A product", "Straight"):
        runs = repeat(_with_harmful, args, Study(effect))
        row = {"Effect": effect, "Alone": mean_se(runs["alone"])}
        rows.append(row | {name.capitalize(): ratio_se(runs[name], runs["alone"]) for name in SOURCES})
    print_table(f"The loss with a bad source over that of the target alone, in {args.runs} runs", rows)


def _lacks_fit(n_source: int, p: int, kind: str, seed: int) -> dict[str, float]:
    """One stage of 200 target subjects. The baseline is curved, and the effect straight unless `kind` says so."""
    study = Study(kind if kind in EFFECTS else "Straight", p, is_confounded=kind == "confounded")
    data = study.draw(seed).query(f"stage == 2 and (task == 'target' or id < {n_source})")
    method = None
    if kind == "an event":
        risk = expit(0.5 * data["x0"] - 0.5 + data["A"] * (0.1 + 0.6 * data["x1"]))
        data["R"] = 1.0 * (np.random.default_rng([seed, 1]).random(len(data)) < risk)
        method = tq.TransLasso(family="binomial")
    fit = tq.qlearn(study.formula, data, **LONG, method=method)
    return {"rejects": fit.check_assumptions(1).lack_of_fit["p_value"].iloc[0] < 0.05}


def lack_of_fit(args: argparse.Namespace) -> None:
    args, rows = argparse.Namespace(runs=20 * args.runs, jobs=args.jobs), []
    cases = [(0, 8, "randomised"), (1000, 8, "randomised"), (1000, 8, "confounded"), (1000, 8, "an event")]
    cases += [(0, 50, "randomised"), (0, 8, "A product"), (1000, 8, "Thresholds")]
    for n_source, p, kind in cases:
        row = {"Subjects": f"{N_TARGET} + {n_source:,}", "Covariates": p}
        row["Effect"] = kind if kind in EFFECTS else f"Straight, {kind}"
        rows.append(
            row | {"Rejected": mean_se(repeat(_lacks_fit, args, n_source, p, kind)["rejects"].astype(float))}
        )
    print_table(f"The test of lack of fit at 5%, in {args.runs} runs", rows)


def _covered(seed: int) -> dict[str, float]:
    study = Study("Thresholds")
    data = study.draw(seed).query("task == 'target' or id < 600")
    fit = tq.qlearn(study.formula, data, **LONG, learner="boost")
    found = {}
    for t, effect in enumerate(fit.effects().table().itertuples(), 1):
        x = data.query(f"task == 'target' and stage == {t}")[study.names].to_numpy()
        truth = EFFECTS[study.effect](x).mean() + CARRY_OVER * (t == 1)
        found[f"Stage {t}"] = float(effect.lower <= truth <= effect.upper)
    return found


def coverage(args: argparse.Namespace) -> None:
    runs = repeat(_covered, argparse.Namespace(runs=10 * args.runs, jobs=args.jobs))
    print_table(
        f"Coverage of effects() with the learner, in {len(runs)} runs", [{k: mean_se(runs[k]) for k in runs}]
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (advice, harmful, lack_of_fit, coverage)}
    arguments = options(__doc__, 20, parts)
    for part in arguments.only:
        parts[part](arguments)
