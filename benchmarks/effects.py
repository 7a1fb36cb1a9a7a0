"""The intervals of `Fit.effects`, with and without a bound on the source's bias, and its test. Simulated."""

from __future__ import annotations

import argparse
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import transq as tq

from .common import LONG, mean_se, options, print_table, repeat

TAU = 24
N_TARGET, N_SOURCE = 300, 1000
COPIES = 60  # of each target subject, from which its true effect is found
SHIFT = {"score": 0.2, "event": 0.4, "survival": 0.3}  # of the source's first effect, about a standard error


@dataclass(frozen=True)
class Design:
    """Under confounding the treatment-free part also bends, so that only the propensities are right."""

    outcome: str
    stages: int
    is_confounded: bool
    shift: float = 0.0

    @property
    def formula(self) -> str:
        left = f"Surv(R, died, tau={TAU})" if self.outcome == "survival" else "R"
        earlier = " + lag(A) * lag(x)" + " + lag(R)" * (self.outcome == "survival")
        return f"{left} ~ A * x + z{earlier if self.stages > 1 else ''}"

    def course(
        self, entry: pd.DataFrame, rng: np.random.Generator, first: Any = None, fit: Any = None
    ) -> pd.DataFrame:
        """The subjects' rows as observed; or, uncensored, under this first action and then the fit's rule."""
        rows, stages, so_far = entry.assign(id=range(len(entry))), [], np.zeros(len(entry))
        for t in range(1, self.stages + 1):
            rows, n = rows.assign(stage=t, A=0, R=0.0), len(rows)
            if first is None:
                rows["A"] = 1 * (
                    rng.random(n) < (expit(0.8 * rows["x"] - 0.3) if self.is_confounded else 0.5)
                )
            elif t == 1:
                rows["A"] = first
            else:
                rows["A"] = fit.recommend(pd.concat([*stages, rows], ignore_index=True), stage=t).to_numpy()[
                    -n:
                ]
            x, a = rows["x"], rows["A"]
            signal = 0.5 * x + 0.3 * rows["z"] + 0.4 * self.is_confounded * x.abs()
            signal += a * (0.2 + self.shift * (t == 1) + 0.5 * x)
            so_far = so_far + signal
            goes_on = self._outcome(rows, signal, so_far, rng, is_censored=first is None)
            stages.append(rows)
            rows = rows.assign(x=0.6 * x + 0.3 * a + 0.8 * rng.normal(size=n))[goes_on]
            so_far = so_far[goes_on]
        return pd.concat(stages, ignore_index=True)

    def _outcome(
        self, rows: pd.DataFrame, signal: Any, so_far: Any, rng: np.random.Generator, is_censored: bool
    ) -> Any:
        n, is_last = len(rows), rows["stage"] == self.stages
        if self.outcome == "score":
            rows["R"] = signal + rng.normal(size=n)
        elif self.outcome == "event":
            rows["R"] = is_last * (rng.random(n) < expit(so_far - 0.8)) * 1.0
        else:
            lived = rng.gamma(2, np.where(is_last, 5, 2.5) * np.exp(0.4 * signal))
            followed = np.where(rows["A"] == 0, 80 * rng.weibull(0.7, n), 35 * rng.weibull(2, n))
            followed = followed if is_censored else np.inf
            responds = (rng.random(n) < 0.7) & ~is_last
            rows["R"], rows["died"] = np.minimum(lived, followed), (lived <= followed) & ~responds
            return (lived <= followed) & responds
        return ~is_last

    def effect(self, entry: pd.DataFrame, fit: Any, seed: int) -> float:
        """The true first effect in these subjects. Both arms, and the target and the source, share random numbers."""
        copies, means = entry.loc[entry.index.repeat(COPIES)].reset_index(drop=True), []
        for first in (0, 1):
            returns = (
                self.course(copies, np.random.default_rng([seed, 1]), first, fit).groupby("id")["R"].sum()
            )
            means.append(returns.clip(upper=TAU if self.outcome == "survival" else None).mean())
        return means[1] - means[0]


def subjects(n: int, rng: np.random.Generator, case_mix: float = 0.0) -> pd.DataFrame:
    return pd.DataFrame({"x": case_mix + rng.normal(size=n), "z": rng.normal(size=n)})


def covered(design: Design, method: Any, seed: int) -> dict[str, float]:
    """The source is off upward in the even runs, and downward in the odd ones."""
    rng, entry = np.random.default_rng(seed), subjects(N_TARGET, np.random.default_rng([seed, 2]))
    source = replace(design, shift=SHIFT[design.outcome] * (-1) ** seed)
    cohorts = {
        "target": design.course(entry, rng),
        "source": source.course(subjects(N_SOURCE, rng, 0.3), rng),
    }
    data = pd.concat(cohorts, names=["task", None]).reset_index("task")
    fit = tq.qlearn(
        design.formula,
        data,
        **LONG,
        method=method(family="binomial" if design.outcome == "event" else "gaussian"),
    )
    truth = design.effect(entry, fit, seed)
    bound = abs(source.effect(entry, fit, seed) - truth)
    alone, borrowing = (fit.effects(bias=bias).table().iloc[0] for bias in (None, bound))
    return {
        "error": (alone["estimate"] - truth) / alone["se"],
        "alone": alone["lower"] <= truth <= alone["upper"],
        "up" if seed % 2 == 0 else "down": borrowing["lower"] <= truth <= borrowing["upper"],
        "width": (borrowing["upper"] - borrowing["lower"]) / (alone["upper"] - alone["lower"]),
    }


def coverage(args: argparse.Namespace, method: Any = tq.TransLasso) -> None:
    rows = []
    for outcome, stages, is_confounded in itertools.product(SHIFT, (1, 2), (False, True)):
        runs = repeat(covered, args, Design(outcome, stages, is_confounded), method).astype(float)
        rows.append(
            {"Outcome": outcome, "Stages": stages, "Actions": "confounded" if is_confounded else "randomised"}
            | {"Bias, in standard errors": mean_se(runs["error"], 2), "No bound": mean_se(runs["alone"])}
            | {"Source above": mean_se(runs["up"]), "Source below": mean_se(runs["down"])}
            | {"Width": f"{runs['width'].mean():.2f}"}
        )
    print_table(f"Coverage of the first stage's 95% interval, in {args.runs} runs", rows)


def _study(sizes: tuple[int, int], p: int, slope: float, seed: int, is_confounded: bool = False) -> Any:
    """One stage with unit noise. The effect is `0.3 + slope * x0`."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    a = 1 * (rng.random(n) < expit(is_confounded * data["x1"]))
    y = data["x1"] + 0.5 * data["x2"] + a * (0.3 + slope * data["x0"]) + rng.normal(size=n)
    data = data.assign(
        a=a, y=y + 0.5 * is_confounded * data["x1"].abs(), task=np.repeat(["target", "source"], sizes)
    )
    return tq.qlearn("y ~ a * .", data, action="a", task="task", target="target")


def _width(seed: int) -> dict[str, float]:
    fit = _study((80, 2000), 6, 0.5, seed)
    alone, borrowing = (fit.effects(bias=bias).table().iloc[0] for bias in (None, 0.15))
    return {"ratio": (borrowing["upper"] - borrowing["lower"]) / (alone["upper"] - alone["lower"])}


def width(args: argparse.Namespace) -> None:
    runs = repeat(_width, argparse.Namespace(runs=args.runs // 4, jobs=args.jobs))
    print_table(
        "80 + 2,000 subjects, and a bound of 0.15", [{"Width over that without one": mean_se(runs["ratio"])}]
    )


def _rejects(
    sizes: tuple[int, int], p: int, slope: float, is_confounded: bool, seed: int
) -> dict[str, float]:
    return {
        "rejects": _study(sizes, p, slope, seed, is_confounded).effects().heterogeneity["p_value"].iloc[0]
        < 0.05
    }


def _rejects_first_of_two(seed: int) -> dict[str, float]:
    """The first effect is constant, and the second varies with a covariate that the first action leaves alone."""
    rng, n = np.random.default_rng(seed), 300
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"]).assign(a=rng.integers(2, size=n))
    data["b"] = rng.integers(2, size=n)
    data["y"] = data.eval("x + 0.3 * a + b * (0.2 + 0.6 * w)") + rng.normal(size=n)
    fit = tq.qlearn(["~ a * (x + z)", "y ~ a * (x + z) + b * (w + a)"], data, action=["a", "b"])
    return {"rejects": fit.effects().heterogeneity["p_value"].iloc[0] < 0.05}


def heterogeneity(args: argparse.Namespace) -> None:
    cases = [
        ((300, 0), 6, 0.0, False),
        ((300, 0), 300, 0.0, False),
        ((100, 0), 300, 0.0, False),
        ((300, 0), 6, 0.0, True),
        ((80, 800), 6, 0.0, False),
        ((300, 0), 6, 0.5, False),
        ((300, 0), 300, 0.5, False),
        ((80, 0), 6, 0.5, False),
        ((80, 800), 6, 0.5, False),
    ]
    rows = [
        {"Target + source": "{} + {}".format(*case[0]), "Modifiers": case[1], "Slope": case[2]}
        | {"Actions": "confounded" if case[3] else "randomised"}
        | {"Rejected at 5%": mean_se(repeat(_rejects, args, *case)["rejects"].astype(float))}
        for case in cases
    ]
    rejects = repeat(_rejects_first_of_two, args)["rejects"].astype(float)
    rows.append(rows[0] | {"Modifiers": 2, "Actions": "the first of two", "Rejected at 5%": mean_se(rejects)})
    print_table(f"The test of effect modification, in {args.runs} runs", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, width, heterogeneity)}
    arguments = options(__doc__, 600, parts)
    for part in arguments.only:
        parts[part](arguments)
