"""Studies whose coefficients are drawn anew in each run, on simulated or real covariates; and ways to spoil a source.

The outcomes are always simulated, so that the value that a policy loses is known.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from .courses import Policy

# By name: the file, its covariates, and the conditions that pick the target's subjects and the source's.
_ACTG = ["age", "wtkg", "karnof", "preanti", "cd40", "cd80", "homo", "race", "symptom"]
_BREAST = ["age", "meno", "grade", "nodes", "pgr", "er"]
_NSW = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
_STAR = ["prev_read", "prev_math", "k_listen", "k_wordskill", "female", "age"]
REAL = {
    "women and men": ("actg175.csv", _ACTG, "gender == 0", "gender == 1"),
    "ill and healthy": ("actg175.csv", _ACTG, "cd40 < 250", "cd40 > 400"),
    "trial and bank": ("gbsg_rotterdam.csv", _BREAST, "study == 'gbsg'", "study != 'gbsg'"),
    "experiment and survey": ("nsw_cps_psid.csv", _NSW, "study == 'nsw'", "study != 'nsw'"),
    "two groups of pupils": (
        "star_long.csv",
        _STAR,
        "black == 1 and stage == 1",
        "black == 0 and stage == 1",
    ),
}


@functools.cache
def _real(folder: Path, name: str) -> list[np.ndarray]:
    """The target's and the source's covariates, both in the target's standard deviations."""
    file, columns, *conditions = REAL[name]
    groups = [pd.read_csv(folder / file).query(each)[columns].dropna().to_numpy(float) for each in conditions]
    return [(x - groups[0].mean(axis=0)) / groups[0].std(axis=0) for x in groups]


@dataclass(frozen=True)
class Cohorts:
    """A target and sources with two actions. In each run some covariates are drawn to predict the reward, and
    `modifiers` of them to modify the effect: the first, and others at random, whether they predict it or not.

    With two stages the next covariates are `0.6 x + 0.8 (a new subject's) + move a`, in the first covariate alone
    for the last summand.
    """

    n_target: int = 120
    n_source: int = 1000
    n_sources: int = 1
    stages: int = 1
    covariates: str = "normal"  # or "skewed", "binary", "correlated", or a key of REAL
    p: int = 8
    modifiers: int = 2
    size: float = 0.5  # of a slope of the effect
    differ: float = (
        0.05  # the standard deviation of a source's difference in each true coefficient of the effect
    )
    other_baseline: float = 0.0  # the same for each slope of its treatment-free part
    case_mix: float = 0.0  # the sources' mean of the first two covariates
    noise: str = "normal"  # or "heavy" or "uneven"
    source_noise: float = 1.0
    confounding: float = 0.0
    bend: float = 0.0
    move: float = 0.0
    early: float = 0.0  # so many times the next x1 is taken from a reward, and added to the next one
    folder: Path | None = None

    def draw(self, seed: int) -> Run:
        rng = np.random.default_rng([seed, 21])
        p = len(REAL[self.covariates][1]) if self.covariates in REAL else self.p
        baseline, effect = np.zeros(p), np.zeros(1 + p)
        baseline[rng.choice(min(p, 8), 4, replace=False)] = rng.normal(0, 0.7, 4)
        at = [0, 1, *(2 + rng.choice(p - 1, self.modifiers - 1, replace=False))]
        effect[at] = self.size * rng.choice([-1, 1], len(at)) * rng.uniform(0.5, 1.5, len(at))
        effect[0] /= 2
        return Run(replace(self, p=p), baseline, effect, seed)

    def subjects(self, n: int, is_source: bool, rng: np.random.Generator) -> np.ndarray:
        if self.covariates in REAL:
            return rng.choice(_real(self.folder, self.covariates)[is_source], n)
        x = rng.standard_normal((n, self.p))
        if self.covariates == "correlated":
            x = 0.63 * x + 0.77 * rng.standard_normal((n, 1))
        elif self.covariates == "skewed":
            x = (np.exp(0.8 * x) - 1.38) / 1.3
        elif self.covariates == "binary":
            shares = np.resize([0.5, 0.3, 0.15], self.p)
            x = ((rng.random(x.shape) < shares) - shares) / np.sqrt(shares * (1 - shares))
        x[:, :2] += is_source * self.case_mix
        return x


@dataclass(frozen=True)
class Run:
    """One draw of the coefficients."""

    design: Cohorts
    baseline: np.ndarray
    effect: np.ndarray
    seed: int

    @property
    def formula(self) -> str:
        return f"R ~ A * ({' + '.join(f'x{j}' for j in range(self.design.p))})"

    def study(self) -> pd.DataFrame:
        design, rng = self.design, np.random.default_rng(self.seed)
        frames = [self._sample(design.n_target, False, rng).assign(task="target")]
        for k in range(design.n_sources):
            effect = self.effect + (self.effect != 0) * rng.normal(0, design.differ, len(self.effect))
            baseline = self.baseline + rng.normal(0, design.other_baseline, design.p)
            source = replace(self, effect=effect, baseline=baseline)
            frames.append(source._sample(design.n_source, True, rng).assign(task=f"source {k + 1}"))
        return pd.concat(frames, ignore_index=True)

    def _sample(self, n: int, is_source: bool, rng: np.random.Generator) -> pd.DataFrame:
        design, frames = self.design, []
        x = design.subjects(n, is_source, rng)
        for t in range(design.stages):
            a = 1 * (rng.random(n) < expit(design.confounding * (x[:, 0] - 0.5 * x[:, 1] - 0.4)))
            noise = rng.standard_t(3, n) / np.sqrt(3) if design.noise == "heavy" else rng.standard_normal(n)
            if design.noise == "uneven":
                noise *= 0.8 * np.exp(0.5 * np.clip(x[:, 0], -2, 2))
            reward = x @ self.baseline + design.bend * np.abs(x[:, 0] - 0.5) + a * self._gain(x)
            reward += noise * (design.source_noise if is_source else 1)
            later = self._next(x, a, is_source, rng)
            reward += design.early * ((t > 0) * x[:, 1] - (t + 1 < design.stages) * later[:, 1])
            frames.append(pd.DataFrame(x).add_prefix("x").assign(id=range(n), stage=t + 1, A=a, R=reward))
            x = later
        return pd.concat(frames)

    def _gain(self, x: np.ndarray) -> np.ndarray:
        return self.effect[0] + x @ self.effect[1:]

    def _next(self, x: np.ndarray, a: np.ndarray, is_source: bool, rng: np.random.Generator) -> np.ndarray:
        moved = 0.6 * x + 0.8 * self.design.subjects(len(x), is_source, rng)
        moved[:, 0] += self.design.move * a
        return moved

    def value_lost(self, policy: Policy, n: int = 4000) -> float:
        """For each decision, the mean shortfall of the policy's action from the best one's true Q-value."""
        design, rng, lost = self.design, np.random.default_rng(2**31), []
        assert not (design.bend and design.move), "the true Q-values below are for a straight baseline"
        x = design.subjects(n, False, rng)
        for t in range(design.stages):
            advantage = self._gain(x)
            if t + 1 < design.stages:
                chance = 0.8 * design.subjects(200, False, rng) @ self.effect[1:]
                later = self._gain(0.6 * x)[:, None] + chance
                gained = np.maximum(later + design.move * self.effect[1], 0) - np.maximum(later, 0)
                advantage = advantage + design.move * self.baseline[0] + gained.mean(axis=1)
            rows = pd.DataFrame(x).add_prefix("x").assign(id=range(n), stage=t + 1)
            a = np.asarray(policy(rows, t + 1), int)
            lost.append(np.maximum(advantage, 0) - a * advantage)
            x = self._next(x, a, False, rng)
        return float(np.mean(lost))


def _wild(rows: pd.DataFrame, size: float) -> pd.DataFrame:
    return rows.assign(R=rows["R"].where(np.arange(len(rows)) != len(rows) - 1, size))


# Each takes the sources' rows. x0 modifies the effect in every study.
SPOILERS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "a modifier times 88": lambda rows: rows.eval("x0 = 88.4 * x0"),
    "a modifier over 10": lambda rows: rows.eval("x0 = x0 / 10"),
    "a positive modifier times 88": lambda rows: rows.eval("x0 = 88.4 * (x0 + 4) - 4"),
    "a positive modifier halved": lambda rows: rows.eval("x0 = (x0 + 4) / 2 - 4"),
    "a modifier plus 5": lambda rows: rows.eval("x0 = x0 + 5"),
    "a modifier filled with 0": lambda rows: rows.assign(x0=0.0),
    "the outcome times 30": lambda rows: rows.eval("R = 30.44 * R"),
    "the outcome over 12": lambda rows: rows.eval("R = R / 12"),
    "one outcome of 999": lambda rows: _wild(rows, 999),
    "few events": lambda rows: rows.assign(R=1.0 * (rows["R"] > rows["R"].quantile(0.97))),
    "one action": lambda rows: rows.query("A == 0 and stage == 1"),
    "the actions swapped": lambda rows: rows.eval("A = 1 - A"),
    "a modifier times 2.2": lambda rows: rows.eval("x0 = 2.2 * x0"),
    "a modifier plus 273": lambda rows: rows.eval("x0 = x0 + 273"),
    "a modifier fixed at 3": lambda rows: rows.assign(x0=3.0),
    "the outcome plus 100": lambda rows: rows.eval("R = R + 100"),
    "the outcome filled with 0": lambda rows: rows.assign(R=0.0),
    "one outcome of 60": lambda rows: _wild(rows, 60),
}

DEVELOPMENT: dict[str, Cohorts] = {
    "Random coefficients": Cohorts(),
    "Skewed covariates": Cohorts(covariates="skewed"),
    "Binary covariates": Cohorts(covariates="binary", stages=2),
    "Equally correlated covariates": Cohorts(covariates="correlated", p=12, modifiers=3),
    "Heavy-tailed noise": Cohorts(noise="heavy", size=0.35),
    "Uneven noise": Cohorts(noise="uneven"),
    "The action moves the state": Cohorts(stages=2, move=0.8),
    "Another case mix": Cohorts(case_mix=1.2),
    "A source that differs in every effect": Cohorts(differ=0.25),
    "A source with half the noise": Cohorts(source_noise=0.5, n_source=400),
    "Twelve small confounded sources": Cohorts(60, 50, 12, confounding=0.8, bend=1.0),
    "Four sources with their own baselines": Cohorts(60, 250, 4, other_baseline=0.4),
    "A target of 20": Cohorts(20, 600, stages=2),
    "ACTG 175: women and men": Cohorts(covariates="women and men"),
    "Breast cancer: trial and bank": Cohorts(covariates="trial and bank", confounding=0.7),
    "NSW: experiment and survey": Cohorts(covariates="experiment and survey"),
}

HELD_OUT: dict[str, Cohorts] = {
    "Skewed, confounded and bent": Cohorts(150, 1200, covariates="skewed", confounding=1.0, bend=0.8),
    "Binary covariates, 40 of them": Cohorts(100, 700, covariates="binary", p=40, modifiers=3),
    "Correlated, and the state moves": Cohorts(80, 600, stages=2, covariates="correlated", move=-0.6),
    "Uneven noise, confounded, two stages": Cohorts(stages=2, noise="uneven", confounding=1.0),
    "Heavy tails, a noisier source": Cohorts(90, 1500, noise="heavy", source_noise=2.0),
    "Six modifiers, three sources": Cohorts(70, 300, 3, modifiers=6, size=0.3, differ=0.1),
    "ACTG 175: ill and healthy": Cohorts(covariates="ill and healthy"),
    "STAR: two groups of pupils": Cohorts(80, 800, stages=2, covariates="two groups of pupils", move=0.4),
}

# The studies whose sources are spoilt, with the ways. The last six ways, and the last study, were held out.
_WAYS = list(SPOILERS)
SPOILT = {
    "One stage": (Cohorts(size=0.6), _WAYS[:12]),
    "Two stages, weak effects": (Cohorts(stages=2, size=0.3, move=0.4), _WAYS[:12]),
}
SPOILT_HELD_OUT = {
    "One stage": (Cohorts(size=0.6), _WAYS[12:]),
    "Skewed and confounded": (Cohorts(100, 800, covariates="skewed", confounding=0.7), _WAYS),
}


def spoilt(study: pd.DataFrame, way: str) -> pd.DataFrame:
    is_target = study["task"] == "target"
    return pd.concat([study[is_target], SPOILERS[way](study[~is_target])], ignore_index=True)
