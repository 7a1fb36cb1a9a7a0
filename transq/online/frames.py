"""Cells and frames that share nothing with the caller's, and joining frames without losing their categories."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..trajectories import Table
from ..trajectories.columns import decoded_cell, from_dictionary, is_blank, label_key, plain


def objects(values: Sequence[Any]) -> pd.Series:
    """The values as they are, with no conversion."""
    return pd.Series(np.fromiter(values, object, len(values)), dtype=object)


def categorical(codes: Any, levels: Sequence[Any], ordered: bool) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels), tupleize_cols=False), ordered))


def plain_value(value: Any) -> Any:
    """A cell as a plain Python value that shares nothing with the caller. Missing is NaN."""
    value = value.tolist() if isinstance(value, np.ndarray) else decoded_cell(value)
    if isinstance(value, list | set | frozenset):
        items = [plain_value(item) for item in value]
        return items if isinstance(value, list) else frozenset(items)
    if pd.api.types.is_scalar(value) and (pd.isna(value) or (isinstance(value, str) and not value.strip())):
        return np.nan
    return float(value) if isinstance(value, float | np.floating) else plain(value)


def plain_frame(table: Table, names: Iterable[Any]) -> pd.DataFrame:
    """A copy whose columns are floats, integers, booleans, categories or objects, and read as the originals do."""
    columns = {}
    for name in names:
        values = from_dictionary(table.raw(name))
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            columns[name] = categorical(*table.codes(name), bool(dtype.ordered))
        elif dtype.kind == "f":
            columns[name] = pd.Series(values.to_numpy(float, na_value=np.nan, copy=True))
        elif dtype.kind in "ib" and not values.hasnans:
            columns[name] = pd.Series(values.to_numpy(bool if dtype.kind == "b" else np.int64, copy=True))
        else:
            columns[name] = objects([plain_value(value) for value in values])
    return pd.DataFrame(columns)


def with_categories(frame: pd.DataFrame, model: pd.DataFrame) -> pd.DataFrame:
    """The frame with `model`'s categories in the columns where that has any, and new ones after them."""
    changed = {}
    for name, dtype in model.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and name in frame and frame[name].dtype != dtype:
            values = frame[name].tolist()
            if all(map(pd.api.types.is_hashable, values)):  # a list of feasible actions is no category
                changed[str(name)] = _recoded(values, dtype)
    return frame.assign(**changed)


def _recoded(values: Sequence[Any], dtype: pd.CategoricalDtype) -> pd.Series:
    levels, codes = dtype.categories.tolist(), np.full(len(values), -1)
    position = {label_key(level): i for i, level in enumerate(levels)}
    position |= {level: i for i, level in enumerate(levels)}
    for row, value in enumerate(values):
        if not is_blank(value):
            codes[row] = position.setdefault(value if value in position else label_key(value), len(levels))
            if codes[row] == len(levels):
                levels.append(plain(value))
    return categorical(codes, levels, bool(dtype.ordered))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One frame after another, with the first one's categories."""
    filled = [frame for frame in frames if len(frame)] or frames[:1]
    unsigned = {name for frame in filled for name, dtype in frame.dtypes.items() if dtype == np.uint64}
    if unsigned:  # beside signed integers they would become floats, and ids that are hashes would merge
        filled = [frame.astype(dict.fromkeys(unsigned.intersection(frame), object)) for frame in filled]
    return with_categories(pd.concat(filled, ignore_index=True), filled[0])
