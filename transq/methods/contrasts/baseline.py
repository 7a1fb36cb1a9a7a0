"""Rough fits of each task's treatment-free part, which take the noise out of the evidence on the contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...solvers import Design, Gram, Problem
from ..tuning import FEWEST_COLUMNS, quick_fit
from .stepwise import stepwise

# With this many rows for each confounder, they all enter the baseline: what predicts the action needs only a
# weak effect on the outcome to bias a contrast.
ROWS_PER_CONFOUNDER = 10
# Rows are weighted by their fitted precision, but by no more than this factor either way: the fit is a rough line.
MOST_REWEIGHTING = 4.0
# A task refits its pool's terms only with this many rows for each, and is charged for them as by the AIC.
ROWS_PER_REFITTED, REFIT_CHARGE = 3, 2.0
# With fewer rows for each column than this, a lasso's path can miss a strong term, and stepwise search mends it.
SCARCE_ROWS, MOST_SWAPS = 3, 20


@dataclass(frozen=True)
class Baseline:
    fitted: Floats  # each row's, from its own task's fit
    coefs: dict[int, Floats]  # by task. The target has an entry even if it has no rows
    df: dict[int, float]  # what each task's rows spent on it
    own: dict[int, Ints]  # the columns whose coefficients each task's own rows decided, the constant first
    predictors: Bools  # the columns in the target's fit, or in that of its pool


class Baselines:
    """Fits a response to each pool of tasks and corrects that for each task, or fits a task alone if that is better."""

    def __init__(
        self,
        design: Design,
        weights: Floats,
        rows: Mapping[int, Any],
        confounders: Bools,
        n_contrasts: int = 0,
    ) -> None:
        """The design's last `n_contrasts` columns are contrast columns."""
        self.design, self.weights, self.rows, self.confounders = design, weights, rows, confounders
        self.tasks = {k: design.take(r).gram(weights[r]) for k, r in rows.items()}
        # The extended BIC charges a column 2 log p, where p columns are like it.
        sizes = [design.n_columns - n_contrasts, n_contrasts]
        self.charges = np.repeat(2 * np.log(np.maximum(sizes, FEWEST_COLUMNS)), sizes)
        self.charges[0] = 0
        self.whole = self._gram(list(rows))
        self.pools = [(list(rows), self.whole)]  # the target's is the first

    def _gram(self, tasks: list[int]) -> Gram:
        weights = np.zeros(len(self.weights))
        for k in tasks:
            weights[self.rows[k]] = self.weights[self.rows[k]]
        moments = [self.tasks[k].moments for k in tasks]
        if all(part.size for part in moments):
            return Gram(self.design, weights, np.sum(moments, axis=0))
        return self.design.gram(weights)

    def form_pools(self, shares: Floats | None) -> None:
        """Give the sources whose share is 0 a pool of their own."""
        apart = [] if shares is None else [k for k in self.rows if k and not shares[k]]
        if 0 < len(apart) < len(self.rows):
            self.pools = [
                (pool, self._gram(pool)) for pool in ([k for k in self.rows if k not in apart], apart)
            ]

    def _about_task_means(self, y: Floats) -> Floats:
        out = np.zeros(len(y))
        for k, rows in self.rows.items():
            out[rows] = y[rows] - self.tasks[k].mean(y[rows])
        return out

    def fit(self, y: Floats) -> Baseline:
        centred, pooled = self._about_task_means(y), []
        found = Baseline(np.zeros(len(y)), {}, {}, {}, np.zeros(self.design.n_columns, bool))
        for tasks, gram in self.pools:
            pooled.append(self._quick(gram, centred, keeps_confounders=True))
            pooled[-1][0] += gram.mean(y)
            for k in tasks:
                rows, share = self.rows[k], self.tasks[k].n / gram.n
                coef, is_own = self._for_task(k, y[rows], pooled[-1], share)
                found.fitted[rows], found.coefs[k] = self.tasks[k].design.dot(coef), coef
                found.df[k] = 1 + float(np.where(is_own, 1, share * (coef != 0))[1:].sum())
                found.own[k] = np.union1d(0, np.flatnonzero(is_own | ((coef != 0) & (share > 0.5))))
        found.predictors[:] = (pooled[0] != 0) | (found.coefs.setdefault(0, pooled[0]) != 0)
        return found

    def _for_task(self, k: int, y: Floats, pooled: Floats, share: float) -> tuple[Floats, Bools]:
        """A task's coefficients, and which were fitted to its rows alone. It has this `share` of its pool's rows."""
        gram, own, is_scarce = self.tasks[k], pooled, self.tasks[k].n < SCARCE_ROWS * len(pooled)
        is_own, charges = pooled != 0, self.charges.copy()
        if share < 1:
            correction = self._quick(gram, y - gram.design.dot(pooled), keeps_confounders=False)
            own, is_own = pooled + correction, correction != 0
            charges[pooled != 0] = np.minimum(charges[pooled != 0], REFIT_CHARGE)
        if (share == 1 and not is_scarce) or (k and not is_own[1:].any()):
            return own, is_own
        columns = own != 0
        if ROWS_PER_REFITTED * columns.sum() > gram.n:
            columns = self._quick(gram, y, keeps_confounders=True) != 0
        charges[self._kept(gram)] = -1e6  # never dropped
        columns = stepwise(gram, y, columns | self._kept(gram), charges, MOST_SWAPS if is_scarce else 0)
        refit, charges = _least_squares(gram, y, columns), np.maximum(charges, 0)
        before = _deviance(gram, y, own) + self.charges @ (is_own & ~self._kept(gram))
        return (
            (refit, columns)
            if _deviance(gram, y, refit) + charges @ columns < before - 1e-6
            else (own, is_own)
        )

    def relative_variance(self, residual: Floats, fitted: Floats) -> Floats:
        """Each row's noise variance over the typical one, from a regression of the absolute residuals."""
        size = np.abs(residual)
        mean = self.whole.mean(size)
        if mean <= 1e-9 * self.whole.mean(np.abs(fitted)):  # the residuals are rounding error
            return np.ones(len(size))
        spread = self.design.dot(self._quick(self.whole, size / mean, keeps_confounders=False))
        return np.clip(np.maximum(spread, 0) ** 2, 1 / MOST_REWEIGHTING, MOST_REWEIGHTING)

    def _kept(self, gram: Gram) -> Bools:
        """The confounders, if there are rows enough to keep them all."""
        kept = np.zeros(self.design.n_columns, bool)
        kept[: len(self.confounders)] = self.confounders & (
            gram.n >= ROWS_PER_CONFOUNDER * self.confounders.sum()
        )
        return kept

    def _quick(self, gram: Gram, y: Floats, keeps_confounders: bool) -> Floats:
        factors, level = np.ones(self.design.n_columns), gram.mean(y)
        factors[0] = 0
        if keeps_confounders:
            factors[self._kept(gram)] = 0
        coef = quick_fit(Problem(gram, y - level, factors, np.zeros(len(factors))))
        coef[0] += level
        return coef


def _least_squares(gram: Gram, y: Floats, columns: Bools) -> Floats:
    factors, level = np.where(columns, 0.0, np.inf), gram.mean(y)
    factors[0] = 0
    coef = Problem(gram, y - level, factors, np.zeros(len(factors))).path(np.zeros(1)).refit[0]
    coef[0] += level
    return coef


def _deviance(gram: Gram, y: Floats, coef: Floats) -> float:
    square = gram.mean((y - gram.design.dot(coef)) ** 2) + 1e-20 * gram.mean(y**2) + 1e-300
    return gram.effective_n * np.log(square)
