"""An order of the subjects that the data decide, so that folds and resamples ignore the rows' order."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import TransQError
from ..trajectories import Column, Trajectories, read_actions
from .specification import Specification, StageModel

_FEW_VALUES = 20  # a number with no more values than this may be a code, whose order means nothing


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
    names = [v.name for model in models for factor in model.inputs for v in factor.variables]
    survival = [model.response for model in models if model.response and model.response.is_survival]
    names += [variable.name for response in survival for variable in response.variables]
    for name in dict.fromkeys([*names, *(name for model in models for name in model.action)]):
        keys.append(_neutral_key(found.table.column(name).take(first), outcome))
    keys.extend(weights.T)
    for t, model in enumerate(models):
        keys.extend(_open_actions(found, model, t).T)
    return np.lexsort(keys[::-1])


def _open_actions(found: Trajectories, model: StageModel, t: int) -> Floats:
    """Subjects by actions: what a column or a function given as `feasible=` says at one stage."""
    rule = replace(model.feasibility, conditions=[])
    if rule.column is None and rule.function is None:
        return np.zeros((len(found.task), 0))
    subjects, rows = found.rows(t)
    decided = ~model.absent_actions(rows).any(axis=0)
    labels = read_actions(rows, model.action).labels
    out = np.zeros((len(found.task), len(labels)))
    with contextlib.suppress(TransQError):  # it may fail on incomplete rows, which the fit never gives it
        out[subjects[decided]] = rule.evaluate(rows.take(decided), labels)
    return out


def _centred_ranks(values: Floats) -> Floats:
    """Mid-ranks about zero, which only change sign when the values are reversed. Missing values are 0."""
    known = ~np.isnan(values)
    _, index, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[known] = (2 * np.cumsum(counts) - counts - known.sum())[index]
    return ranks


def _neutral_key(column: Column, outcome: Floats) -> Floats:
    """A sort key that units, origin, sign and labels do not change."""
    if column.levels is not None or len(np.unique(column.values[~column.missing])) <= _FEW_VALUES:
        _, index, counts = np.unique(column.values, return_inverse=True, return_counts=True)
        totals = [np.bincount(index, outcome**power) for power in (2, 1)]
        return np.argsort(np.lexsort([*totals, counts]))[index].astype(float)
    ranks = _centred_ranks(column.values)
    return np.where(column.missing, np.nan, ranks * (-1 if ranks @ outcome < 0 else 1))
