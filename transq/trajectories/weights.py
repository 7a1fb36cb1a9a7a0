"""Row weights, given as a column or as values."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import TransQError, count
from .columns import read_column
from .layout import per_stage
from .subjects import Trajectories
from .table import Table


def row_numbers(table: Table, given: Any, what: str) -> Floats:
    """A number for each row of the table: from a column's name, a Series with its index, or an array."""
    if isinstance(given, str):
        column = table.column(given)
    else:
        if isinstance(given, pd.Series) and not given.index.equals(table.frame.index):
            if not given.index.is_unique or not table.frame.index.isin(given.index).all():
                raise TransQError(
                    f"The Series of {what} does not have the frame's index. Pass a column's name."
                )
            given = given.reindex(table.frame.index)
        is_sequence = isinstance(given, list | tuple | range)
        if ((len(given),) if is_sequence else getattr(given, "shape", ())) != (table.n,):
            raise TransQError(
                f"{what} must be a column's name, or one number for each of the {table.n:,} rows."
            )
        column = read_column(what, list(given) if is_sequence else pd.Series(given))
    return column.require_numbers(what)


def names_columns(given: Any) -> bool:
    """Whether `weights=` is a list with a column's name for each stage."""
    return isinstance(given, list | tuple) and bool(given) and all(isinstance(name, str) for name in given)


def is_by_row(given: Any, n_stages: int = 0) -> bool:
    """Whether an argument holds a value for each row. A list as long as the stages has an entry for each of those."""
    if isinstance(given, list) and len(given) == n_stages:
        return False
    if isinstance(given, list | tuple):
        return len(given) > 0 and all(isinstance(each, numbers.Real) or each is None for each in given)
    return pd.api.types.is_list_like(given) and not isinstance(given, Mapping)


def _by_stage(found: Trajectories, given: Any) -> tuple[list[Any], list[Floats]]:
    """For each stage, what `weights=` gives it, and that as a number for each row of the table."""
    stages = found.layout.stages
    if not names_columns(given):
        return [given] * len(stages), [row_numbers(found.table, given, "weights")] * len(stages)
    names = per_stage("weights", given, stages)
    return names, [row_numbers(found.table, name, "weights") for name in names]


def weights_fall_to_zero(found: Trajectories, given: Any) -> Bools:
    """For wide data, subjects by stages: where a stage's own column has 0, and that of the stage before has more."""
    falls = np.zeros(found.positions.shape, bool)
    if names_columns(given):
        _, columns = _by_stage(found, given)
        weights = np.column_stack(columns)
        falls[:, 1:] = ((weights[:, 1:] == 0) & (weights[:, :-1] > 0))[found.positions[:, 0]]
    return falls


def read_weights(found: Trajectories, given: Any) -> Floats:
    """Subjects by stages, scaled so that the largest is 1; and 0 where a subject has no row."""
    table, present = found.table, found.positions >= 0
    if given is None:
        return present.astype(float)
    by_stage, columns = _by_stage(found, given)
    weights = np.zeros(present.shape)
    for t, values in enumerate(columns):
        weights[present[:, t], t] = values[found.positions[present[:, t], t]]
    is_bad = ~(np.isfinite(weights) & (weights >= 0))
    if is_bad.any():
        bad, first = np.unique(found.positions[is_bad]), by_stage[int(np.argmax(is_bad.any(axis=0)))]
        name = f" in column {first!r}" if isinstance(first, str) else ""
        raise TransQError(
            f"The weights{name} are missing, negative or infinite in {count(len(bad), 'row')} "
            f"({table.describe(bad)}). Give such rows the weight 0 to leave them out."
        )
    if not weights.any():
        raise TransQError("All the weights are 0.")
    return weights / weights.max()
