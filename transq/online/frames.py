"""An agent's rows as frames: its copy of the source, its episodes, and the two joined."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..trajectories import Table
from ..trajectories.columns import from_dictionary, label_key, plain


def objects(values: Sequence[Any]) -> pd.Series:
    """The values as they are, with no conversion."""
    return pd.Series(np.fromiter(values, object, len(values)), dtype=object)


def categorical(codes: Any, levels: Sequence[Any], ordered: bool) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels), tupleize_cols=False), ordered))


def plain_value(value: Any) -> Any:
    """A cell as a plain Python value that shares nothing with the caller. Missing is NaN."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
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


def like(values: Sequence[Any], model: pd.Series | None) -> pd.Series:
    """The values as a column: with `model`'s categories, and any new ones after them, if it has categories."""
    if model is None or not isinstance(model.dtype, pd.CategoricalDtype):
        return objects(values).infer_objects()
    levels, codes = model.cat.categories.tolist(), []
    position = {label_key(level): i for i, level in enumerate(levels)} | {
        level: i for i, level in enumerate(levels)
    }
    for value in values:
        key = value if value in position else label_key(value)
        if value == value and key not in position:
            position[key] = len(levels)
            levels.append(plain(value))
        codes.append(position[key] if value == value else -1)
    return categorical(np.array(codes, np.int64), levels, bool(model.cat.ordered))


def joined(first: pd.Series, values: Sequence[Any]) -> pd.Series:
    """A column with more values after it."""
    second = like(values, first)
    if isinstance(second.dtype, pd.CategoricalDtype):
        codes = np.concatenate([first.cat.codes, second.cat.codes])
        return categorical(codes, second.cat.categories.tolist(), bool(second.cat.ordered))
    kinds = {first.dtype.kind, second.dtype.kind}
    if kinds <= set("if") or kinds == {"b"}:
        return pd.Series(np.concatenate([first, second]))
    return objects([*first, *values])
