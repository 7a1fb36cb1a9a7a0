"""The columns that an imputation reads, as numbers: a category has an indicator for each level."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import LARGEST, Bools, Floats, Ints
from ..formula import Encoder
from ..trajectories import Column, Rows

Key = tuple[str, int]  # a column, and how many stages back it is read
# A category with more levels may identify subjects. It predicts nothing, and its terms are filled by their means.
MOST_LEVELS = 50


def label_of(name: str, lag: int) -> str:
    """As a formula would write it."""
    return f"lag({name}, {lag})" if lag > 1 else f"lag({name})" if lag else name


@dataclass(frozen=True)
class Input:
    name: str
    lag: int
    levels: tuple[Any, ...] | None  # None for a number
    is_filled: bool  # otherwise it only predicts the others

    @property
    def label(self) -> str:
        return label_of(self.name, self.lag)

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def read(self, rows: Rows) -> tuple[Floats, Bools]:
        """Rows by its columns, NaN where it cannot be read; and the rows in which it is missing."""
        unknown = np.full((len(rows), self.width), np.nan)
        if self.name not in rows.table:
            return unknown, np.ones(len(rows), bool)
        column = rows.get(self.name, self.lag)
        if self.levels is not None:
            codes = column.codes_among(self.name, self.levels, strict=False)
            return indicators(codes, self.width), column.missing
        numbers = column.numbers()
        if numbers is None:
            return unknown, column.missing
        return np.where(np.abs(numbers) <= LARGEST, numbers, np.nan)[:, None], column.missing

    def completed(self, recorded: Column, values: Floats, is_filled: Bools) -> Column:
        """The column with these rows taken from `values`. A category takes its most probable level."""
        if self.levels is None:
            numbers = recorded.numbers()
            return recorded if numbers is None else Column(np.where(is_filled, values[:, 0], numbers))
        if not self.levels:
            return recorded
        likeliest = np.argmax(np.nan_to_num(values), axis=1)
        if recorded.levels is None and all(type(level) in (int, float) for level in self.levels):
            return Column(np.where(is_filled, np.array(self.levels, float)[likeliest], recorded.values))
        own = recorded.categorical()
        levels = tuple(dict.fromkeys([*self.levels, *own.present_levels()]))
        return Column(np.where(is_filled, likeliest, own.codes_among(self.name, levels)), levels)


def indicators(codes: Floats, n_levels: int) -> Floats:
    """Rows by levels; NaN throughout a row whose code is."""
    return np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == np.arange(n_levels))


def columns_of(inputs: Sequence[Input]) -> list[Ints]:
    """Where each input's columns lie among those of all."""
    ends = itertools.accumulate((each.width for each in inputs), initial=0)
    return [np.arange(start, stop) for start, stop in itertools.pairwise(ends)]


def inputs_of(
    encoder: Encoder,
    rows: Rows,
    unknown: Collection[str],
    never_filled: Collection[str],
    helpers: Iterable[Key],
) -> list[Input]:
    """What the terms read, but for the columns that are `unknown` before the decision; and then any `helpers`."""
    n_levels: dict[Key, int] = {}  # the most by which a term codes it
    for factor in encoder.factors:
        variables = factor.expression.variables
        for key in (v[:2] for v in variables if v.lag or v.name not in unknown):
            n_levels[key] = max(n_levels.get(key, 0), len(factor.levels or ()) * (len(variables) == 1))
    found = []
    for name, lag in dict.fromkeys([*n_levels, *helpers]):
        each = Input(name, lag, _levels(rows.get(name, lag), n_levels.get((name, lag), 0)), False)
        found.append(replace(each, is_filled=(name, lag) in n_levels and name not in never_filled))
    return found


def _levels(column: Column, n_coded: int) -> tuple[Any, ...] | None:
    """Numbers are levels if there are two of them, or if a term codes each by a level."""
    if column.levels is None and len(np.unique(column.values[~column.missing])) not in (2, n_coded or 2):
        return None
    levels = column.categorical().present_levels()
    return tuple(levels) if len(levels) <= MOST_LEVELS else ()
