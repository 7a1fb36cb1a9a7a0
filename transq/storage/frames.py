"""An agent's source rows, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..online.frames import categorical, objects
from .values import list_of, read_numbers, read_value, write_numbers, write_value


def write_frame(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The columns must be in the forms that `plain_frame` gives."""
    return [{"name": write_value(name), **_write_column(column)} for name, column in frame.items()]


def _write_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = {"levels": write_value(column.cat.categories.tolist()), "ordered": bool(column.cat.ordered)}
        return {"type": "category", "values": column.cat.codes.tolist(), **levels}
    kind = {"f": "number", "i": "integer", "b": "boolean"}.get(column.dtype.kind, "value")
    return {
        "type": kind,
        "values": write_numbers(column) if kind == "number" else write_value(column.tolist()),
    }


def read_frame(saved: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({read_value(column["name"]): _read_column(column) for column in saved})


def _read_column(saved: dict[str, Any]) -> Any:
    values = saved["values"]
    match saved["type"]:
        case "category":
            return categorical(list_of(values, int), read_value(saved["levels"]), saved["ordered"])
        case "number":
            return read_numbers(values)
        case "integer":
            return np.array(list_of(values, int), np.int64)
        case "boolean":
            return np.array(list_of(values, bool), bool)
        case "value":
            return objects(read_value(values))
    raise ValueError("a column has an unknown type")
