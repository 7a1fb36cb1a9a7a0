"""Testing many terms at once from their rows' scores s. Each term has the robust score statistic

    t = sum(s) / sqrt(sum(s^2) n / (n - k)),

where the last factor restores the noise that a fit of k columns took out of its n residuals. The largest statistic
finds a few strong terms, and the sum of their squares many weak ones. Neither test inverts a matrix, so there may be
more terms than subjects. Cauchy's rule (Liu and Xie, 2020) combines p-values.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ...arrays import Floats, Ints


def summed_by(units: Ints, scores: Floats) -> Floats:
    """The scores of the rows' clusters, which are what is independent."""
    clusters, cluster = np.unique(units, return_inverse=True)
    if len(clusters) == len(units):
        return scores
    return sparse.csr_array((np.ones(len(units)), (cluster, np.arange(len(units))))) @ scores


def statistics(scores: Floats, fitted_share: float) -> Floats:
    """`scores` is rows by terms, and `fitted_share` is k / n."""
    return np.sqrt(1 - fitted_share) * scores.sum(axis=0) / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)


def p_values_of(scores: Floats, fitted_share: float, n_tests: int) -> list[float]:
    """Of the largest statistic, and of the sum of the squares."""
    t = statistics(scores, fitted_share)
    return [_of_largest(t, n_tests), _of_sum(t, scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300))]


def _of_largest(t: Floats, n_tests: int) -> float:
    """By Šidák's bound, which holds for normal statistics however they are correlated."""
    return float(1 - special.chdtr(1, (t**2).max()) ** max(n_tests, 1))


def _of_sum(t: Floats, unit: Floats) -> float:
    """By a scaled chi-squared with the mean and variance that `sum(t^2)` has if the rows' signs are random."""
    products = unit.T @ unit if unit.shape[0] > unit.shape[1] else unit @ unit.T
    own = (unit**2).sum(axis=1)
    mean, variance = own.sum(), max(2 * ((products**2).sum() - own @ own), 1e-12)
    return float(special.chdtrc(2 * mean**2 / variance, (t @ t) * 2 * mean / variance))


def combined(p_values: list[float]) -> float:
    """A p-value near 1 would cancel a small one, so each is kept below 0.9."""
    mean = np.mean(1 / np.tan(np.pi * np.clip(p_values, 1e-300, 0.9)))
    return float(np.arctan2(1, mean) / np.pi)
