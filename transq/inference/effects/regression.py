"""Each task's own Q-functions for the learnt rule, by weighted least squares from the last stage back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...induction import future
from ...methods.tuning import quick_fit
from ...solvers import Design, Problem
from .propensities import Propensities, task_propensities
from .study import StageRows, Study

ROWS_PER_COLUMN = 3  # with fewer, a lasso selects the formula's columns
# A direction among the columns with less than this share of the largest variance is rounding error.
NEGLIGIBLE = 1e-10
MOST_LEVERAGE = 0.9  # a row with more is all but fitted exactly, and its residual is not enlarged further


@dataclass(frozen=True)
class Regression:
    """One task at one stage. Arrays are by the task's rows."""

    decisions: StageRows
    rows: Ints
    propensities: Propensities
    weights: Floats  # 0 in a row that is not fitted
    returns: Floats  # the reward, the next stage's fitted value under the rule, and the later residuals
    columns: Design  # of every task's rows
    inverse: Floats  # of the weighted cross-product
    coef: Floats
    residual: Floats
    leverage: Floats

    @property
    def action(self) -> Ints:
        return self.decisions.stage.design.action[self.rows]

    @property
    def is_taken(self) -> Bools:
        """By action, whether some fitted row took it."""
        return np.bincount(self.action, self.weights, self.columns.n_actions) > 0

    @property
    def rule(self) -> Ints:
        """The learnt action; or the row's own where that is one which nobody in the task took."""
        rule = self.decisions.rule[self.rows]
        return np.where((rule < 0) | self.is_taken[rule], rule, self.action)

    def sums(self, rows: Ints, action: Ints | int, weights: Floats) -> Floats:
        """`X' weights`, for these rows of any task under these actions. `weights` is rows by estimates."""
        design, q = self.columns.take(rows).under(action), self.columns.states.shape[1]
        total = np.zeros((design.n_columns, weights.shape[1]))
        for a in np.unique(design.action):
            took = design.action == a
            total += design.maps[a * q : (a + 1) * q].T @ (design.states[took].T @ weights[took])
        return total

    def calibrated(self, start: Floats, totals: Floats) -> Floats:
        """The weights nearest to `start` under which the columns have these sums: `start + W X (X'WX)^+ gap`."""
        gap = totals - self.sums(self.rows, self.action, start)
        return start + self.weights[:, None] * self.columns.take(self.rows).dot(self.inverse @ gap)


def regressions(study: Study, task: int) -> list[Regression | None]:
    """By stage; None where the task has no row to fit."""
    found: list[Regression | None] = []
    value: Floats = np.zeros(0)
    residuals: Floats = np.zeros(0)
    gamma = study.prepared.arrays.gamma
    for decisions in reversed(study.stages):
        stage, rows = decisions.stage, np.flatnonzero(decisions.stage.task == task)
        y = stage.reward + gamma * future(stage, value) if gamma else stage.reward
        later = gamma * np.nan_to_num(future(stage, residuals))
        value, residuals = np.where(stage.passive, y, np.nan), np.where(stage.passive, later, 0.0)
        fitted = _fitted(decisions, rows, y[rows], (y + later)[rows])
        if fitted is not None:
            has_rule = rows[fitted.rule >= 0]
            value[has_rule] = (
                fitted.columns.take(has_rule).under(fitted.rule[fitted.rule >= 0]).dot(fitted.coef)
            )
            own = (fitted.weights > 0) * (fitted.residual + later[rows])
            residuals[rows] += own if stage.follow_up is None else own * stage.follow_up[rows]
        found.insert(0, fitted)
    return found


def _fitted(decisions: StageRows, rows: Ints, y: Floats, returns: Floats) -> Regression | None:
    weights = decisions.stage.weights[rows] * np.isfinite(y) * (decisions.weights[rows] > 0)
    if not weights.any():
        return None
    propensities = task_propensities(decisions, rows)
    weights = weights * propensities.balance
    if not weights.any():
        return None
    weights, y = weights / weights.max(), np.where(weights > 0, y, 0.0)
    recorded = decisions.recorded_by(int(decisions.stage.task[rows[0]]))
    columns = decisions.with_arms(selected(decisions, rows, weights, y, recorded), propensities.confounders)
    x = columns.take(rows).dense()
    inverse = np.linalg.pinv(x.T * weights @ x, NEGLIGIBLE, hermitian=True)
    coef = inverse @ (x.T @ (weights * y))
    residual, leverage = (weights > 0) * (y - x @ coef), weights * np.einsum("ij,ij->i", x @ inverse, x)
    parts = (columns, inverse, coef, residual, np.minimum(leverage, MOST_LEVERAGE))
    return Regression(decisions, rows, propensities, weights, np.nan_to_num(returns), *parts)


def selected(decisions: StageRows, rows: Ints, weights: Floats, y: Floats, candidates: Bools) -> Ints:
    """All of these working columns if the rows allow, and otherwise those that a lasso keeps by the extended BIC."""
    plain = candidates & ~decisions.basis.is_extra
    if ROWS_PER_COLUMN * plain.sum() <= np.count_nonzero(weights):
        return np.flatnonzero(plain)
    factors = np.where(candidates, 1.0, np.inf)
    factors[decisions.columns_of(uses_action=True, action_only=True) & ~decisions.basis.is_extra] = 0
    factors[: int(decisions.basis.has_constant)] = 0
    gram = decisions.design.take(rows).gram(weights)
    return np.flatnonzero(candidates & (quick_fit(Problem(gram, y, factors, np.zeros(len(factors)))) != 0))
