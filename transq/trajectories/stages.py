"""The natural order of stage labels."""

from __future__ import annotations

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, looked_up
from ..errors import TransQError, few
from .columns import from_dictionary, label_key, warn_of_order
from .table import Table

MOST_STAGES = 1000
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ t][\d:.]+(z|[-+][\d:]+)?)?)?")
_NOT_ONE_NUMBER = re.compile(r"\d\.\d+\.|\d,\d")  # 15.01.2024, or a decimal comma
# A dash straight after a letter or digit is a hyphen; anywhere else it is a minus sign.
_NUMBER_IN_TEXT = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)(?:(?:st|nd|rd|th)\b)?")


def read_stages(table: Table, name: str) -> tuple[Ints, list[Any]]:
    """Each row's stage as a position in time, or -1, and the stages' labels in order."""
    codes, labels = table.codes(name)
    seen = np.flatnonzero(np.bincount(codes[codes >= 0], minlength=len(labels))).tolist()
    if len(seen) > MOST_STAGES:
        raise TransQError(
            f"Column {name!r} has {len(seen):,} distinct values, but stages must be shared between subjects. "
            "Number each subject's visits with groupby(...).cumcount()."
        )
    dtype = getattr(from_dictionary(table.raw(name)), "dtype", None)
    keys = (
        _own_order(name, labels, seen)
        if getattr(dtype, "ordered", False)
        else _keys(name, [labels[i] for i in seen])
    )
    distinct = sorted(set(keys))
    position = np.full(len(labels), -1)
    position[seen] = [distinct.index(key) for key in keys]
    return looked_up(position, codes), [labels[seen[keys.index(key)]] for key in distinct]


def _own_order(name: str, labels: list[Any], seen: list[int]) -> list[Any]:
    """An ordered categorical's order, with a warning if the labels themselves give another."""
    present = [labels[i] for i in seen]
    with contextlib.suppress(TransQError):
        keys = _keys(name, present)
        if keys != sorted(keys):
            warn_of_order(name, present)
        return seen
    # Labels such as "baseline" have no number, and are passed over.
    numbered = [label for label in present if re.search(r"\d", str(label))]
    if 1 < len(numbered) < len(present):
        _own_order(name, numbered, list(range(len(numbered))))
    return seen


def _keys(name: str, labels: list[Any]) -> list[Any]:
    """Values that sort as the labels follow each other in time."""
    keys = [label_key(label) for label in labels]
    if len(labels) < 2 or all(isinstance(key, int | float) for key in keys):
        return keys
    texts = [str(label).strip().casefold().replace("−", "-") for label in labels]
    with contextlib.suppress(TypeError, ValueError):  # an impossible date, or times that cannot be compared
        if found := _times(labels, texts) or _numbered(texts):
            sorted(found)
            return found
    raise TransQError(
        f"The stages in column {name!r} have no evident order: {few(labels, 8)}. Use numbers or dates, or "
        "give the order with pandas.Categorical(..., categories=[...], ordered=True)."
    )


def _times(labels: list[Any], texts: list[str]) -> list[Any]:
    """The labels as dates, durations or periods, if they all are."""
    kinds = (datetime.timedelta, datetime.time, pd.Period, pd.Interval)
    if any(all(isinstance(label, kind) for label in labels) for kind in kinds):
        return labels
    pairs = zip(labels, texts, strict=True)
    are_dates = all(isinstance(label, datetime.date) or _ISO_DATE.fullmatch(text) for label, text in pairs)
    return [pd.Timestamp(label) for label in labels] if are_dates else []


def _numbered(texts: list[str]) -> list[tuple[float, ...]]:
    """The numbers in labels that are otherwise alike: one may vary, or any after a leading year."""
    if any(_NOT_ONE_NUMBER.search(text) for text in texts):
        return []
    pieces = [_NUMBER_IN_TEXT.split(text) for text in texts]
    wordings = {tuple(word.strip().removesuffix("s") for word in piece[::2]) for piece in pieces}
    if len(wordings) > 1 or len(pieces[0]) == 1:
        return []
    numbers = np.array([[float(number) for number in piece[1::2]] for piece in pieces])
    keys = [tuple(row) for row in numbers.tolist()]
    year_first = numbers.shape[1] <= 3 and all(re.match(r"(19|20)\d\d\D", text) for text in texts)
    is_evident = year_first or np.count_nonzero(np.ptp(numbers, axis=0)) == 1
    return keys if is_evident and len(set(keys)) == len(keys) else []
