"""What a stage's tree may ask: the columns that its formula reads, in their own units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..formula import Expression
from ..formula.expression import Variable
from ..imputation import label_of
from ..results.tree import Question, feature_values
from ..study import StageCoding
from ..trajectories import Column, Rows
from ..trajectories.columns import natural_key

_MOST_SINGLED_OUT = 8  # levels, each of which is also tried against all the others


@dataclass(frozen=True)
class Feature:
    """Numbers to compare with a threshold. For a category, they are the places of its levels in some order."""

    expression: Expression
    values: Floats  # infinite where missing
    order: tuple[Any, ...] | None = None

    def question(self, threshold: float) -> Question:
        takes_missing = bool(np.isinf(self.values).any())
        if self.order is None:
            return Question(self.expression, threshold, takes_missing=takes_missing)
        n_among = int(threshold) + 1
        among, others = (
            tuple(sorted(side, key=natural_key)) for side in (self.order[:n_among], self.order[n_among:])
        )
        return Question(self.expression, None, among, others, takes_missing)


def features_of(coding: StageCoding, rows: Rows, leaning: Floats) -> list[Feature]:
    """A category's levels are ordered by their mean `leaning`, which says what action a row favours."""
    features = []
    for expression, n_levels in _expressions(coding).items():
        column = feature_values(expression, rows)
        n_distinct = len(np.unique(column.values[~column.missing]))
        if n_distinct > 1 and (column.levels is not None or n_distinct in (2, n_levels)):
            features += _orderings(expression, column.categorical(), leaning)
        elif n_distinct > 1:
            features.append(Feature(expression, np.where(column.missing, np.inf, column.values)))
    return features


def _expressions(coding: StageCoding) -> dict[Expression, int]:
    """Each with the number of levels that the formula codes it by, or 0.

    A term is a feature itself if it combines columns, as a body mass index does, or asks whether one is missing.
    """
    assert coding.encoder is not None
    columns: dict[Variable, int] = {}
    terms: dict[Expression, int] = {}
    for factor, role in zip(coding.encoder.factors, coding.encoder.roles, strict=True):
        expression, n_levels = factor.expression, len(factor.levels or ())
        for v in expression.variables:
            if v.lag or v.name not in coding.model.action:
                key = Variable(v.name, v.lag)
                columns[key] = max(columns.get(key, 0), n_levels * (len(expression.variables) == 1))
        is_compound = len(expression.variables) > 1 or bool(expression.may_be_missing)
        if role == "state" and is_compound and not expression.transforms and len(factor.origin) <= 1:
            terms[expression] = n_levels
    return {_expression(variable): n_levels for variable, n_levels in columns.items()} | terms


def _expression(variable: Variable) -> Expression:
    name, lag = variable.name, variable.lag
    if not lag:
        return Expression.of_column(name, name)
    return Expression(label_of(name, lag), f"lag(Q({name!r}), {lag})")


def _orderings(expression: Expression, column: Column, leaning: Floats) -> list[Feature]:
    assert column.levels is not None
    present = np.unique(column.values[~column.missing]).astype(np.int64).tolist()
    orders = [present]
    if len(present) > 2:
        orders = [sorted(present, key=lambda code: leaning[column.values == code].mean())]
        singled_out = present if len(present) <= _MOST_SINGLED_OUT else []
        orders += [[code, *(other for other in present if other != code)] for code in singled_out]
    features = []
    for order in orders:
        places = np.zeros(len(column.levels))
        places[order] = np.arange(len(order))
        values = np.nan_to_num(column.recode(places.tolist()), nan=np.inf)
        features.append(Feature(expression, values, tuple(column.levels[code] for code in order)))
    return features
