"""An agent's source rows, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...storage.codecs import Codec, list_of
from ...storage.values import FLAG, INTEGER, LABELS, VALUE, VECTOR
from ..frames import categorical, objects

_CODES = list_of(INTEGER, lambda values: np.array(values, np.int64))
_TYPES = {
    "number": VECTOR,
    "integer": _CODES,
    "boolean": list_of(FLAG, np.array),
    "value": list_of(VALUE, objects),
}


def _write_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = {"levels": LABELS.write(column.cat.categories), "ordered": bool(column.cat.ordered)}
        return {"type": "category", "values": _CODES.write(column.cat.codes), **levels}
    kind = {"f": "number", "i": "integer", "b": "boolean"}.get(column.dtype.kind, "value")
    return {"type": kind, "values": _TYPES[kind].write(column)}


def _read_column(saved: dict[str, Any]) -> Any:
    if saved["type"] == "category":
        return categorical(_CODES.read(saved["values"]), LABELS.read(saved["levels"]), saved["ordered"])
    return _TYPES[saved["type"]].read(saved["values"])


# The columns must be in the forms that `plain_frame` gives.
FRAME = Codec(
    lambda frame: [{"name": VALUE.write(name), **_write_column(column)} for name, column in frame.items()],
    lambda saved: pd.DataFrame({VALUE.read(column["name"]): _read_column(column) for column in saved}),
)
