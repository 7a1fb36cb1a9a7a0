"""Weights under which a plain regression is not confounded."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ..base import Sample
from .assignment import find_chances
from .columns import split_columns


def balancing_weights(sample: Sample) -> Floats | None:
    """The rows' weights times `(1 / pi_a) / sum_b (1 / pi_b)`; None if nothing seems to predict the action.

    Under these overlap weights all actions are equally common in every state of every task. So a column that is centred
    over the actions takes up nothing of a treatment-free part that the formula misses.
    """
    if sample.design.n_actions < 2 or not sample.weights.any():
        return None
    columns = split_columns([sample], [sparse.csc_array((sample.design.n_columns, 0))])
    (chances,) = find_chances([sample], columns, orthogonal=True)
    if chances.kind == "frequencies":
        return None
    pi = chances.by_action
    inverse = np.divide(1, pi, out=np.zeros(pi.shape), where=pi > 1e-100)
    shares = inverse[np.arange(len(pi)), sample.design.action] / np.maximum(inverse.sum(axis=1), 1)
    return chances.weights * np.maximum(shares, 1e-6)
