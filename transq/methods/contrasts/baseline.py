"""Rough fits of each task's treatment-free part, which take the noise out of the evidence on the contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Bools, Floats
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
        centred, fitted, coefs, df, pooled = self._about_task_means(y), np.zeros(len(y)), {}, {}, []
        for tasks, gram in self.pools:
            pooled.append(self._quick(gram, centred, keeps_confounders=True))
            pooled[-1][0] += gram.mean(y)
            for k in tasks:
                rows = self.rows[k]
                coefs[k], df[k] = self._for_task(k, y[rows], pooled[-1], self.tasks[k].n / gram.n)
                fitted[rows] = self.tasks[k].design.dot(coefs[k])
        coefs.setdefault(0, pooled[0])
        return Baseline(fitted, coefs, df, (pooled[0] != 0) | (coefs[0] != 0))

    def _for_task(self, k: int, y: Floats, pooled: Floats, share: float) -> tuple[Floats, float]:
        """A task's coefficients, and their cost in degrees of freedom. It has this `share` of its pool's rows."""
        gram, n_pooled = self.tasks[k], int(np.count_nonzero(pooled[1:]))
        if share == 1:
            return pooled, 1 + n_pooled
        correction = self._quick(gram, y - gram.design.dot(pooled), keeps_confounders=False)
        size = int(np.count_nonzero(correction[1:]))
        # Each candidate, its degrees of freedom, and what the extended BIC charges for them.
        sought = 2 * np.log(max(len(pooled), FEWEST_COLUMNS))
        candidates: list[tuple[Floats, Any, Any]] = [
            (pooled + correction, size + share * n_pooled, size * sought)
        ]
        if size or k == 0:
            own = self._quick(gram, y, keeps_confounders=True)
            candidates.append((own, np.count_nonzero(own[1:]), np.count_nonzero(own[1:]) * sought))
        if (size or k == 0) and ROWS_PER_REFITTED * (n_pooled + size) <= gram.n:
            factors = np.where((pooled != 0) | (correction != 0), 0.0, np.inf)
            factors[0], level = 0, gram.mean(y)
            refit = Problem(gram, y - level, factors, np.zeros(len(factors))).path(np.zeros(1)).refit[0]
            refit[0] += level
            new = np.count_nonzero((correction != 0)[1:] & (pooled == 0)[1:])
            candidates.append((refit, n_pooled + new, REFIT_CHARGE * n_pooled + new * sought))
        scores = np.array([_deviance(gram, y, coef) + charge for coef, _, charge in candidates])
        coef, df, _ = candidates[int(np.argmax(scores <= scores.min() + 1e-6))]
        return coef, 1 + df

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


def _deviance(gram: Gram, y: Floats, coef: Floats) -> float:
    square = gram.mean((y - gram.design.dot(coef)) ** 2) + 1e-20 * gram.mean(y**2) + 1e-300
    return gram.effective_n * np.log(square)
