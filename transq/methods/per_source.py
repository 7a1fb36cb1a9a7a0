"""Each source's own sparse difference, estimated so that it can be removed before pooling.

This is the paper's remark on similarity with q < 1. With b the fit that the tasks have in common, in turn

    delta_k = a sparse fit of  y_k - X_k b       for each task k, less the tasks' median
    b       = a sparse fit of  y - X_k delta_k   over all tasks, with the target's rows as they are.

The median makes the differences as small as they can be in sum. So a term in which one source stands apart is learnt
from the others, and from the target.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..solvers import Problem
from .base import Sample
from .basis import standard_basis
from .contrasts import balancing_weights
from .tuning import FEWEST_TO_VALIDATE, quick_fit

# The second round selects from residuals that the first has cleaned, and later ones seldom change a selection.
ROUNDS_OF_REMOVAL = 3


def source_differences(sample: Sample) -> Floats:
    """`X_k delta_k` in each row; 0 in the target's. A source's level is left to the pooled step."""
    differences, tasks = (
        np.zeros(len(sample.y)),
        np.flatnonzero(sample.counts >= FEWEST_TO_VALIDATE),
    )
    if not tasks.any():
        return differences
    balanced = balancing_weights(sample)  # or a source's confounding would pass for its difference
    if balanced is not None:
        sample = replace(sample, weights=balanced, moments=None)
    whole = sample.gram(np.ones(sample.n_tasks))
    basis = standard_basis(sample.structure, whole)
    pool, design = basis.gram(whole), basis.design(sample.design)
    is_used = basis.alive if balanced is None else basis.alive & ~basis.is_extra  # those are not centred
    factors, ridge = np.where(is_used, 1.0, np.inf), np.zeros(design.n_columns)
    factors[: int(basis.has_constant)] = 0
    rows = [np.flatnonzero(sample.task == k) for k in tasks]
    grams = [design.take(own).gram(sample.weights[own]) for own in rows]
    y, levels = sample.y - whole.mean(sample.y) * basis.has_constant, np.zeros(len(sample.y))
    for _ in range(ROUNDS_OF_REMOVAL):
        residual = y - design.dot(quick_fit(Problem(pool, y - differences - levels, factors, ridge)))
        pairs = zip(grams, rows, strict=True)
        deltas = np.array([quick_fit(Problem(gram, residual[own], factors, ridge)) for gram, own in pairs])
        for k, own, gram, delta in zip(tasks, rows, grams, deltas - _median(deltas), strict=True):
            if basis.has_constant:
                levels[own], delta[0] = delta[0], 0
            differences[own] = gram.design.dot(delta) if k else 0
    return differences


def _median(deltas: Floats) -> Floats:
    """Over the tasks. Of two middle values it is the nearer to 0, or 0 if that lies between them."""
    ordered = np.sort(deltas, axis=0)
    return np.clip(0, ordered[(len(deltas) - 1) // 2], ordered[len(deltas) // 2])
