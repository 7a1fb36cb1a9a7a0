"""Simulated courses of treatment in which the value that any policy loses is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import softmax

Policy = Callable[[pd.DataFrame, int], np.ndarray]  # from a stage's rows to their actions


@dataclass(frozen=True)
class Course:
    """Covariates follow `x' = persistence x + noise`, with variance 1. With two actions the reward is

        tilt (x1 + x2) + bend exp(0.8 x0) + a scale (main + slopes (0.4 x1 - 0.8 x0)) + delayed a_before + noise

    and `P(a = 1) = expit(confounding (x0 + 0.5 x2 - 0.7) - rarity)`. Further actions have effects of that form on
    other covariates. Any action but 0 adds `push` to the next x2.
    """

    stages: int = 2
    covariates: int = 6
    actions: int = 2
    scale: float = 1.0
    main: float = 0.3
    slopes: float = 1.0  # multiplies the two modifiers' slopes; 0 makes the effect constant
    pattern: str = "alike"  # the stages' effects are "alike", "opposed", "fading" or "unrelated"
    dense: float = 0.0  # the size of a further effect modification by every covariate
    confounding: float = 0.0
    rarity: float = 0.0  # of the last action
    bend: float = 0.0
    tilt: float = 1.0
    delayed: float = 0.0  # no formula has the action before, so Q-learning loses this effect
    push: float = 0.0
    persistence: float = 0.6
    correlation: float = 0.0  # between neighbouring covariates
    heavy_tails: bool = False
    draw: int = 0  # of the effects that are random

    @property
    def names(self) -> list[str]:
        return [f"x{j}" for j in range(self.covariates)]

    @property
    def formula(self) -> str:
        return f"R ~ {'A' if self.actions == 2 else 'C(A)'} * ({' + '.join(self.names)})"

    def effects(self, t: int) -> np.ndarray:
        """Each action's effect on the reward of stage t, counted from 0: an intercept and slopes."""
        effects = np.zeros((self.actions, 1 + self.covariates))
        for a in range(1, self.actions):
            effects[a, 0] = self.main if a % 2 else -self.main
            effects[a, 1 + np.array([a - 1, a]) % self.covariates] = -0.8 * self.slopes, 0.4 * self.slopes
        if self.pattern == "unrelated":
            effects[1:, :4] = np.random.default_rng([self.draw, t]).normal(0, 0.5, (self.actions - 1, 4))
        effects[1:, 1:] += np.random.default_rng(self.draw).normal(0, self.dense, effects[1:, 1:].shape)
        size = {"opposed": (-1) ** t, "fading": 1.5 - t / max(self.stages - 1, 1)}.get(self.pattern, 1)
        return self.scale * size * effects

    def advantages(self, t: int, x: np.ndarray) -> np.ndarray:
        """Rows by actions: the true Q-values less that of action 0."""
        later = self.stages - 1 - t
        carried = self.push * self.tilt * np.sum(self.persistence ** np.arange(later)) + self.delayed * (
            later > 0
        )
        return self._gains(t, x) + carried * (np.arange(self.actions) > 0)

    def _gains(self, t: int, x: np.ndarray) -> np.ndarray:
        return self.effects(t)[:, 0] + x @ self.effects(t)[:, 1:].T

    def _noise(self, n: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((n, self.covariates))
        for j in range(1, self.covariates if self.correlation else 0):
            z[:, j] = self.correlation * z[:, j - 1] + np.sqrt(1 - self.correlation**2) * z[:, j]
        return z

    def _usual_care(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logits = np.outer(self.confounding * (x[:, 0] + 0.5 * x[:, 2] - 0.7), np.linspace(0, 1, self.actions))
        logits[:, -1] -= self.rarity
        return (rng.random((len(x), 1)) > softmax(logits, axis=1).cumsum(axis=1)[:, :-1]).sum(axis=1)

    def sample(self, n: int, rng: np.random.Generator, policy: Policy | None = None) -> pd.DataFrame:
        """Long data under usual care or a policy. `lost` is each decision's loss against the best action."""
        x, before, frames, each = self._noise(n, rng), np.zeros(n), [], np.arange(n)
        for t in range(self.stages):
            frame = pd.DataFrame(x, columns=self.names).assign(id=each, stage=t + 1)
            a = self._usual_care(x, rng) if policy is None else np.asarray(policy(frame, t + 1), int)
            noise = rng.standard_t(3, n) / np.sqrt(3) if self.heavy_tails else rng.standard_normal(n)
            baseline = self.tilt * (x[:, 1] + x[:, 2]) + self.bend * np.exp(0.8 * x[:, 0])
            reward = baseline + self._gains(t, x)[each, a] + self.delayed * before + noise
            advantages = self.advantages(t, x)
            frames.append(frame.assign(A=a, R=reward, lost=advantages.max(axis=1) - advantages[each, a]))
            x = self.persistence * x + np.sqrt(1 - self.persistence**2) * self._noise(n, rng)
            x[:, 2] += self.push * (a > 0)
            before = a > 0
        return pd.concat(frames, ignore_index=True)

    def value_lost(self, policy: Policy, n: int = 4000) -> float:
        """The optimal value less the policy's, for each decision. Every policy meets the same subjects."""
        return float(self.sample(n, np.random.default_rng(2**31), policy)["lost"].mean())


Design = list[tuple[Course, int]]  # the target first


def study(design: Design, seed: int) -> pd.DataFrame:
    rng, names = np.random.default_rng(seed), ["target", *(f"source {k}" for k in range(1, len(design)))]
    frames = [
        course.sample(n, rng).assign(task=name) for (course, n), name in zip(design, names, strict=True)
    ]
    return pd.concat(frames, ignore_index=True).drop(columns="lost")


def pair(n0: int, n1: int, source: dict | None = None, **target: object) -> Design:
    """A target, and a source whose main effect is 0.4 and that differs further as `source` says."""
    course = Course(**target)
    return [(course, n0), (replace(course, **{"main": 0.4} | (source or {})), n1)]


def _mixed(course: Course, n0: int, n: int, near: int, reversed_: int) -> Design:
    far = replace(course, scale=-course.scale)
    return [(course, n0), *[(replace(course, main=0.4), n)] * near, *[(far, n)] * reversed_]


_BENT = {"confounding": 1.5, "bend": 1.0}

DEVELOPMENT: dict[str, Design] = {
    "Randomised": pair(100, 1000),
    "Confounded and bent": pair(200, 2000, **_BENT),
    "Confounded, straight": pair(200, 2000, confounding=1.5),
    "Bent, the source confounded the other way": pair(200, 1000, {"confounding": -1.0}, **_BENT),
    "Confounded and bent, 60 covariates": pair(150, 800, covariates=60, **_BENT),
    "Confounded and bent, three actions": pair(200, 1500, actions=3, **_BENT),
    "Confounded and bent, no source": [(Course(**_BENT), 1000)],
    "Weak": pair(100, 400, scale=0.3),
    "Weak, one stage": pair(100, 400, scale=0.3, stages=1),
    "Weak, correlated covariates": pair(100, 400, scale=0.4, covariates=12, correlation=0.7),
    "No effect modification": pair(100, 400, scale=0.0, push=0.2, stages=3),
    "Ten alike stages": pair(40, 200, scale=0.5, stages=10),
    "Ten opposed stages": pair(40, 200, scale=0.5, stages=10, pattern="opposed"),
    "Two opposed stages, weak": pair(100, 400, scale=0.3, pattern="opposed"),
    "Five unrelated stages": pair(60, 300, stages=5, pattern="unrelated"),
    "Twenty fading stages": pair(40, 200, scale=0.5, stages=20, pattern="fading"),
    "100 covariates": pair(50, 200, covariates=100),
    "100 covariates, one stage": pair(50, 200, covariates=100, stages=1),
    "30 covariates, all modify": pair(100, 500, covariates=30, scale=0.5, dense=0.3),
    "Five actions, one rare": pair(100, 500, actions=5, rarity=2.5, scale=0.6),
    "A reversed source": pair(100, 500, {"scale": -1.0}),
    "A reversed source, weak, five stages": pair(100, 500, {"scale": -0.4}, scale=0.4, stages=5),
    "A source with another baseline": pair(60, 600, {"tilt": -1.0}, scale=0.6),
    "Two near and four reversed sources": _mixed(Course(scale=0.7), 80, 150, 2, 4),
    "An effect that the later formula omits": pair(200, 1000, delayed=-0.8),
    "No source": [(Course(scale=0.6), 120)],
    "Strongly confounded, straight, one stage": pair(100, 600, confounding=2.5, stages=1),
    "Strongly confounded, a little bent, one stage": pair(100, 600, confounding=2.5, bend=0.5, stages=1),
    "Nearly collinear covariates": pair(100, 600, correlation=0.95, scale=2.0),
}

# Held back while the estimator was built. They then showed faults that were mended, so they are no independent test.
HELD_OUT: dict[str, Design] = {
    "Mildly confounded and bent, four stages": pair(120, 900, stages=4, confounding=0.7, bend=0.6, scale=0.7),
    "Confounded, bent down, correlated": pair(
        300, 1500, confounding=-1.2, bend=-0.8, correlation=0.5, covariates=10
    ),
    "Bent, a trial with an observational source": pair(80, 2000, {"confounding": 2.0}, bend=1.2, scale=0.6),
    "Very weak, heavy tails": pair(150, 800, scale=0.15, heavy_tails=True, stages=3),
    "Six opposed stages, three actions": pair(60, 400, stages=6, actions=3, pattern="opposed", scale=0.7),
    "Fifteen alike stages with carry-over": pair(30, 150, stages=15, scale=0.6, push=-0.15, persistence=0.4),
    "200 correlated covariates": pair(80, 300, covariates=200, correlation=0.5),
    "Four actions, 25 covariates, confounded": pair(
        150, 900, actions=4, covariates=25, confounding=1.0, bend=0.5
    ),
    "A rare treatment": pair(150, 1200, rarity=3.0, scale=0.8),
    "An unrelated source": pair(70, 700, {"pattern": "unrelated", "draw": 5}, stages=3, scale=0.8),
    "A source with twice the effect and another main one": pair(
        90, 450, {"scale": 1.0, "main": -0.3}, scale=0.5
    ),
    "Eight near and twelve reversed small sources": _mixed(Course(stages=3), 50, 30, 8, 12),
}
