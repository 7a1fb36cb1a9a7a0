"""Fitting the probability of each action, by task and stage.

A multinomial logit is fitted to all stages that have the same covariates and actions, then corrected for each
task, and then for each of its stages. A step takes covariates only if score tests show that they predict the
action, so in a randomised trial the propensities are the actions' frequencies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from .logit import fit_logit, open_logits, probabilities_of

# The chance, in a randomised trial, that a step takes any covariate. Doing so costs time, but hardly precision.
CONFOUNDING_LEVEL = 0.01
# Once it does, it takes so many that this number are expected by chance: to miss a confounder is worse.
FALSE_CONFOUNDERS = 0.5
# The prior variance of a step's intercepts. It is wide, and only keeps an action that nobody took finite.
INTERCEPT_VARIANCE = 4.0
# A fit ends when an iteration gains less log likelihood than this for each coefficient. Noise alone gains 1/2.
SETTLED_GAIN = 0.002

Covariates = Literal["tested", "all"]  # which of them a logit takes


@dataclass(frozen=True)
class Choices:
    """One stage's decisions."""

    covariates: Floats  # standardised, the constant first
    action: Ints
    is_open: Bools  # rows by actions
    weights: Floats
    task: Ints


@dataclass(frozen=True)
class Fitted:
    propensities: Floats  # rows by actions, from each row's own task
    logits: Floats  # covariates by actions: first for all tasks together, and then for the target
    confounders: Bools  # the covariates that some step took


def fit_propensities(stages: Sequence[Choices], takes: Covariates) -> list[Fitted]:
    """The stages must have the same covariates and actions."""
    x, action, is_open, weights, task = (
        np.concatenate(parts) for parts in zip(*(vars(s).values() for s in stages), strict=True)
    )
    stage = np.repeat(np.arange(len(stages)), [len(s.action) for s in stages])
    weights = weights * weights.sum() / (weights @ weights)  # so that they sum to the effective sample size
    taken, logits = np.eye(is_open.shape[1])[action], open_logits(is_open)
    suspects: Any = np.full(x.shape[1] - 1, takes == "all")
    pooled = _Step(x, taken, weights).fit(logits, suspects, takes)
    logits += x @ pooled
    suspects = pooled[1:].any(axis=1)
    confounders = np.tile(np.append(False, suspects), (len(stages), 1))
    levels = [task] if task.any() and len(stages) > 1 else []
    if task.any() or len(stages) > 1:
        levels.append(task * len(stages) + stage)
    target = np.repeat(pooled[None], len(stages), axis=0)
    for level in levels:
        for rows in groups_of(level):
            step = _Step(x[rows], taken[rows], weights[rows])
            coef = step.fit(logits[rows], suspects, "tested")
            logits[rows] += step.x @ coef
            own_stages = np.bincount(stage[rows]).nonzero()[0]
            confounders[own_stages, 1:] |= coef[1:].any(axis=1)
            if not task[rows][0]:
                target[own_stages] += coef
    propensities = probabilities_of(logits)
    for rows in groups_of(task * len(stages) + stage):
        if not np.ptp(action[rows]):  # with one arm, nobody had a choice
            propensities[rows] = taken[rows]
    by_stage = zip(
        np.split(propensities, np.flatnonzero(np.diff(stage)) + 1), target, confounders, strict=True
    )
    return [Fitted(own, np.array([pooled, logits]), found) for own, logits, found in by_stage]


def groups_of(codes: Ints) -> list[Any]:
    """The rows of each code that occurs; as a slice where they are adjacent, which copies nothing."""
    order = codes.argsort(kind="stable")
    ordered = codes[order]
    bounds = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist(), len(codes)]
    return [compact(order[first:last]) for first, last in pairwise(bounds)]


def compact(rows: Ints) -> Any:
    """Sorted rows, as a slice if they are adjacent."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


class _Step:
    """One correction to the logits of some rows."""

    def __init__(self, x: Floats, taken: Floats, w: Floats) -> None:
        self.x, self.taken, self.w = x, taken, w
        self.means = (w @ x)[1:] / w.sum()

    def fit(self, offset: Floats, suspects: Bools, takes: Covariates) -> Floats:
        """Covariates by actions: intercepts, and slopes on the covariates that predict the action."""
        coef = np.zeros((self.x.shape[1], offset.shape[1]))
        is_uniform = (offset == offset[0]).all()  # one row then stands for all
        coef[0], propensities = self._intercepts(probabilities_of(offset[:1] if is_uniform else offset))
        scores, variances = self._scores(propensities)
        statistics = _chi_squares(scores, variances)
        if takes == "tested" and not _is_confounded(statistics, suspects, offset.shape[1]):
            return coef
        chosen, fitted = suspects | _stand_out(statistics, offset.shape[1]), np.zeros(len(suspects), bool)
        logits = offset + coef[0]
        for _ in range(2):  # a covariate may show only once others are in
            if not (chosen & ~fitted).any():
                break
            # A slope's score has the variance v + v^2 * prior, which gives the prior by the method of moments.
            s, v, fitted = scores[chosen], variances[chosen], chosen
            prior = max((s**2 - v).sum(), np.sqrt(2 * (v**2).sum())) / max((v**2).sum(), 1e-300)
            columns = np.column_stack([self.x[:, 0], self.x[:, 1:][:, chosen] - self.means[chosen]])
            priors = np.append(INTERCEPT_VARIANCE, np.full(len(s), prior))
            slopes = fit_logit(columns, self.taken, self.w, logits, priors, SETTLED_GAIN * s.size)
            if not chosen.all():
                left = _chi_squares(*self._scores(probabilities_of(logits + columns @ slopes)))
                chosen = chosen | _stand_out(left, offset.shape[1])
        if fitted.any():
            coef[np.append(True, fitted)] += slopes
            coef[0] -= self.means @ coef[1:]
        return coef

    def _scores(self, propensities: Floats) -> tuple[Floats, Floats]:
        """Each centred covariate's score for each action, and the scores' variances."""
        if len(propensities) == 1 and (self.w == self.w[0]).all():  # equal rows need only sums
            mean_squares = np.einsum("ij,ij->j", self.x, self.x)[1:] / len(self.w) - self.means**2
            spread = len(self.w) * self.w[0] ** 2 * propensities * (1 - propensities)
            sums = self.w[0] * (self.taken.T @ self.x).T
            return sums[1:] - np.outer(self.means, sums[0]), np.maximum(mean_squares, 0)[:, None] * spread
        centred = self.x[:, 1:] - self.means
        scores = centred.T @ (self.w[:, None] * (self.taken - propensities))
        centred **= 2
        return scores, centred.T @ (self.w[:, None] ** 2 * propensities * (1 - propensities))

    def _intercepts(self, odds: Floats) -> tuple[Floats, Floats]:
        """By Newton's method, with steps of at most 1. Also returns the propensities that they give."""
        w, counts = self.w, self.w @ self.taken
        w = w.sum(keepdims=True) if len(odds) == 1 else w
        coef, p = np.zeros(len(counts)), odds
        for _ in range(30):
            expected = w @ p
            information = np.diag(expected + 1 / INTERCEPT_VARIANCE) - (p.T * w) @ p
            step = np.linalg.solve(information, counts - expected - coef / INTERCEPT_VARIANCE)
            size = np.abs(step).max()
            coef += step / max(size, 1)
            p = odds * np.exp(coef)
            p /= p.sum(axis=1, keepdims=True)
            if size < 0.01:
                break
        return coef, p


def _chi_squares(scores: Floats, variances: Floats) -> Floats:
    """Each covariate's score statistic, with one degree of freedom less than there are actions."""
    n_actions = scores.shape[1]
    return (scores**2 / (variances + 1e-6)).sum(axis=1) * (n_actions - 1) / n_actions


def _stand_out(statistics: Floats, n_actions: int) -> Bools:
    return special.chdtrc(n_actions - 1, statistics) * len(statistics) < FALSE_CONFOUNDERS


def _is_confounded(statistics: Floats, suspects: Bools, n_actions: int) -> bool:
    """Whether one covariate predicts the action, or the suspects do together."""
    df = n_actions - 1
    if suspects.any() and special.chdtrc(df * suspects.sum(), statistics[suspects].sum()) < CONFOUNDING_LEVEL:
        return True
    return bool((special.chdtrc(df, statistics) * len(statistics) < CONFOUNDING_LEVEL).any())
