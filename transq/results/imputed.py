"""Saying which values were imputed in some rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import count, show
from ..imputation import Gaps
from ..trajectories.columns import plain

_MOST_NAMED = 6  # columns in a warning


def imputed_table(by_stage: Mapping[Any, Gaps]) -> pd.DataFrame:
    """A row for each filled value, in the frame's order and with its index."""
    cells: list[tuple[int, Any, str, Any]] = []
    index = pd.Index([])
    for stage, gaps in by_stage.items():
        completed, index = gaps.completed_rows, gaps.rows.table.frame.index
        for each, is_filled in zip(gaps.inputs, gaps.is_filled.T, strict=True):
            if is_filled.any():
                column = completed.get(each.name, each.lag).take(is_filled)
                levels, numbers = column.levels, column.values.tolist()
                values = numbers if levels is None else [levels[int(code)] for code in numbers]
                rows = gaps.rows.positions[is_filled].tolist()
                cells += [(row, stage, each.label, value) for row, value in zip(rows, values, strict=True)]
    table = pd.DataFrame(cells, columns=["row", "stage", "column", "value"]).sort_values("row", kind="stable")
    return table.drop(columns="row").set_axis(index[table["row"].to_numpy(np.int64)])


def with_values(table: pd.DataFrame) -> str:
    """One subject's filled values, as a sentence."""
    values = (f"{value:.4g}" if isinstance(value, float) else show(plain(value)) for value in table["value"])
    pairs = ", ".join(f"{name} as {value}" for name, value in zip(table["column"], values, strict=True))
    return f"the advice rests on imputed values. It takes {pairs}."


def blank_rows(gaps: Gaps, earlier: Collection[str]) -> Bools:
    """The rows that lack every covariate which is new at their stage. The `earlier` columns are not."""
    is_new = [each.is_filled and not each.lag and each.name not in earlier for each in gaps.inputs]
    return np.asarray(gaps.is_filled[:, is_new].all(axis=1) & any(is_new))


def what_was_filled(by_stage: Sequence[Gaps]) -> str:
    """A sentence with each column's count and first rows; empty if nothing was."""
    positions: dict[str, list[int]] = {}
    for gaps in by_stage:
        for each, is_filled in zip(gaps.inputs, gaps.is_filled.T, strict=True):
            if is_filled.any():
                positions.setdefault(each.label, []).extend(gaps.rows.positions[is_filled].tolist())
    if not positions:
        return ""
    table, names = by_stage[0].rows.table, sorted(positions, key=lambda name: -len(positions[name]))
    parts = [
        f"{name} in {count(len(positions[name]), 'row')} ({table.describe(np.sort(positions[name]))})"
        for name in names[:_MOST_NAMED]
    ]
    if len(names) > _MOST_NAMED:
        parts.append(f"and {count(len(names) - _MOST_NAMED, 'other column')}")
    return f"Missing values were imputed: {'; '.join(parts)}."
