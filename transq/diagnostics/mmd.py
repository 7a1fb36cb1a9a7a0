"""The maximum mean discrepancy between two samples, with a permutation test."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import distance

from ..arrays import Bools, Floats, Ints

# From each sample. The kernel's cost grows with the square, and this many show a shift that matters.
MOST_ROWS = 300


class Discrepancy(NamedTuple):
    distance: float
    p_value: float


def mmd_test(
    x: Floats, first: Bools, strata: Ints, n_permutations: int, rng: np.random.Generator
) -> Discrepancy:
    """Compare the `first` rows of `x` with the others, within strata.

    The kernel is Gaussian on standardised columns, with the median distance as its bandwidth. The estimate
    of the squared discrepancy is unbiased, and its root is reported.
    """
    rows = np.concatenate([rng.permutation(np.flatnonzero(side))[:MOST_ROWS] for side in (first, ~first)])
    x, first, strata = x[rows], first[rows], strata[rows]
    groups = [np.flatnonzero(strata == s) for s in np.unique(strata)]
    groups = [g for g in groups if min(first[g].sum(), (~first[g]).sum()) >= 2]
    if not groups:
        return Discrepancy(np.nan, np.nan)
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.shape[1]:
        return Discrepancy(0.0, 1.0)
    squares = distance.pdist(x / x.std(axis=0), "sqeuclidean")
    kernel = distance.squareform(np.exp(-squares / np.median(squares[squares > 0])))  # with a zero diagonal

    statistics = np.zeros(n_permutations + 1)
    for group in groups:
        inside = np.tile(first[group].astype(float), (n_permutations + 1, 1))
        inside[1:] = rng.permuted(inside[1:], axis=1)
        block, n, m = kernel[np.ix_(group, group)], first[group].sum(), (~first[group]).sum()
        within = ((inside @ block) * inside).sum(axis=1)
        across = inside @ block.sum(axis=1) - within
        rest = block.sum() - within - 2 * across
        statistics += len(group) * (within / (n * (n - 1)) + rest / (m * (m - 1)) - 2 * across / (n * m))
    statistics /= sum(map(len, groups))
    return Discrepancy(
        float(np.sqrt(max(statistics[0], 0))), float(np.mean(statistics >= statistics[0] - 1e-12))
    )
