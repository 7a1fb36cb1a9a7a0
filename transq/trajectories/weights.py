"""Row weights, given as a column or as values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import TransQError, count
from .columns import read_column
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


def read_weights(found: Trajectories, given: Any) -> Floats:
    """Each table row's weight, scaled so that the largest is 1."""
    table = found.table
    if given is None:
        return np.ones(table.n)
    values = row_numbers(table, given, "weights")
    rows = np.unique(found.positions[found.positions >= 0])
    bad = rows[~(np.isfinite(values[rows]) & (values[rows] >= 0))]
    if bad.size:
        name = f" in column {given!r}" if isinstance(given, str) else ""
        raise TransQError(
            f"The weights{name} are missing, negative or infinite in {count(len(bad), 'row')} "
            f"({table.describe(bad)}). Give such rows the weight 0 to leave them out."
        )
    if not values[rows].any():
        raise TransQError("All the weights are 0.")
    return values / values[rows].max()
