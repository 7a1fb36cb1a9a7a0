"""Frames from other libraries, and frames that were read from a file in the wrong way."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, few

_UNNAMED = re.compile(r"Unnamed: \d+")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame as it is, and a polars or Arrow one as pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        remedy = " Call .collect() on it first." if isinstance(frame, nw.LazyFrame) else ""
        raise TransQError(
            f"The data must be a pandas DataFrame, or a polars or Arrow one, not a {type(data).__name__}.{remedy}"
        )
    return pd.DataFrame({name: _converted(frame[name]) for name in frame.columns})


class Unreadable:
    """Stands for each value of a column whose type pandas lacks. That is an error only if the column is used."""


def _converted(column: Any) -> pd.Series:
    """A narwhals column. polars' own conversion is not used, since it needs pyarrow."""
    import narwhals as nw

    try:
        if not column.implementation.is_polars():
            found = column.to_pandas()
            if getattr(found.dtype, "ordered", True) is False:
                # Arrow lists such categories in their order of appearance, which depends on the rows' order.
                return found.cat.set_categories(sorted(found.cat.categories))
            return found
        if isinstance(column.dtype, nw.Enum):
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories, ordered=True))
        if column.dtype in (nw.Int128, nw.UInt128):
            column = column.cast(nw.Float64)
        return pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())
    except (KeyboardInterrupt, MemoryError, SystemExit):
        raise
    except BaseException:  # polars raises a panic, which is no Exception, for a date that Python cannot hold
        return pd.Series([Unreadable()] * len(column))


def as_column(values: Any) -> Any:
    """A polars Series or an Arrow array as a numpy array, also within a list by stage. Anything else as it is."""
    if isinstance(values, list):
        return [as_column(each) for each in values]
    if type(values).__module__.partition(".")[0] not in ("polars", "pyarrow") or hasattr(values, "schema"):
        return values
    return np.asarray(values)


@contextmanager
def explaining(frame: pd.DataFrame) -> Iterator[None]:
    """Add to any error what is amiss with the frame's header, since that is then the likely cause."""
    try:
        yield
    except TransQError as error:
        if fault := _header_fault(frame):
            raise TransQError(
                f"{error} {fault} Give header= or skiprows= when reading the file."
            ) from error.__cause__
        raise


def _header_fault(frame: pd.DataFrame) -> str | None:
    names = list(map(str, frame.columns))
    unnamed = [name for name in names[1:] if _UNNAMED.fullmatch(name)]
    if len(unnamed) > len(names) / 2 or (unnamed and _has_text_above_numbers(frame)):
        return f"The frame has columns named {few(unnamed, 2)}: a title row seems to have been read as its header."
    if _has_text_above_numbers(frame):
        return "The frame's first row has text where the others have numbers: it seems to be a header."
    if names and (frame[frame.iloc[:, 0].astype(str) == names[0]].astype(str) == names).all(axis=1).any():
        return "A row of the frame repeats its header."
    return None


def _has_text_above_numbers(frame: pd.DataFrame) -> bool:
    """Whether, in most columns of numbers, the first row holds text."""
    head = frame.head(50)
    is_number = head.apply(lambda column: column.map(_is_number)).to_numpy(bool)
    is_blank = head.isna().to_numpy(bool)
    numeric = is_number[1:].any(axis=0) & (is_number | is_blank)[1:].all(axis=0)
    headed = numeric & ~(is_number | is_blank)[:1].any(axis=0)
    return bool(headed.sum() >= max(2, numeric.sum() / 2))


def _is_number(value: Any) -> bool:
    try:
        return pd.api.types.is_scalar(value) and pd.notna(float(value))
    except (TypeError, ValueError, OverflowError):
        return False
