"""Regression imputation from the columns' means and correlations.

A gap in column j is filled by the linear regression of j on the columns that its row does have:

    x_j = mean_j + sum over k in S of b_k (x_k - mean_k).

Forward selection chooses S. With n rows that record both, and p variables, a column enters if its likelihood ratio
statistic exceeds `log n + 2 log p`, which is the extended BIC (Chen and Chen, 2008). So a column that nothing predicts
is filled by its mean, and takes on no spread that could pass for a measurement.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..solvers.compiling import compiled

# Where gaps depend on other columns, the recorded values' moments are biased. Each round fills the gaps and takes the
# moments again, as EM does, until no mean moves by a standard error. Gaps that fall by chance need one round.
MOST_ROUNDS = 20
MOST_PREDICTORS = 15  # of one gap. More seldom add anything, and the time grows with their square
# A predictor needs this share of its variance to be left by those already chosen, a variance inflation factor of 20.
# Correlations that come from different rows are too rough for less.
LEAST_TOLERANCE = 0.05
N_SLICES = 19  # of a column's values, over which a curved term is averaged. It is prime: see `terms`
_NOTHING_LEFT = 1e-6  # of a column's variance


@dataclass(frozen=True)
class Moments:
    """Arrays are by column, or by pair of columns. A column that too few rows recorded has the mean NaN."""

    mean: Floats
    spread: Floats  # the standard deviation; 1 for a constant
    low: Floats  # the recorded range, which a filled value never leaves
    high: Floats
    # Slices by columns: the mean of each equal slice of the recorded values, less that of all.
    deviations: Floats
    correlation: Floats
    pairs: Floats  # how many rows record both
    n_variables: int  # a factor counts once, however many columns it has

    @classmethod
    def learn(cls, x: Floats, copies: Floats, fewest: int, n_variables: int) -> Moments:
        """From rows with NaN in their gaps, each counted so many times. A column needs the `fewest` recorded values."""
        x, w = x[copies > 0], copies[copies > 0]
        is_usable = (~np.isnan(x)).sum(axis=0) >= fewest
        x = np.where(is_usable, x, np.nan)
        is_gap, recorded = np.isnan(x) & is_usable, 1.0 * ~np.isnan(x)
        low, high = (extreme.reduce(x, axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax))
        pairs, counts = recorded.T * w @ recorded, np.maximum(w @ recorded, 1e-300)
        mean = np.where(high > low, w @ np.nan_to_num(x) / counts, low)
        centred = np.nan_to_num(x - mean)
        products, squares = centred.T * w @ centred, (centred**2).T * w @ recorded
        spread = np.where(high > low, np.sqrt(np.diag(products) / counts), 1.0)
        deviations = _slice_means(np.repeat(x - mean, w.astype(np.int64), axis=0))
        found = cls(mean, spread, low, high, deviations, _correlation(products, squares), pairs, n_variables)
        for _ in range(MOST_ROUNDS if is_gap.any() else 0):
            before, found = found, found._with_gaps_filled(x, w, is_gap)
            if np.nanmax(np.abs(found.mean - before.mean) / found.spread * np.sqrt(counts)) < 1:
                break
        return found

    def _with_gaps_filled(self, x: Floats, w: Floats, is_gap: Bools) -> Moments:
        """The moments once the gaps are filled. A pair's correlation leaves out the rows that lack both."""
        z, unexplained = self._regressed(x, is_gap)
        shift = np.average(z, axis=0, weights=w)
        z -= shift
        square, in_gaps = z**2 + unexplained, z * is_gap
        products = z.T * w @ z - in_gaps.T * w @ in_gaps
        squares = (w @ square)[:, None] - (square * is_gap).T * w @ is_gap
        variance = np.where(self.high > self.low, np.average(square, axis=0, weights=w), 1.0)
        return replace(
            self,
            mean=self.mean + shift * self.spread,
            spread=self.spread * np.sqrt(variance),
            correlation=_correlation(products, squares),
        )

    def _regressed(self, x: Floats, is_gap: Bools) -> tuple[Floats, Floats]:
        """The standardised rows with these gaps filled, and 0 in any other; and the residual variance in each gap."""
        z = np.ascontiguousarray((x - self.mean) / self.spread)
        penalty = 2 * np.log(max(self.n_variables, 1))
        filled, unexplained = _fill(z, np.ascontiguousarray(is_gap), self.correlation, self.pairs, penalty)
        return np.nan_to_num(filled), unexplained * (self.high > self.low)

    def filled(self, x: Floats, wanted: Bools) -> tuple[Floats, Floats]:
        """The rows, with the gaps filled in those of the `wanted` columns that it knows; and each one's `1 - R^2`."""
        is_gap = np.isnan(x) & wanted & ~np.isnan(self.mean)
        if not is_gap.any():
            return x, np.zeros(x.shape)
        z, unexplained = self._regressed(x, is_gap)
        return np.where(is_gap, np.clip(self.mean + self.spread * z, self.low, self.high), x), unexplained

    def slopes(self, j: int, is_missing: Bools) -> Floats:
        """The coefficients b that fill column j in a row which lacks these columns, j among them."""
        unit_steps = np.where(is_missing, np.nan, self.mean + np.diag(self.spread))
        is_gap = np.zeros(unit_steps.shape, bool)
        is_gap[:, j] = True
        steps = self._regressed(unit_steps, is_gap)[0][:, j]
        return steps * self.spread[j] / self.spread


@dataclass(frozen=True)
class Estimates:
    """Some rows with their gaps filled, and how uncertain those are. The last three are as in `Moments`."""

    values: Floats
    scale: Floats  # sqrt(1 - R^2) in a gap, and otherwise 0
    deviations: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, x: Floats, wanted: Bools, models: Sequence[Moments]) -> Estimates:
        """Each column is filled by the first of the models that knows it."""
        unexplained = np.zeros(x.shape)
        for model in models:
            x, own = model.filled(x, wanted)
            unexplained += own
        first = np.argmax([~np.isnan(model.mean) for model in models], axis=0)
        by_model = ([getattr(model, name) for model in models] for name in ("deviations", "low", "high"))
        return cls(x, np.sqrt(unexplained), *(np.choose(first, each) for each in by_model))

    def take(self, rows: Ints, columns: Ints) -> Estimates:
        cells = np.ix_(rows, columns)
        by_column = (self.deviations[:, columns], self.low[columns], self.high[columns])
        return Estimates(self.values[cells], self.scale[cells], *by_column)


def _slice_means(x: Floats) -> Floats:
    """Slices by columns. A value that straddles two slices is shared between them; a column without any has 0."""
    found = np.zeros((N_SLICES, x.shape[1]))
    for j, column in enumerate(np.sort(x.T, axis=1)):
        sums = np.append(0, np.cumsum(column[~np.isnan(column)]))
        if n := len(sums) - 1:
            ends = np.arange(N_SLICES + 1) * (n / N_SLICES)
            found[:, j] = np.diff(np.interp(ends, np.arange(n + 1), sums)) * N_SLICES / n
    return found


def _correlation(products: Floats, squares: Floats) -> Floats:
    """`squares[j, k]` is column j's sum of squares over the rows that made `products[j, k]`."""
    root = np.sqrt(np.maximum(squares, 0))
    scale = root * root.T
    return np.clip(np.divide(products, scale, out=np.zeros(scale.shape), where=scale > 0), -1, 1)


@compiled
def _fill(
    z: Floats, is_gap: Bools, correlation: Floats, pairs: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """Each gap's fitted value and residual variance. The rows are standardised, with NaN where they lack a column."""
    filled, unexplained, p = z.copy(), np.zeros(z.shape), z.shape[1]
    covariance, variance, gain = np.empty(p), np.empty(p), np.empty(p)  # of what is left of each column
    factors, innovations = np.empty((MOST_PREDICTORS, p)), np.empty(MOST_PREDICTORS)
    for i, j in zip(*np.nonzero(is_gap)):  # noqa: B905  (numba has no strict=)
        for k in range(p):
            covariance[k], variance[k] = correlation[j, k], 1.0 - np.isnan(z[i, k])
        estimate, left = 0.0, 1.0
        for step in range(MOST_PREDICTORS):
            for k in range(p):
                usable = (pairs[j, k] - step - 2) * (variance[k] > LEAST_TOLERANCE)
                gain[k] = usable * covariance[k] ** 2 / max(variance[k], LEAST_TOLERANCE)
            best = _first_largest(gain)
            if gain[best] <= 0 or left < _NOTHING_LEFT:
                break
            root = np.sqrt(variance[best])
            slope, n = covariance[best] / root, pairs[j, best]
            then_left = max(left - slope**2, _NOTHING_LEFT / 2)
            if (n - step - 2) * np.log(left / then_left) <= np.log(n) + penalty:
                break

            # Take the new predictor out of the other columns, as a Cholesky factorisation does.
            innovation = z[i, best]
            for k in range(p):
                factors[step, k] = correlation[best, k] / root
            for earlier in range(step):
                loading = factors[earlier, best]
                innovation -= loading * innovations[earlier]
                for k in range(p):
                    factors[step, k] -= loading / root * factors[earlier, k]
            for k in range(p):
                covariance[k] -= slope * factors[step, k]
                variance[k] -= factors[step, k] ** 2
            innovations[step] = innovation / root
            estimate, left = estimate + slope * innovations[step], then_left
        filled[i, j], unexplained[i, j] = estimate, left
    return filled, unexplained


@compiled
def _first_largest(values: Floats) -> int:
    """As `np.argmax`, which is slower for minding NaN."""
    best, largest = 0, values[0]
    for k in range(len(values)):
        if values[k] > largest:
            best, largest = k, values[k]
    return best
