"""The natural order of stage labels."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import TransQError, few
from .columns import label_key
from .table import Table

MOST_STAGES = 1000
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")
_NUMBER_IN_TEXT = re.compile(r"((?:(?<=\s)-)?\d+(?:\.\d+)?)")


def read_stages(table: Table, name: str) -> tuple[Ints, list[Any]]:
    """Each row's stage as a position in time, or -1, and the stages' labels in order."""
    codes, labels = table.codes(name)
    seen = np.flatnonzero(np.bincount(codes[codes >= 0], minlength=len(labels))).tolist()
    if len(seen) > MOST_STAGES:
        raise TransQError(
            f"Column {name!r} has {len(seen):,} distinct values, but stages must be shared between subjects. "
            "Number each subject's visits with groupby(...).cumcount()."
        )
    dtype = getattr(table.raw(name), "dtype", None)
    ordered = getattr(dtype, "ordered", False) or getattr(
        getattr(dtype, "pyarrow_dtype", None), "ordered", False
    )
    if ordered and not isinstance(dtype, pd.CategoricalDtype):
        categories = table.raw(name).array.__arrow_array__().combine_chunks().dictionary.to_pylist()
        keys = [categories.index(labels[i]) for i in seen]
    else:
        keys = seen if ordered else _keys(name, [labels[i] for i in seen])
    distinct = sorted(set(keys))
    position = np.full(len(labels) + 1, -1)
    position[seen] = [distinct.index(key) for key in keys]
    return position[codes], [labels[seen[keys.index(key)]] for key in distinct]


def _keys(name: str, labels: list[Any]) -> list[Any]:
    """Values that sort as the labels follow each other in time."""
    keys = [label_key(label) for label in labels]
    if len(labels) < 2 or all(isinstance(key, int | float) for key in keys):
        return keys
    for kind in (datetime.date, datetime.timedelta, datetime.time, pd.Period, pd.Interval):
        if all(isinstance(label, kind) for label in labels):
            return [pd.Timestamp(label) for label in labels] if kind is datetime.date else labels
    texts = [str(label).strip().casefold() for label in labels]
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        return texts
    pieces = [_NUMBER_IN_TEXT.split(text) for text in texts]
    if len({tuple(word.strip() for word in piece[::2]) for piece in pieces}) == 1 and len(pieces[0]) > 1:
        numbers = np.array([[float(number) for number in piece[1::2]] for piece in pieces])
        varying = np.flatnonzero(np.ptp(numbers, axis=0))
        if len(varying) == 1 and len(set(numbers[:, varying[0]])) == len(labels):
            return numbers[:, varying[0]].tolist()
    raise TransQError(
        f"The stages in column {name!r} have no evident order: {few(labels, 8)}. Use numbers or dates, or give "
        "the order with pandas.Categorical(..., categories=[...], ordered=True)."
    )
