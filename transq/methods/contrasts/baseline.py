"""Rough fits of each task's treatment-free part, which take the noise out of the evidence on the contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...solvers import Design, Gram, Problem
from ..tuning import FEWEST_COLUMNS, quick_fit

# With this many rows for each confounder, they all enter the baseline: what predicts the action needs only a
# weak effect on the outcome to bias a contrast.
ROWS_PER_CONFOUNDER = 10
# Rows are weighted by their fitted precision, but by no more than this factor either way: the fit is a rough line.
MOST_REWEIGHTING = 4.0
# A task refits its pool's terms only with this many rows for each, and is charged for them as by the AIC.
ROWS_PER_REFITTED, REFIT_CHARGE = 3, 2.0


@dataclass(frozen=True)
class Baseline:
    fitted: Floats  # each row's, from its own task's fit
    coefs: dict[int, Floats]  # by task. The target has an entry even if it has no rows
    df: dict[int, float]  # what each task's rows spent on it
    own: dict[int, Ints]  # the columns whose coefficients each task's own rows decided, the constant first
    predictors: Bools  # the columns in the target's fit, or in that of its pool


class Baselines:
    """Fits a response to each pool of tasks and corrects that for each task, or fits a task alone if that is better."""

    def __init__(self, design: Design, weights: Floats, rows: Mapping[int, Any], confounders: Bools) -> None:
        self.design, self.weights, self.rows, self.confounders = design, weights, rows, confounders
        self.tasks = {k: design.take(r).gram(weights[r]) for k, r in rows.items()}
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
        if share == 1:
            return pooled, pooled != 0
        gram, n_pooled = self.tasks[k], int(np.count_nonzero(pooled[1:]))
        correction = self._quick(gram, y - gram.design.dot(pooled), keeps_confounders=False)
        size = int(np.count_nonzero(correction[1:]))
        sought = 2 * float(
            np.log(max(len(pooled), FEWEST_COLUMNS))
        )  # what the extended BIC charges for a column
        candidates: list[tuple[Floats, Bools, float]] = [
            (pooled + correction, correction != 0, size * sought)
        ]
        if size or k == 0:
            alone = self._quick(gram, y, keeps_confounders=True)
            candidates.append((alone, alone != 0, int(np.count_nonzero(alone[1:])) * sought))
            if ROWS_PER_REFITTED * (n_pooled + size) <= gram.n:
                columns = (pooled != 0) | (correction != 0)
                n_new = int(columns[1:].sum()) - n_pooled
                candidates.append(
                    (_least_squares(gram, y, columns), columns, REFIT_CHARGE * n_pooled + n_new * sought)
                )
        scores = np.array([_deviance(gram, y, coef) + charge for coef, _, charge in candidates])
        return candidates[int(np.argmax(scores <= scores.min() + 1e-6))][:2]

    def relative_variance(self, residual: Floats) -> Floats:
        """Each row's noise variance over the typical one, from a regression of the absolute residuals."""
        size = np.abs(residual)
        mean = self.whole.mean(size)
        if not mean:
            return np.ones(len(size))
        fitted = self.design.dot(self._quick(self.whole, size / mean, keeps_confounders=False))
        return np.clip(np.maximum(fitted, 0) ** 2, 1 / MOST_REWEIGHTING, MOST_REWEIGHTING)

    def _quick(self, gram: Gram, y: Floats, keeps_confounders: bool) -> Floats:
        factors, level = np.ones(self.design.n_columns), gram.mean(y)
        factors[0] = 0
        if keeps_confounders and gram.n >= ROWS_PER_CONFOUNDER * self.confounders.sum():
            factors[np.flatnonzero(self.confounders)] = 0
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
