"""Numbers, labels, settings and cells as strict JSON."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import TransQError, show
from .codecs import Codec, expect, list_of, typed


def _write_time(value: datetime.datetime) -> list[Any]:
    zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return [value.isoformat(), zone, pd.Timestamp(value).unit]


def _read_time(saved: list[Any]) -> pd.Timestamp:
    text, zone, unit = saved
    time = pd.Timestamp(text).as_unit(unit)
    if zone is not None:
        expect(not zone.startswith(("dateutil/", "/", ".")), "a time zone is not valid")
        time = time.tz_convert(zone)
    return time


def _write_all(values: Any) -> list[Any]:
    return [write_value(value) for value in values]


def _read_all(saved: Any) -> list[Any]:
    return [read_value(value) for value in typed(saved, list)]


# By tag: the type, and how to write and read it. A subclass comes before its parent.
_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "tuple": (tuple, _write_all, lambda s: tuple(_read_all(s))),
    "set": (set | frozenset, lambda v: _write_all(sorted(v, key=repr)), lambda s: frozenset(_read_all(s))),
    "dict": (Mapping, lambda v: [_write_all(pair) for pair in v.items()], lambda s: dict(map(_read_all, s))),
    "timestamp": (pd.Timestamp, _write_time, _read_time),
    "datetime": (datetime.datetime, _write_time, lambda s: _read_time(s).to_pydatetime()),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (
        pd.Timedelta,
        lambda v: [int(v.to_timedelta64().astype(np.int64)), v.unit],
        lambda s: pd.Timedelta(np.timedelta64(*s)),
    ),
    "timedelta": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda s: datetime.timedelta(*s),
    ),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda s: pd.Period(ordinal=s[0], freq=s[1])),
    "interval": (
        pd.Interval,
        lambda v: _write_all([v.left, v.right, v.closed]),
        lambda s: pd.Interval(*_read_all(s)),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def write_value(value: Any) -> Any:
    """A label or a setting: as itself where JSON has its type, and otherwise as `{tag: form}`."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return _write_all(value)
    for tag, (kind, write, read) in _TAGS.items():
        if isinstance(value, kind):
            form = write(value)
            with contextlib.suppress(ValueError, TypeError):
                read(form)
                return {tag: form}
    raise TransQError(
        f"The value {show(value)[:80]} is of type {type(value).__name__}, which the file format lacks. "
        "Use numbers, text or dates."
    )


def read_value(saved: Any) -> Any:
    if isinstance(saved, list):
        return _read_all(saved)
    if not isinstance(saved, dict):
        return saved
    expect(len(saved) == 1 and next(iter(saved)) in _TAGS, "a value has an unknown type")
    ((tag, form),) = saved.items()
    return _TAGS[tag][2](form)


def _scalar(kind: type) -> Codec:
    return Codec(kind, lambda saved: typed(saved, kind))


def _write_numbers(values: Any) -> Any:
    """A number or an array of them, with "nan", "inf" and "-inf" as text."""
    array = np.asarray(values, dtype=float)
    odd = ~np.isfinite(array)
    out = array.astype(object)
    out[odd] = [repr(value) for value in array[odd].tolist()]
    return out.tolist()


def _array(ndim: int) -> Codec:
    def read(saved: Any) -> Any:
        expect(np.ndim(saved) == ndim, "an array has the wrong shape")
        return np.array(saved, dtype=float)

    return Codec(_write_numbers, read)


def _write_sparse(matrix: sparse.csc_array) -> dict[str, Any]:
    entries = matrix.tocoo()
    where = {"rows": entries.row.tolist(), "columns": entries.col.tolist()}
    return {"shape": list(matrix.shape), **where, "values": _write_numbers(entries.data)}


def _read_sparse(saved: Any) -> sparse.csc_array:
    shape, rows, columns = (list_of(INTEGER).read(saved[key]) for key in ("shape", "rows", "columns"))
    expect(len(shape) == 2 and shape[1] <= len(columns), "a matrix has the wrong shape")  # no column is empty
    where = (np.array(rows, np.int32), np.array(columns, np.int32))
    return sparse.csc_array((VECTOR.read(saved["values"]), where), shape=tuple(shape))


TEXT, INTEGER, FLAG = _scalar(str), _scalar(int), _scalar(bool)
NUMBER, VECTOR, MATRIX = Codec(_write_numbers, float), _array(1), _array(2)
NUMBERS = Codec(VECTOR.write, lambda saved: VECTOR.read(saved).tolist())
SPARSE = Codec(_write_sparse, _read_sparse)
VALUE = Codec(write_value, read_value)
LABELS = list_of(VALUE, tuple)
