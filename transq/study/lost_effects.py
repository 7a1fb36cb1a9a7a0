"""Finding an earlier action's effect that the later formulas lose.

Q-learning's pseudo-outcomes are fitted values. So an action's effect on a later reward reaches its own stage only
through terms of the later formula: the action itself, or a covariate that it changes. Any other part of the effect
is left in the later residuals, and that is where it is looked for.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..induction import Learnt
from ..methods.regression import residuals_on
from ..methods.shrinkage import group_means
from ..solvers import Design
from .prepared import Prepared

_LEVEL = 0.001  # the chance of a false alarm in a whole fit
_ROWS_PER_COLUMN = 3  # with fewer, only the selected columns are adjusted for


def lost_effects(prepared: Prepared, learnt: Sequence[Learnt]) -> list[int]:
    """The stages whose action predicts the residuals of later stages that do not read it.

    With R a subject's discounted sum of those residuals, and f an action's centred indicator times a covariate
    that modifies its effect (or 1), the statistic is `sum(w R f) / sqrt(sum((w R f)^2))`. It is computed on the
    target, and on all the rows in use. A large one is confirmed by least squares, since a lasso's shrinkage, or
    confounding, could also cause it.
    """
    later, found = _LaterResiduals(prepared, learnt), []
    for t, earlier in enumerate(learnt[:-1]):
        if not later.exist_for(t) or not (modifiers := _modifiers(earlier.stage.design)).size:
            continue
        borrowed = [0, *(1 + np.flatnonzero(earlier.fit.details.used))]
        for tasks in [[0], borrowed] if len(borrowed) > 1 else [[0]]:
            rows = np.flatnonzero((earlier.weights > 0) & np.isin(earlier.stage.task, tasks))
            if _shows_effect(learnt, t, later, rows, modifiers):
                found.append(t)
                break
    return found


class _LaterResiduals:
    """R for each stage: the discounted sum of the residuals of the later stages that do not read its action."""

    def __init__(self, prepared: Prepared, learnt: Sequence[Learnt]) -> None:
        self._prepared, self._learnt = prepared, learnt
        self._readers = _readers(prepared)
        self._refits: dict[int, tuple[Bools, Floats]] = {}

    def exist_for(self, t: int) -> bool:
        """Whether some later stage's formula omits stage t's action."""
        return len(self._readers[t]) < len(self._learnt) - 1 - t

    def total(self, t: int, rows: Ints) -> Floats:
        """For these rows of stage t. It is the sum over all the later stages, less the few that read the action."""
        read = self._discounted(t, {u: self._learnt[u].residual for u in self._readers[t]})
        return (self._tails[t] - read)[self._prepared.subjects[t][rows]]

    def refitted_total(self, t: int, rows: Ints) -> Floats:
        """The same, once each of those stages has been refitted by least squares on these rows' subjects."""
        subjects, is_among = self._prepared.subjects, np.zeros(len(self._prepared.trajectories.task), bool)
        is_among[subjects[t][rows]] = True
        stages = (u for u in range(t + 1, len(self._learnt)) if u not in self._readers[t])
        residuals = {u: self._refitted(u, is_among[subjects[u]]) for u in stages}
        return self._discounted(t, residuals)[subjects[t][rows]]

    def _refitted(self, u: int, among: Bools) -> Floats:
        """The last refit of each stage is kept, since the next earlier stage mostly asks for the same rows."""
        if u not in self._refits or not np.array_equal(self._refits[u][0], among):
            self._refits[u] = among, _refitted(self._learnt[u], self._learnt[u].residual, among)
        return self._refits[u][1]

    def _discounted(self, t: int, residuals: Mapping[int, Floats]) -> Floats:
        """By subject, the sum of some later stages' residuals."""
        prepared = self._prepared
        total = np.zeros(len(prepared.trajectories.task))
        for u, residual in residuals.items():
            total[prepared.subjects[u]] += prepared.arrays.gamma ** (u - t) * residual
        return total

    @functools.cached_property
    def _tails(self) -> Floats:
        """Stages by subjects: the sum over all the later stages."""
        tails = np.zeros((len(self._learnt), len(self._prepared.trajectories.task)))
        for t in reversed(range(len(tails) - 1)):
            following = self._discounted(t, {t + 1: self._learnt[t + 1].residual})
            tails[t] = following + self._prepared.arrays.gamma * tails[t + 1]
        return tails


def _shows_effect(
    learnt: Sequence[Learnt], t: int, later: _LaterResiduals, rows: Ints, modifiers: Ints
) -> bool:
    if not rows.size:
        return False
    design, task, w = learnt[t].stage.design, learnt[t].stage.task[rows], learnt[t].weights[rows]
    taken = _centred(_indicators(design.action[rows]), task)
    covariates = design.states.take(rows, axis=0).take(modifiers, axis=1)
    is_constant = (covariates == covariates[0]).all(axis=0)
    covariates -= np.ones(len(rows)) @ covariates / len(rows)
    covariates[:, is_constant] = 1.0
    scores = taken * (w * _centred(later.total(t, rows)[:, None], task)[:, 0])[:, None]
    z = _ratio(scores.T @ covariates, (scores**2).T @ covariates**2)
    n_tests = 2 * (len(learnt) - 1) * max(taken.shape[1] - 1, 1) * len(modifiers)
    critical = -special.ndtri(_LEVEL / (2 * n_tests))
    if z.max() <= critical:
        return False

    a, j = np.unravel_index(z.argmax(), z.shape)
    states = design.states[rows]
    states = states if states.shape[1] * _ROWS_PER_COLUMN <= len(rows) else states[:, modifiers[[j]]]
    pair = _partialled(
        np.column_stack([later.refitted_total(t, rows), taken[:, a] * covariates[:, j]]),
        np.hstack([_indicators(task), states]),
        w,
    )
    products, size = w * pair[:, 0] * pair[:, 1], np.nanstd(learnt[t].y)
    return bool(pair[:, 0].std() > 1e-8 * size and _ratio(products.sum(), products @ products) > critical)


def _readers(prepared: Prepared) -> list[set[int]]:
    """By stage, the later stages whose formulas read its action."""
    models = [coding.model for coding in prepared.codings]
    readers: list[set[int]] = [set() for _ in models]
    for u, model in enumerate(models):
        read = {(v.name, v.lag) for factor in model.factors for v in factor.variables}
        if prepared.trajectories.layout.is_long:
            lags = {u - lag: lag for _, lag in read if 0 < lag <= u}
        else:
            lags = dict.fromkeys(range(u), 0)
        for t, lag in lags.items():
            if all((name, lag) in read for name in models[t].action):
                readers[t].add(u)
    return readers


def _modifiers(design: Design) -> Ints:
    """The state columns whose coefficients differ between actions."""
    by_action = [design.modifiers(a, 0) for a in range(1, design.n_actions)]
    return functools.reduce(np.union1d, by_action, np.zeros(0, np.int64))


def _refitted(learnt: Learnt, residual: Floats, among: Bools) -> Floats:
    """What least squares on the stage's own columns, within these rows, leaves of its residuals.

    Each task with rows enough is fitted alone, or a slope that differs between tasks could pass for an effect.
    """
    rows, out = np.flatnonzero(among & (learnt.weights > 0)), np.zeros(len(residual))
    if learnt.stage.follow_up is not None:
        residual = residual / np.maximum(learnt.stage.follow_up, 1e-300)
    x = learnt.stage.design.take(rows).dense()
    if x.shape[1] * _ROWS_PER_COLUMN > len(rows) and learnt.fit.coef is not None:
        x = x[:, np.nan_to_num(learnt.fit.coef) != 0]
    task = learnt.stage.task[rows]
    group = np.where(np.bincount(task)[task] >= _ROWS_PER_COLUMN * x.shape[1], task, -1)  # -1 pools the rest
    for g in np.unique(group):
        own, at = group == g, rows[group == g]
        columns = np.hstack([_indicators(task[own]), x[own]])
        out[at] = _partialled(residual[at, None], columns, learnt.weights[at])[:, 0]
    return learnt.stage.observed(out, learnt.weights)


def _indicators(codes: Ints) -> Floats:
    return (codes[:, None] == np.unique(codes)).astype(float)


def _centred(values: Floats, task: Ints) -> Floats:
    means = [group_means(column, np.ones(len(task)), task, task.max() + 1) for column in values.T]
    return values - np.column_stack(means)[task]


def _partialled(values: Floats, columns: Floats, w: Floats) -> Floats:
    """The residuals of a weighted regression on the columns."""
    return residuals_on(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300), values, w)[0]


def _ratio(sums: Floats, squares: Floats) -> Floats:
    return np.abs(sums) / np.sqrt(np.maximum(squares, 1e-300))
