"""A table of intensive care stays, checked and put in time order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import TransQError, count, few, warn
from ..trajectories.table import no_such_column


class Stays:
    """The rows sorted by stay and time. `stage` counts each stay's rows from 1."""

    def __init__(self, data: pd.DataFrame, id: str, stage: str, task: str, others: Sequence[str]) -> None:
        _check_columns(data, list(dict.fromkeys([id, stage, task, *others])))
        if not pd.api.types.is_datetime64_any_dtype(data[stage]):
            data = data.assign(**{stage: _numeric(data, stage)})
        order = (
            data[[id, stage]].reset_index(drop=True).sort_values([id, stage]).index
        )  # the index may repeat a name
        self.id, self.frame = id, data.take(order)
        self._stay = pd.factorize(self.frame[id])[0]
        self.is_last: Bools = np.diff(self._stay, append=-1) != 0
        self.stage = self.frame.groupby(self._stay).cumcount().to_numpy() + 1
        self._check_times(stage)
        switches = self._stay_continues(np.diff(pd.factorize(self.frame[task])[0]) != 0)
        if switches.any():
            raise TransQError(f"Column {task!r} changes within {self.describe(switches)}.")

    def numbers(self, name: str) -> Floats:
        """A column of finite numbers."""
        values = _numeric(self.frame, name).to_numpy(float)
        if np.isinf(values).any():
            raise TransQError(f"Column {name!r} is infinite in {self.describe(np.isinf(values))}.")
        return values

    def flagged(self, name: str) -> Bools:
        """Whether a 0/1 column is 1 anywhere in the row's stay."""
        values = self.numbers(name)
        others = np.setdiff1d(values, (0, 1))
        if others.size:
            raise TransQError(f"Column {name!r} must be 1 for death and 0 otherwise, but has {few(others)}.")
        return np.bincount(self._stay, values)[self._stay] > 0

    def _check_times(self, name: str) -> None:
        repeated = self.frame.duplicated([self.id, name]).to_numpy()
        if repeated.any():
            raise TransQError(
                f"Column {name!r} repeats within {self.describe(repeated)}. Keep one row per step."
            )
        if self.is_last.all():
            return
        steps = self.frame[name].diff().iloc[1:]
        usual = steps[~self.is_last[:-1]].median()
        skips = self._stay_continues((steps > 1.5 * usual).to_numpy(bool))
        if skips.any():
            warn(f"Column {name!r} skips a step in {self.describe(skips)}. Rows are read as consecutive.")

    def _stay_continues(self, between_rows: Bools) -> Bools:
        """The rows at which something holds between the row and its stay's next."""
        return np.append(between_rows, False) & ~self.is_last

    def describe(self, rows: Bools) -> str:
        ids = self.frame[self.id][rows].unique()
        return f"{count(len(ids), 'stay')} ({self.id} {few(ids)})"


def _check_columns(data: pd.DataFrame, names: Sequence[str]) -> None:
    if data.empty:
        raise TransQError("The frame is empty: it has no rows.")
    absent = [name for name in names if name not in data.columns]
    if absent:
        also = f" Also absent: {few(absent[1:])}." if absent[1:] else ""
        remedy = "Rename your columns, or give their names as arguments of prepare."
        raise TransQError(f"{no_such_column(absent[0], list(data.columns))}{also} {remedy}")
    for name in names:
        if (data.columns == name).sum() > 1:
            raise TransQError(f"The frame has more than one column {name!r}.")
        if missing := int(data[name].isna().sum()):
            raise TransQError(
                f"Column {name!r} is missing in {count(missing, 'row')}. Fill the gaps, for a measurement by "
                "carrying the stay's last value forward, or drop those stays."
            )


def _numeric(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[name]
    if pd.api.types.is_numeric_dtype(column):
        return column
    values = pd.to_numeric(column.astype(object), errors="coerce")
    if values.isna().any():
        raise TransQError(
            f"Column {name!r} must hold numbers, but has {few(column[values.isna()].unique())}."
        )
    return values
