"""The user's columns, read once, and views of some rows that can look back along a trajectory."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints
from ..errors import TransQError, few, nearest, show
from .columns import Column, decoded, factorize, read_column
from .foreign import as_frame


class Table:
    """A frame, or a dict of equally long lists, whose columns are read on first use."""

    def __init__(self, data: pd.DataFrame | Mapping[str, list[Any]], labels: Collection[str] = ()) -> None:
        self.data = data
        self.names: list[Any] = list(data)
        self.n = len(data) if isinstance(data, pd.DataFrame) else len(next(iter(data.values()), ()))
        self.label_columns = set(labels)
        self.id: str | None = None
        self._known = set(self.names)
        self._raw: dict[str, Any] = {}
        self._columns: dict[str, Column] = {}

    @classmethod
    def of(cls, data: Any, labels: Collection[str] = (), keys: Collection[str | None] = ()) -> Table:
        """Check that `data` is a frame. Those of `keys` that are index levels count as columns."""
        data = as_frame(data)
        if isinstance(data.columns, pd.MultiIndex):
            raise TransQError("The frame's columns have several levels. Give each column a single name.")
        if not all(isinstance(name, str) for name in data.columns):
            data = data.set_axis([str(name) for name in data.columns], axis=1)
        levels = [
            key
            for key in data.index.names
            if isinstance(key, str) and key in keys and key not in data.columns
        ]
        if levels:
            data = data.assign(**{key: data.index.get_level_values(key) for key in levels})
        return cls(data, labels)

    def __contains__(self, name: Any) -> bool:
        return name in self._known

    def raw(self, name: str) -> Any:
        if name not in self:
            raise no_such_column(name, self.names)
        values = self.data[name]
        if isinstance(values, pd.DataFrame):
            raise TransQError(
                f"The frame has {values.shape[1]} columns named {name!r}. Rename or drop all but one."
            )
        if isinstance(values, list) or values.dtype.kind in "biuf":
            return values
        if name not in self._raw:
            self._raw[name] = decoded(values)
        return self._raw[name]

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = read_column(name, self.raw(name), labels=name in self.label_columns)
        return self._columns[name]

    def codes(self, name: str) -> tuple[Ints, list[Any]]:
        values = self.raw(name)
        return factorize(name, pd.Series(values, dtype=object) if isinstance(values, list) else values)

    def value(self, name: str, position: int) -> Any:
        values = self.raw(name)
        return values[position] if isinstance(values, list) else values.iloc[position]

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.data if isinstance(self.data, pd.DataFrame) else pd.DataFrame(self.data)

    def describe(self, positions: Ints) -> str:
        """A few of these rows, by subject if there is an id and else by index label."""
        if self.id is not None and self.id in self:
            ids = self.frame[self.id].iloc[positions].drop_duplicates()
            if not ids.isna().any():
                return f"{self.id} {few(ids)}"
        return f"{'row' if len(positions) == 1 else 'rows'} {few(self.frame.index[positions])}"


def no_such_column(name: Any, names: Collection[Any]) -> TransQError:
    hint = nearest(name, names) if names else ""
    if len(names) == 1 and any(mark in str(next(iter(names))) for mark in ";\t|"):
        hint = "The frame has a single column: was the file read with the right separator (sep=) and header=?"
    return TransQError(f"There is no column {show(name)}. {hint}")


@dataclass(frozen=True)
class Rows:
    """Some rows of a table. `previous` gives each row of the table its subject's preceding row, or -1."""

    table: Table
    positions: Ints
    previous: Ints | None = None
    replaced: Mapping[str, Column] = field(default_factory=dict)  # columns that stand in for the table's
    # By name and lag, columns with their gaps imputed.
    filled: Mapping[tuple[str, int], Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Any) -> Rows:
        replaced = {name: column.take(rows) for name, column in self.replaced.items()}
        filled = {key: column.take(rows) for key, column in self.filled.items()}
        return Rows(self.table, self.positions[rows], self.previous, replaced, filled)

    def as_recorded(self) -> Rows:
        return Rows(self.table, self.positions, self.previous, self.replaced)

    def replacing(self, columns: Mapping[str, Column]) -> Rows:
        return Rows(self.table, self.positions, self.previous, columns, self.filled)

    def _back(self, lag: int) -> Ints:
        positions = self.positions
        if self.previous is None:
            return np.full(len(self), -1)
        for _ in range(lag):
            positions = np.where(positions < 0, -1, self.previous[positions])
        return positions

    def reaches(self, lag: int) -> Bools:
        """Which rows have a row this many stages earlier."""
        return self._back(lag) >= 0

    @cached_property
    def is_last(self) -> Bools:
        """Which rows have no later row of their subject."""
        is_followed = np.zeros(self.table.n, bool)
        if self.previous is not None:
            is_followed[self.previous[self.previous >= 0]] = True
        return ~is_followed[self.positions]

    def is_finite(self, name: str) -> bool:
        """Whether the column is the table's own, and has a finite value in all its rows."""
        is_own = name not in self.replaced and (name, 0) not in self.filled
        return is_own and self.table.column(name).is_finite

    def get(self, name: str, lag: int = 0) -> Column:
        if (name, lag) in self.filled:
            return self.filled[name, lag]
        if not lag:
            return (
                self.replaced[name] if name in self.replaced else self.table.column(name).take(self.positions)
            )
        positions = self._back(lag)
        column = self.table.column(name).take(positions)
        column.values[positions < 0] = np.nan
        return column

    def describe(self, rows: Any) -> str:
        return self.table.describe(self.positions[rows])

    def frame(self) -> pd.DataFrame:
        return self.table.frame.iloc[self.positions]
