"""Made-up subjects who differ in one or two covariates and are typical in the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import TransQError, show
from ..imputation.inputs import Key, label_of
from ..results.policy import Rule
from ..trajectories import Rows, Table

_FEW = 6  # a numeric column with no more values than this is shown value by value
_POINTS = 150


def covariates(rule: Rule, t: int) -> dict[str, Key]:
    """What the decision at stage `t` reads, by the name it has in a formula."""
    model = rule.coding.model
    keys = [(v.name, v.lag) for expression in model.inputs for v in expression.variables if v.lag <= t]
    return {label_of(name, lag): (name, lag) for name, lag in keys if lag or name not in model.action}


@dataclass(frozen=True)
class Range:
    """The values that one covariate takes in the grid."""

    values: list[Any]
    is_discrete: bool
    observed: Floats  # where the real subjects lie on the axis

    @property
    def centres(self) -> Floats:
        return np.arange(len(self.values), dtype=float) if self.is_discrete else np.array(self.values)

    @property
    def edges(self) -> Floats:
        centres = self.centres
        half = 0.5 if self.is_discrete else (centres[1] - centres[0]) / 2
        return np.append(centres - half, centres[-1] + half)


@dataclass(frozen=True)
class Grid:
    """A stage's Q-values over the covariates' ranges."""

    ranges: list[Range]
    q: Floats  # an axis for each range, and the last for the actions
    supported: Floats  # the same, without those that lack support
    held: dict[str, Any]


def make_grid(rule: Rule, t: int, rows: Rows, varied: Sequence[str], at: Mapping[str, Any]) -> Grid:
    """Vary some covariates as `rows` do. The others take their value in `at`, or else their median or mode."""
    known = covariates(rule, t)
    ranges = [_range(rule, rows, known[name], name) for name in varied]
    held = {
        name: at[name] if name in at else _typical(rows, key)
        for name, key in known.items()
        if name not in varied
    }
    shape = [len(found.values) for found in ranges]
    n, depth = int(np.prod(shape)), max(lag for _, lag in known.values())

    # Each made-up subject has a row for every lag. A cell is some values, and the one that each subject takes.
    same = np.zeros(n, int)
    cells = {(name, 0): ([_typical(rows, (name, 0))], same) for name in _unnamed(rule, rows, known)}
    cells |= {known[name]: ([value], same) for name, value in held.items()}
    for name, found, picks in zip(varied, ranges, np.indices(shape).reshape(len(shape), -1), strict=True):
        cells[known[name]] = found.values, picks
    columns = {
        name: _stacked([cells.get((name, lag), cell) for lag in range(depth + 1)])
        for (name, _), cell in cells.items()
    }
    previous = np.append(np.arange(n, n * (depth + 1)), np.full(n, -1))
    table = Table(pd.DataFrame(columns), rows.table.label_columns)
    made_up = Rows(table, np.arange(n), previous)
    q, supported = (
        rule.q_values(made_up, only)[:, rule.candidates].reshape(*shape, -1) for only in (False, True)
    )
    return Grid(ranges, q, supported, held)


def _stacked(cells: list[tuple[list[Any], Ints]]) -> Any:
    pool: list[Any] = []
    chosen = []
    for values, picks in cells:
        chosen.append(picks + len(pool))
        pool += values
    return pd.Series(pool).array.take(np.concatenate(chosen))


def _unnamed(rule: Rule, rows: Rows, known: Mapping[str, Key]) -> list[str]:
    """The columns that the feasibility rule may read, apart from the covariates."""
    feasibility = rule.coding.model.feasibility
    names = rows.table.names if feasibility.function else feasibility.columns
    return [name for name in dict.fromkeys(names) if name not in known]


def _typical(rows: Rows, key: Key) -> Any:
    """A value that occurs: the median of a number with many values, and otherwise the commonest."""
    positions = rows.positions
    for _ in range(key[1]):
        assert rows.previous is not None
        positions = rows.previous[positions]
        positions = positions[positions >= 0]
    column = rows.table.raw(key[0])
    values = column.to_numpy()[positions]
    positions, values = positions[pd.notna(values)], values[pd.notna(values)]
    if not len(values):
        return np.nan
    is_numeric = pd.api.types.is_numeric_dtype(column)
    order = values.astype(float) if is_numeric else np.array([str(value) for value in values])
    _, first, counts = np.unique(order, return_index=True, return_counts=True)
    if is_numeric and len(counts) > _FEW:
        return column.iloc[positions[np.argsort(order)[(len(order) - 1) // 2]]]
    return column.iloc[positions[first[np.argmax(counts)]]]


def _range(rule: Rule, rows: Rows, key: Key, name: str) -> Range:
    assert rule.coding.encoder is not None
    column = rows.get(*key)
    distinct = np.unique(column.values[~column.missing])
    if not distinct.size:
        raise TransQError(f"{show(name)} is missing in every row, so it has no range to show.")
    is_factor = any(
        len(factor.levels or ()) >= len(distinct) and [v[:2] for v in factor.expression.variables] == [key]
        for factor in rule.coding.encoder.factors
    )
    if column.levels is None and len(distinct) > _FEW and not is_factor:
        return Range(np.linspace(distinct[0], distinct[-1], _POINTS).tolist(), False, column.values)
    if column.levels is None:
        labels = [int(value) if value.is_integer() else value for value in distinct.tolist()]
    else:
        labels = [column.levels[int(code)] for code in distinct]
    return Range(labels, True, np.where(column.missing, np.nan, np.searchsorted(distinct, column.values)))
