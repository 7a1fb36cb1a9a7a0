"""From filled columns to filled terms.

The design needs each term's expected value, which for `log(x)`, `x > 65` or a category is not the term of the expected
x. So each of the formula's factors is regressed on the columns that it reads, and a gap takes that regression's value
at the filled columns. A category thus gets the probability of each level. Products are formed afterwards.
"""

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
from .moments import Moments


@dataclass(frozen=True)
class Model:
    """What some rows say of the gaps."""

    moments: Moments
    # By factor: an intercept and then a slope on each column that it reads, by the factor's own columns. NaN if too
    # few rows recorded it.
    projections: list[Floats]


@dataclass(frozen=True)
class Imputer:
    """A stage's imputation for the target's subjects. What the first model cannot fill is left to the second."""

    inputs: list[Input]
    models: list[Model]

    def fill(self, encoder: Encoder, rows: Rows, *, strict: bool = True) -> Gaps:
        gaps = Gaps.read(encoder, self.inputs, rows, np.ones(len(rows), bool), strict=strict)
        return gaps.filled([(np.arange(len(rows)), self.models)])

    def of_columns(self, keys: Collection[Key]) -> Imputer:
        """The part that fills these columns, and no terms."""
        inputs = [
            replace(each, is_filled=each.is_filled and (each.name, each.lag) in keys) for each in self.inputs
        ]
        return Imputer(inputs, [Model(model.moments, []) for model in self.models])

    def completed(self, rows: Rows) -> Gaps:
        """For a tree, which asks about the columns themselves and has no terms to fill."""
        values, is_missing = _read(self.inputs, rows)
        is_filled = is_missing & np.array([each.is_filled for each in self.inputs], bool)
        gaps = Gaps(None, self.inputs, rows, values, FactorValues({}, {}, {}), is_filled)
        return gaps.filled([(np.arange(len(rows)), self.models)])


@dataclass(frozen=True)
class Gaps:
    """Some rows' inputs and factors, with NaN in the gaps until they are `filled`."""

    encoder: Encoder | None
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
        for (key, own), reads in zip(found.values.items(), inputs_read(encoder, inputs), strict=True):
            levels = encoder.factors[key[0]].levels
            factors[key] = own if levels is None else indicators(own[:, 0], len(levels))
            is_needed[:, reads] |= is_missing[:, reads] & np.isnan(own).any(axis=1, keepdims=True)
        names = {Variable(each.name, each.lag).cause for each in inputs if each.is_filled}
        other_causes = [gone for name, gone in found.missing_by.items() if name not in names]
        is_served = among & ~any_of([*other_causes, *found.unseen_by.values()], len(rows))
        missing_by = {
            name: gone & ~among if name in names else gone for name, gone in found.missing_by.items()
        }
        remaining = FactorValues(factors, {k: v for k, v in missing_by.items() if v.any()}, found.unseen_by)
        is_filled = is_needed & is_served[:, None] & np.array([each.is_filled for each in inputs], bool)
        return cls(encoder, inputs, rows, values, remaining, is_filled)

    @cached_property
    def columns(self) -> list[Ints]:
        return columns_of(self.inputs)

    @cached_property
    def is_wanted(self) -> Bools:
        """By column, whether its input is one that is filled."""
        flags = np.array([each.is_filled for each in self.inputs], bool)
        return np.repeat(flags, [each.width for each in self.inputs])

    @cached_property
    def _columns_read(self) -> list[Ints]:
        """By factor."""
        read = inputs_read(self.encoder, self.inputs) if self.encoder else []
        return [np.array([j for i in own for j in self.columns[i]], np.int64) for own in read]

    def learn(self, copies: Floats, fewest: int) -> Model:
        """From these rows, each counted so many times. A column or a factor needs the `fewest` recorded values."""
        assert self.encoder is not None
        moments, rows = Moments.learn(self.values, copies, fewest, len(self.inputs)), np.flatnonzero(copies)
        projections = []
        for own, columns in zip(self.factors.values.values(), self._columns_read, strict=True):
            x = (self.values[np.ix_(rows, columns)] - moments.mean[columns]) / moments.spread[columns]
            coef = _projection(np.nan_to_num(x), own[rows], copies[rows], fewest)
            coef[1:] /= moments.spread[columns, None]
            coef[0] -= np.nan_to_num(moments.mean[columns]) @ coef[1:]
            projections.append(coef)
        return Model(moments, projections)

    def filled(self, parts: Sequence[tuple[Ints, Sequence[Model]]]) -> Gaps:
        """Each part is some rows, and the models that fill them in turn."""
        if not self.is_filled.any():
            return self
        values = self.values.copy()
        factors = {key: own.copy() for key, own in self.factors.values.items()}
        for rows, models in parts:
            rows = rows[self.is_filled[rows].any(axis=1)]
            for model in models:
                values[rows] = model.moments.filled(values[rows], self.is_wanted)
            for number, (own, columns) in enumerate(zip(factors.values(), self._columns_read, strict=True)):
                gaps = rows[np.isnan(own[rows]).any(axis=1)]
                known = (m.projections[number] for m in models if not np.isnan(m.projections[number]).any())
                if gaps.size and (coef := next(known, None)) is not None:
                    own[gaps] = coef[0] + np.nan_to_num(values[np.ix_(gaps, columns)]) @ coef[1:]
        for (f, _), own in factors.items():
            if self.encoder and self.encoder.factors[f].levels is not None:
                own[:] = np.maximum(own, 0) / np.maximum(own, 0).sum(axis=1, keepdims=True)
        return replace(self, values=values, factors=replace(self.factors, values=factors))

    def encoded(self, action: Ints | None = None) -> Encoded:
        """The design, under each row's action. It is NaN wherever a gap has not been filled."""
        assert self.encoder is not None
        return self.encoder.combine(self.factors, len(self.rows), action, has_shares=True)

    @property
    def completed_rows(self) -> Rows:
        """The rows, reading the filled values in place of the gaps."""
        completed = {
            (each.name, each.lag): each.completed(
                self.rows.get(each.name, each.lag), self.values[:, columns], is_filled
            )
            for each, columns, is_filled in zip(self.inputs, self.columns, self.is_filled.T, strict=True)
            if is_filled.any() and each.name in self.rows.table
        }
        return replace(self.rows, filled=completed)


def inputs_read(encoder: Encoder, inputs: Sequence[Input]) -> list[Ints]:
    """For each of the factors that `Encoder.read` gives, the positions of its inputs."""
    position = {(each.name, each.lag): i for i, each in enumerate(inputs)}
    keys = (dict.fromkeys(v[:2] for v in encoder.factors[f].expression.variables) for f, _ in encoder.keys)
    return [np.array([position[key] for key in own if key in position], np.int64) for own in keys]


def _read(inputs: Sequence[Input], rows: Rows) -> tuple[Floats, Bools]:
    """Rows by the inputs' columns; and rows by inputs, which are missing."""
    found = [each.read(rows) for each in inputs]
    values = np.hstack([np.zeros((len(rows), 0)), *(own for own, _ in found)])
    return values, np.array([gone for _, gone in found], bool).reshape(len(inputs), len(rows)).T


def _projection(x: Floats, values: Floats, w: Floats, fewest: int) -> Floats:
    """The least squares coefficients of the recorded `values` on a constant and the standardised columns x."""
    is_recorded = ~np.isnan(values).any(axis=1)
    if is_recorded.sum() < fewest:
        return np.full((1 + x.shape[1], values.shape[1]), np.nan)
    x, values, shares = x[is_recorded], values[is_recorded], w[is_recorded] / w[is_recorded].sum()
    root, x_mean, mean = np.sqrt(shares)[:, None], shares @ x, shares @ values
    slopes = np.linalg.lstsq(root * (x - x_mean), root * (values - mean), rcond=1e-9)[0]
    return np.vstack([mean - x_mean @ slopes, slopes])
