"""The columns that an imputation reads, as numbers: a category has an indicator for each level."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import LARGEST, Bools, Floats, Ints
from ..formula import Encoder
from ..trajectories import Column, Rows

Key = tuple[str, int]  # a column, and how many stages back it is read
# Numbers with no more distinct values are a category, so that a term such as `grade == 3` can hold.
MOST_CODES = 6
# Text with more values may identify subjects. Unless the formula makes it a category, it is neither filled nor used.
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
    def key(self) -> Key:
        return self.name, self.lag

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
    is_category: dict[Key, bool] = {}  # whether some term is that column's own levels
    for factor in encoder.factors:
        for key in (v[:2] for v in factor.expression.variables if v.lag or v.name not in unknown):
            is_plain = factor.levels is not None and factor.expression.powers == {key: 1}
            is_category[key] = is_category.get(key, False) or is_plain
    found = []
    for name, lag in dict.fromkeys([*is_category, *helpers]):
        levels = _levels(rows.get(name, lag), is_category.get((name, lag), False))
        is_filled = (name, lag) in is_category and name not in never_filled and levels != ()
        found.append(Input(name, lag, levels, is_filled))
    return found


def _levels(column: Column, is_category: bool) -> tuple[Any, ...] | None:
    n_values = len(np.unique(column.values[~column.missing]))
    if column.levels is None and not is_category and not 0 < n_values <= MOST_CODES:
        return None
    return tuple(column.categorical().present_levels()) if is_category or n_values <= MOST_LEVELS else ()
