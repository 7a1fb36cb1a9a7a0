"""Simulated trials with clinical outcomes, in which subjects are lost in a way that depends on their history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

Policy = Callable[[pd.DataFrame, int], Any]


def treat_if_high(rows: pd.DataFrame, stage: int) -> Any:
    return (rows["x"] > 0).astype(int)


@dataclass(frozen=True)
class Trial:
    """Actions are 0 or 1 with equal chances, and x is carried over from stage to stage."""

    outcome: str  # "survival", "score" or "event"
    shift: float = 0.0  # added to the effect of treatment, as in a source
    by_arm: bool = False  # survival: arm 0 is lost early and arm 1 late, whatever the history
    has_one_stage: bool = False  # of survival
    allows_for_time_left: bool = False  # survival: the second stage's terms are curved in the months used

    TAU = 24

    @property
    def n_stages(self) -> int:
        return 3 if self.outcome == "score" else 1 if self.has_one_stage else 2

    @property
    def formula(self) -> str:
        if self.outcome == "survival":
            used = "" if self.has_one_stage else " + lag(months)"
            if self.allows_for_time_left:
                used = " + (A + x) * (lag(months) + I(lag(months) ** 2))"
            return f"Surv(months, died, tau={self.TAU}) ~ A * x + z{used}"
        return "R ~ A * x + z"

    @property
    def censoring(self) -> str:
        return "~ x + A + R" if self.outcome == "score" else "~ x + A"

    @property
    def family(self) -> str:
        return "binomial" if self.outcome == "event" else "gaussian"

    def sample(self, n: int, seed: Any, *, loses: bool = True, policy: Policy | None = None) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"id": np.arange(n), "x": rng.uniform(-2, 2, n), "z": rng.normal(size=n)})
        stages = []
        for stage in range(1, self.n_stages + 1):
            rows["stage"] = stage
            rows["A"] = rng.integers(2, size=len(rows)) if policy is None else np.asarray(policy(rows, stage))
            goes_on = self._outcome(rows, stage, rng, loses)
            stages.append(rows)
            rows = rows.loc[goes_on, ["id", "x", "z"]].copy()
            rows["x"] = 0.6 * rows["x"] + rng.uniform(-1.2, 1.2, len(rows))
        return pd.concat(stages, ignore_index=True)

    def _outcome(self, rows: pd.DataFrame, stage: int, rng: np.random.Generator, loses: bool) -> Any:
        """Add the outcome's columns, and return who goes on."""
        n, x, a = len(rows), rows["x"], rows["A"]
        signal = 0.5 * x + 0.3 * rows["z"] + a * (0.2 + self.shift + 0.7 * x)
        if self.outcome == "survival":
            lived = rng.gamma(2, (2.5 if stage < self.n_stages else 5) * np.exp(0.4 * signal))
            followed = rng.exponential(45 * np.exp(-0.4 * x - 0.3 * a)) if loses else np.inf
            if loses and self.by_arm:
                followed = np.where(a == 0, 60 * rng.weibull(0.6, n), 25 * rng.weibull(2.5, n))
            responds = (rng.random(n) < 0.7) & (stage < self.n_stages)
            rows["months"], rows["died"] = np.minimum(lived, followed), (lived <= followed) & ~responds
            return (lived <= followed) & responds
        if self.outcome == "score":
            rows["R"] = 3 + signal + rng.normal(size=n)
            return ~(loses & (rng.random(n) < expit(-1.6 + 0.4 * x + 0.4 * a - 0.3 * (rows["R"] - 3))))
        is_lost = loses & (rng.random(n) < expit(-1.8 + 0.5 * x + 0.4 * a))
        rows["R"] = np.where(is_lost, np.nan, rng.random(n) < expit(signal - (2 if stage == 1 else 0.5)))
        return rows["R"] == 0

    def value(self, policy: Policy, n: int = 1_000_000) -> float:
        rows = self.sample(n, 0, loses=False, policy=policy)
        if self.outcome == "survival":
            return float(rows.groupby("id")["months"].sum().clip(upper=self.TAU).mean())
        return float(rows["R"].sum() / n)


def tree_rule(rows: pd.DataFrame) -> Any:
    """A true rule of depth 2, with three actions."""
    young, old = np.where(rows["x0"] > 0.5, "drug", "none"), np.where(rows["x1"] > -0.3, "surgery", "drug")
    return np.where(rows["age"] <= 60, young, old)


def tree_trial(n: int, seed: Any) -> pd.DataFrame:
    """The rule's action is worth one standard deviation of the noise more than the others."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{j}" for j in range(5)])
    rows["age"], rows["A"] = rng.integers(30, 90, n), rng.choice(["none", "drug", "surgery"], n)
    return rows.assign(R=rows["x2"] + (rows["A"] == tree_rule(rows)) + rng.normal(size=n))
