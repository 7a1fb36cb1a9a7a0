"""Finding the gaps in some rows, and filling them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, any_of
from ..formula import Encoder
from ..formula.encoder import Encoded, FactorValues
from ..formula.expression import Variable
from ..trajectories import Rows
from .inputs import Input, Key, columns_of, indicators
from .moments import Estimates, Moments
from .terms import Read, expected


@dataclass(frozen=True)
class Imputer:
    """A stage's imputation for the target's subjects. What the first model cannot fill is left to the second."""

    inputs: list[Input]
    models: list[Moments]

    def fill(self, encoder: Encoder, rows: Rows, *, strict: bool = True) -> Gaps:
        gaps = Gaps.read(encoder, self.inputs, rows, np.ones(len(rows), bool), strict=strict)
        return gaps.filled([(np.arange(len(rows)), self.models)])

    def of_columns(self, keys: Collection[Key]) -> Imputer:
        """The one that fills only these columns."""
        inputs = [replace(each, is_filled=each.is_filled and each.key in keys) for each in self.inputs]
        return Imputer(inputs, self.models)

    def fill_columns(self, encoder: Encoder, rows: Rows) -> Gaps:
        """For a tree, which asks about the columns themselves, and whose encoder has no terms."""
        values, is_missing = _read(self.inputs, rows)
        is_wanted = np.array([each.is_filled and each.name in rows.table for each in self.inputs], bool)
        gaps = Gaps(encoder, self.inputs, rows, values, FactorValues({}, {}, {}), is_missing & is_wanted)
        return gaps.filled([(np.arange(len(rows)), self.models)])


@dataclass(frozen=True)
class Gaps:
    """Some rows' inputs and factors, with NaN in the gaps until they are `filled`."""

    encoder: Encoder
    inputs: list[Input]
    rows: Rows
    values: Floats  # rows by the inputs' columns
    factors: FactorValues  # a categorical one has a column for each level. The causes are those that remain
    is_filled: Bools  # rows by inputs: the gaps that some term needs, in the rows that filling makes complete

    @classmethod
    def read(cls, encoder: Encoder, inputs: list[Input], rows: Rows, among: Bools, *, strict: bool) -> Gaps:
        """Only the gaps `among` some rows are to be filled."""
        values, is_missing = _read(inputs, rows)
        found, factors = encoder.read(rows, strict=strict), {}
        is_needed = np.zeros(is_missing.shape, bool)
        for (key, own), reads in zip(found.values.items(), _fillable_inputs(encoder, inputs), strict=True):
            levels = encoder.factors[key[0]].levels
            factors[key] = own if levels is None else indicators(own[:, 0], len(levels))
            is_needed[:, reads] |= is_missing[:, reads] & np.isnan(own).any(axis=1, keepdims=True)
        names = {Variable(*each.key).cause for each in inputs if each.is_filled}
        other_causes = [gone for name, gone in found.missing_by.items() if name not in names]
        is_served = among & ~any_of([*other_causes, *found.unseen_by.values()], len(rows))
        missing_by = {
            name: gone & ~among if name in names else gone for name, gone in found.missing_by.items()
        }
        remaining = FactorValues(factors, {k: v for k, v in missing_by.items() if v.any()}, found.unseen_by)
        return cls(encoder, inputs, rows, values, remaining, is_needed & is_served[:, None])

    @cached_property
    def columns(self) -> list[Ints]:
        return columns_of(self.inputs)

    @cached_property
    def is_wanted(self) -> Bools:
        """By column, whether its input is one that is filled."""
        flags = np.array([each.is_filled for each in self.inputs], bool)
        return np.repeat(flags, [each.width for each in self.inputs])

    def filled(self, parts: Sequence[tuple[Ints, Sequence[Moments]]]) -> Gaps:
        """Each part is some rows, and the models that fill them in turn."""
        if not self.is_filled.any():
            return self
        values, inputs_read = self.values.copy(), _fillable_inputs(self.encoder, self.inputs)
        factors = {key: own.copy() for key, own in self.factors.values.items()}
        for rows, models in parts:
            rows = rows[self.is_filled[rows].any(axis=1)]
            estimates, is_filled = Estimates.of(values[rows], self.is_wanted, models), self.is_filled[rows]
            values[rows] = estimates.values
            for (key, own), read in zip(factors.items(), inputs_read, strict=True):
                at = np.flatnonzero(np.isnan(own[rows]).any(axis=1))
                if at.size:
                    reads = [
                        Read(self.inputs[i], estimates.take(at, self.columns[i]), is_filled[at, i])
                        for i in read
                    ]
                    own[rows[at]] = expected(self.encoder, key, self.rows.take(rows[at]), reads)
        return replace(self, values=values, factors=replace(self.factors, values=factors))

    def encoded(self, action: Ints | None = None) -> Encoded:
        """The design, under each row's action. It is NaN wherever a gap has not been filled."""
        return self.encoder.combine(self.factors, len(self.rows), action, has_shares=True)

    @property
    def completed_rows(self) -> Rows:
        """The rows, reading the filled values in place of the gaps."""
        completed = {
            each.key: each.completed(self.rows.get(*each.key), self.values[:, columns], is_filled)
            for each, columns, is_filled in zip(self.inputs, self.columns, self.is_filled.T, strict=True)
            if is_filled.any()
        }
        return replace(self.rows, filled=completed)


def _fillable_inputs(encoder: Encoder, inputs: Sequence[Input]) -> list[Ints]:
    """For each of the factors that `Encoder.read` gives, the positions of those of its inputs that are filled."""
    position = {each.key: i for i, each in enumerate(inputs) if each.is_filled}
    keys = (dict.fromkeys(v[:2] for v in encoder.factors[f].expression.variables) for f, _ in encoder.keys)
    return [np.array([position[key] for key in own if key in position], np.int64) for own in keys]


def _read(inputs: Sequence[Input], rows: Rows) -> tuple[Floats, Bools]:
    """Rows by the inputs' columns; and rows by inputs, which are missing."""
    found = [each.read(rows) for each in inputs]
    values = np.hstack([np.zeros((len(rows), 0)), *(own for own, _ in found)])
    return values, np.array([gone for _, gone in found], bool).reshape(len(inputs), len(rows)).T
