"""What each action is worth to each row, as a tree is grown to maximise it.

The *fitted* merit is the Q-value. It has no noise, but knows only what the formula can express. The *observed* merit
adds the row's own residual, and is unbiased for the action's true value whatever the formula:

    Q(s, a) + 1{A = a} (y - Q(s, A)) / propensity(A).
"""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..induction import Learnt
from ..methods.logit import standardised
from ..methods.propensity import Choices, fit_propensities
from ..methods.shrinkage import group_means

# The sources' covariates count as this many subjects beside the target's own, so that a small target does not set
# the thresholds alone.
_BORROWED_SUBJECTS = 100
_NEAR = 0.5  # a source's residuals count if it was worth at least this share of its own subjects
_LEAST_PROPENSITY = 0.02  # so that no row's residual counts over 50 times


def fitted_merits(learnt: Learnt) -> Floats:
    """Rows by actions; NaN where one is not open. One that lacks support is worth no more than the worst other."""
    merits = learnt.fit.sign * learnt.supported_q
    return np.where(
        np.isnan(merits) & ~np.isnan(learnt.q), np.fmin.reduce(merits, axis=1, keepdims=True), merits
    )


def without_unused(learnt: Learnt, weights: Floats) -> Floats:
    """The rows' weights, with 0 throughout each source that the fit left out."""
    task = learnt.stage.task
    return weights * ~np.isin(task, task[learnt.offered > learnt.weights])


def fitted_weights(weights: Floats, task: Ints) -> Floats:
    """The rows' weights in a sum of fitted merits."""
    own, others = weights * (task == 0), weights * (task > 0)
    if own.any() and others.any():
        borrowed = min(int((others > 0).sum()), _BORROWED_SUBJECTS) / int((own > 0).sum())
        others = others * borrowed * own.sum() / others.sum()
    return own + others


def observed_weights(learnt: Learnt, weights: Floats) -> Floats:
    """The same for observed merits: the target's rows, and those of the sources that the fit found to be near."""
    details, task = learnt.fit.details, learnt.stage.task
    is_near: Bools = np.array(details.used, bool)
    if details.source_worth:
        counts = np.bincount(task[learnt.weights > 0], minlength=1 + len(is_near))[1:]
        is_near &= np.array(details.source_worth) >= _NEAR * counts
    return weights * np.isin(task, [0, *(1 + np.flatnonzero(is_near))])


def corrections(learnt: Learnt, weights: Floats) -> Floats:
    """What the observed merits add to the fitted ones. A task's mean residual says nothing of any action."""
    stage, rows = learnt.stage, np.flatnonzero((learnt.weights > 0) & (weights > 0))
    levels = group_means(learnt.residual, weights, stage.task, stage.task.max() + 1)
    residual = learnt.residual - stage.observed(levels[stage.task], learnt.weights)
    added = np.zeros(stage.allowed.shape)
    if rows.size:
        taken = np.maximum(_propensities(learnt, rows), _LEAST_PROPENSITY)
        added[rows, stage.design.action[rows]] = learnt.fit.sign * residual[rows] / taken
    return added


def _propensities(learnt: Learnt, rows: Ints) -> Floats:
    """Of the actions taken: as given, or else fitted as for the contrasts."""
    stage, given = learnt.stage, learnt.stage.assignment
    action = stage.design.action[rows]
    if given is not None and given.taken is not None:
        return given.taken[rows]
    if given is not None and given.chances is not None:
        return given.chances[rows, action]
    x = (stage.design.states if given is None or given.covariates is None else given.covariates)[rows]
    choices = Choices(
        standardised(x),
        action,
        stage.allowed[rows] & learnt.candidates,
        learnt.weights[rows],
        stage.task[rows],
    )
    return fit_propensities([choices], "tested")[0].propensities[np.arange(len(rows)), action]
