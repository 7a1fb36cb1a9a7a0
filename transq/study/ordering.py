"""An order of the subjects that the data decide, so that folds and resamples ignore the rows' order."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints
from ..trajectories import Column, Trajectories
from .specification import Specification


def subject_order(found: Trajectories, models: Specification, rewards: Floats, weights: Floats) -> Ints:
    """By task and then by rewards. Ties go by id or, without one, by the covariates and actions."""
    keys = [found.task, *rewards.T[::-1]]
    order = np.lexsort(keys[::-1])
    if found.layout.id is not None:  # subjects arrive sorted by id, and the sort is stable
        return order
    ordered = np.nan_to_num(np.column_stack(keys)[order], nan=np.inf)
    if not (ordered[1:] == ordered[:-1]).all(axis=1).any():
        return order
    first = found.first_rows
    outcome = _centred_ranks(np.nansum(rewards, axis=1))
    names = [v.name for model in models for factor in model.factors for v in factor.variables]
    for name in dict.fromkeys([*names, *(name for model in models for name in model.action)]):
        keys.append(_neutral_key(found.table.column(name).take(first), outcome))
    return np.lexsort([*keys, weights[first]][::-1])


def _centred_ranks(values: Floats) -> Floats:
    """Mid-ranks about zero, which only change sign when the values are reversed. Missing values are 0."""
    known = ~np.isnan(values)
    _, index, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[known] = (2 * np.cumsum(counts) - counts - known.sum())[index]
    return ranks


def _neutral_key(column: Column, outcome: Floats) -> Floats:
    """A sort key that units, origin, sign and labels do not change."""
    if column.levels is not None or len(np.unique(column.values[~column.missing])) <= 20:
        _, index, counts = np.unique(column.values, return_inverse=True, return_counts=True)
        totals = [np.bincount(index, outcome**power) for power in (2, 1)]
        return np.argsort(np.lexsort([*totals, counts]))[index].astype(float)
    ranks = _centred_ranks(column.values)
    return np.where(column.missing, np.nan, ranks * (-1 if ranks @ outcome < 0 else 1))
