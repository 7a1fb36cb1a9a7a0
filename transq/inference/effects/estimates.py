"""Each task's estimates of the effects in the target's subjects: augmented inverse probability weighting.

An estimate is the regression's own, plus weighted sums of the residuals e at its stage and the later ones:

    mean over the target's subjects of (Q(s, a) - Q(s, reference))  +  sum_t sum_i g_ti e_ti.

The weights g start as inverse propensities, and are calibrated so that the regression's columns balance exactly. So the
estimate is linear in the rewards, and a subject's influence on it is `sum_t g_ti e_ti`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, is_constant
from ...methods.regression import residuals_on
from ..value.estimators import unseen_noise
from .regression import MOST_LEVERAGE, Regression
from .study import Study

# At a later stage, only the subjects who followed the rule count, while that leaves the sum of the squared weights
# within this factor of the first stage's. Two more stages with two actions make 4. After that everyone counts, and
# the formula's contrasts allow for their actions.
MOST_INFLATION = 5.0
# There is no estimate if, for a larger share of the subjects, the later rule is an action that nobody in the task took.
MOST_UNSEEN = 0.1
FEWEST_IN_ARM = 2  # rows, without which an arm has no variance
ROWS_PER_SCORE = 5  # with fewer, the gain from fitting the propensities is not counted


class Estimand(NamedTuple):
    t: int
    action: int
    reference: int
    group: str
    members: Bools  # by the stage's rows, in every task


@dataclass(frozen=True)
class Estimates:
    """One task's. Arrays are by estimand, or the task's subjects by estimands."""

    subjects: Ints
    estimate: Floats  # NaN where the task cannot give one
    influence: Floats
    squares: Floats  # of each subject's weights
    unseen: Floats  # the further variance of an arm whose responses are all the same
    n: Ints  # the task's subjects in the group, for whom both actions were open
    df_share: Floats  # of the rows, that the regression leaves to estimate the noise


def estimates(
    study: Study, task: int, fitted: Sequence[Regression | None], estimands: Sequence[Estimand]
) -> Estimates:
    subjects = np.flatnonzero(study.prepared.trajectories.task == task)
    size = len(estimands)
    estimate, unseen, df_share, first = np.zeros((4, size))
    n, (influence, squares) = np.zeros(size, np.int64), np.zeros((2, len(subjects), size))
    terms: list[Floats] = []  # each stage's, which are kept only for the censoring models
    arriving: Floats = np.zeros((len(study.stages[0].subjects), size))  # the weights of the rows' values

    for t, (decisions, regression) in enumerate(zip(study.stages, fitted, strict=True)):
        stage, own = decisions.stage, [j for j, each in enumerate(estimands) if each.t == t]
        leaving, term = arriving * stage.passive[:, None], np.zeros(influence.shape)
        if regression is None:
            estimate[own] = np.nan
        else:
            rows = regression.rows
            weights, is_unseen = _following(regression, arriving[rows], first)
            estimate[is_unseen] = np.nan
            estimate += regression.residual @ weights
            products = weights * (regression.residual / np.sqrt(1 - regression.leverage))[:, None]
            for j in own:
                effect = _Effect(regression, estimands[j], task)
                estimate[j], n[j], unseen[j] = effect.estimate, effect.n, effect.unseen
                weights[:, j], products[:, j] = effect.weights, effect.products
                first[j] = effect.weights @ effect.weights
                df_share[j] = 1 - regression.leverage.sum() / np.count_nonzero(regression.weights)
            place = np.searchsorted(subjects, decisions.subjects[rows])
            term[place], leaving[rows] = products, leaving[rows] + weights
            squares[place] += weights**2
        influence += term
        terms += [term] if study.prepared.follow_up else []
        if t + 1 < len(study.stages):
            goes_on, arriving = stage.successor >= 0, np.zeros((len(study.stages[t + 1].subjects), size))
            arriving[stage.successor[goes_on]] = study.prepared.arrays.gamma * leaving[goes_on]

    if terms:
        influence += _through_censoring(study, task, subjects, terms, estimands)
    _allow_for_propensities(influence, subjects, fitted, estimands)
    return Estimates(subjects, estimate, influence, squares, unseen, n, df_share)


class _Effect:
    """One estimand at its own stage. A source's subjects in the group are calibrated to the target's."""

    def __init__(self, regression: Regression, estimand: Estimand, task: int) -> None:
        decisions, rows, arms = regression.decisions, regression.rows, (estimand.action, estimand.reference)
        counted = estimand.members & (decisions.weights > 0) & decisions.stage.allowed[:, arms].all(axis=1)
        target, action = np.flatnonzero(counted & (decisions.stage.task == 0)), regression.action
        base = decisions.stage.weights[rows] * (regression.weights > 0) * counted[rows]
        shares = np.array([base * regression.propensities.inverse(action, a, *arms) for a in arms])
        self.n, self.estimate, self.unseen = int(counted[rows].sum()), np.nan, 0.0
        self.weights: Floats = np.zeros(len(rows))
        self.products: Floats = np.zeros(len(rows))
        if not target.size or np.count_nonzero(shares, axis=1).min() < FEWEST_IN_ARM:
            return

        shares /= shares.sum(axis=1, keepdims=True)
        mean = decisions.weights[target, None] / decisions.weights[target].sum()
        totals = regression.sums(target, arms[0], mean) - regression.sums(target, arms[1], mean)
        start = shares[0] - shares[1]
        weights = regression.calibrated(start[:, None], totals)
        # A source cannot speak for a kind of subject that it lacks. The target's arms are balanced by design.
        if task and not np.allclose(regression.sums(rows, action, weights), totals, atol=1e-4):
            return

        self.weights, means = weights[:, 0], shares @ regression.residual
        self.estimate = float(regression.coef @ totals[:, 0] + start @ regression.residual)
        leverage = np.minimum(np.maximum(regression.leverage, shares.sum(axis=0)), MOST_LEVERAGE)
        about_means = self.weights * regression.residual - (shares[0] * means[0] - shares[1] * means[1])
        self.products = about_means / np.sqrt(1 - leverage)
        spread = float(np.ptp(regression.returns[regression.weights > 0])) or 1.0
        for arm in (each > 0 for each in shares):
            if is_constant(regression.returns[arm]) and len(np.unique(regression.returns)) <= 2:
                self.unseen += unseen_noise(arm.sum(), spread) ** 2


def _following(regression: Regression, arriving: Floats, first: Floats) -> tuple[Floats, Bools]:
    """The rows' weights in the earlier stages' effects; and which of those meet too many unseen actions."""
    stage, rows, rule = regression.decisions.stage, regression.rows, regression.rule
    arriving = arriving * (rule >= 0)[:, None]
    if not arriving.any():
        return arriving, np.zeros(len(first), bool)
    is_seen = (regression.weights > 0) * (1.0 if stage.follow_up is None else stage.follow_up[rows])
    everyone = arriving * is_seen[:, None]
    followers = everyone * regression.propensities.inverse(regression.action, rule)[:, None]
    start = np.where((followers**2).sum(axis=0) <= MOST_INFLATION * first, followers, everyone)
    is_unseen = rule != regression.decisions.rule[rows]
    return (
        regression.calibrated(start, regression.sums(rows, np.maximum(rule, 0), arriving)),
        is_unseen @ np.abs(arriving) > MOST_UNSEEN * np.abs(arriving).sum(axis=0),
    )


def _through_censoring(
    study: Study, task: int, subjects: Ints, terms: list[Floats], estimands: Sequence[Estimand]
) -> Floats:
    """Each subject's influence through the censoring models. A stage's weight multiplies the terms from there on."""
    follow_up = study.prepared.follow_up
    assert follow_up is not None
    tails = np.cumsum(terms[::-1], axis=0)[::-1]
    for t in range(1, len(tails)):  # a row without a decision passes its weight back
        is_passive = follow_up.is_passive[subjects, t]
        tails[t, is_passive] = tails[t - 1, is_passive]
    found, slopes = np.zeros(terms[0].shape), np.zeros(follow_up.own.shape)
    for j, estimand in enumerate(estimands):
        slopes[subjects] = tails[:, :, j].T * (np.arange(len(tails)) >= estimand.t)
        found[:, j] = follow_up.influence(slopes, task)[subjects]
    return found


def _allow_for_propensities(
    influence: Floats, subjects: Ints, fitted: Sequence[Regression | None], estimands: Sequence[Estimand]
) -> None:
    """In place, take from the influence its regression on the scores of the stage's fitted propensities."""
    for t, regression in enumerate(fitted):
        own = [j for j, each in enumerate(estimands) if each.t == t]
        scores = np.zeros((0, 0)) if regression is None else regression.propensities.scores
        if regression is not None and own and 0 < ROWS_PER_SCORE * scores.shape[1] <= len(scores):
            cells = np.ix_(
                np.searchsorted(subjects, regression.decisions.subjects[regression.rows]), np.array(own)
            )
            left, rank = residuals_on(scores, influence[cells], np.ones(len(scores)))
            influence[cells] = left * np.sqrt(len(scores) / (len(scores) - rank))
