"""Weights under which a plain regression is not confounded."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...arrays import Floats
from ..base import Assignment, Sample
from ..overlap import Overlap
from .assignment import find_chances
from .columns import split_columns


def balancing_weights(sample: Sample) -> Floats | None:
    """The rows' weights times their `Overlap` weights; None if nothing seems to predict the action.

    Under these all actions are equally common in every state of every task. So a column that is centred
    over the actions takes up nothing of a treatment-free part that the formula misses.
    """
    if sample.design.n_actions < 2 or not sample.weights.any():
        return None
    columns = split_columns([sample], [sparse.csc_array((sample.design.n_columns, 0))])
    (chances,) = find_chances([sample], columns, orthogonal=True)
    if chances.kind == "frequencies":
        return None
    rows, weights = np.flatnonzero(sample.weights), chances.weights.copy()
    given = Assignment(chances=chances.by_action[rows])
    overlap = Overlap.of(sample.design.action[rows], sample.open_actions[rows], weights[rows], given)
    weights[rows] *= np.maximum(overlap.weights, 1e-6)
    return weights
