"""Stepwise least squares, which mends a lasso's support where rows are scarce."""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats
from ...solvers import Gram
from ..tuning import QUICK_FIT_ROOM


def stepwise(gram: Gram, y: Floats, start: Bools, charges: Floats, most_steps: int) -> Bools:
    """Add or drop one column at a time, while that lowers

        n log(RSS) + sum(charges) + 2 k^2 / (n - k - 1)

    over the k columns chosen. Column 0 is the constant, and stays.
    """
    n, y = gram.effective_n, y - gram.mean(y)
    cross, square = gram.design.tdot(gram.weights * y) / gram.total, gram.mean(y**2)
    chosen = start | (np.arange(len(start)) == 0)
    for _ in range(most_steps if square else 0):
        inside = np.flatnonzero(chosen)
        rows, k = gram.columns(inside), len(inside)
        inverse = np.linalg.pinv(rows[:, inside], 1e-10, hermitian=True)
        coef = inverse @ cross[inside]
        now = max(square - float(coef @ cross[inside]), 1e-12 * square)

        left = gram.diagonal - np.einsum(
            "ij,ij->j", rows, inverse @ rows
        )  # of each column, beside the chosen ones
        is_new = ~chosen & (left > 1e-8 * gram.diagonal) & (gram.diagonal > 1e-12) & (k <= QUICK_FIT_ROOM * n)
        after = now - np.divide((cross - coef @ rows) ** 2, left, out=np.zeros(len(left)), where=is_new)
        after[inside] = now + coef**2 / np.maximum(np.diag(inverse), 1e-300)
        direction = np.where(chosen, -1, 1)
        change = n * np.log(np.maximum(after, 1e-12 * square) / now) + direction * charges
        change += _small_sample(k + direction, n) - _small_sample(np.array(k), n)
        change[~(is_new | chosen)] = change[0] = 0
        if change.min() > -1e-6:
            break
        best = np.argmax(change <= change.min() + 1e-6)
        chosen[best] = not chosen[best]
    return chosen


def _small_sample(k: Floats, n: float) -> Floats:
    return 2 * k**2 / np.maximum(n - k - 1, 1)
