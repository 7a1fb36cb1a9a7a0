"""Codes that stand for a missing value in Stata, SAS, SPSS and spreadsheets."""

from __future__ import annotations

import math
import re
import sys
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats
from ..errors import count, few, warn
from .columns import Column, label_key

_NUMBERS = (-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999)
# Surveys use these beside them, for "refused" and "does not apply". They must not pass for the real range.
_COMPANIONS = (-998, -98, -88, -77, 777, 888, 995, 996, 997, 998, 7777, 8888, 9995, 9996, 9997, 9998)
_TEXT = re.compile(r"\.[a-z_]?|\?|#?n/?a|n\.a\.|nan|null|unk|unknown|missing")
# A code is far off if it lies this many ranges beyond the other values. One that repeats need not be so far,
# unless it is 99, which is also an age and a percentage.
_FAR, _FAR_IF_REPEATED = 1.0, 0.25


class Limits(NamedTuple):
    """The nearest codes that would be far off a column's values. Infinite where none would be."""

    below: float
    above: float


def code_limits(values: Floats, ranges: float = _FAR) -> Limits:
    """Any negative code is far off in a column that is otherwise never negative."""
    low, high = _extremes(values)
    if low in _NUMBERS or high in _NUMBERS:
        rest = values[~np.isin(values, (*_NUMBERS, *_COMPANIONS))]
        negative = np.unique(rest[rest < 0])
        if len(negative) <= 3 and np.isin(negative, range(-8, 0)).all():  # such as -1 and -8, beside -9
            rest = rest[rest >= 0]
        low, high = _extremes(rest)
    if not (math.isfinite(low) and math.isfinite(high)):
        return Limits(-np.inf, np.inf)
    span = max(high - low, 4.0)  # so that a neighbour of a few whole numbers is not far
    below = [code for code in _NUMBERS if code < 0 and (low >= 0 or low - code > ranges * span)]
    above = [code for code in _NUMBERS if code > 0 and code - high > (_FAR if code == 99 else ranges) * span]
    return Limits(float(max(below, default=-np.inf)), float(min(above, default=np.inf)))


def _extremes(values: Floats) -> tuple[float, float]:
    return float(np.fmin.reduce(values, initial=np.inf)), float(np.fmax.reduce(values, initial=-np.inf))


def _beyond(values: Floats, limits: Limits) -> Bools:
    found = (values <= limits.below) | (values >= limits.above)
    return found & np.isin(values, _NUMBERS) if found.any() else found


def _is_float(key: Any) -> bool:
    """Whether a label is a number that a float can hold."""
    return isinstance(key, int | float) and abs(key) <= sys.float_info.max


def missing_codes(column: Column) -> list[Any]:
    """The column's values that look like codes for a missing value."""
    codes: list[Any] = []
    values = column.values
    if column.levels is not None:
        codes = [level for level in column.present_levels() if _TEXT.fullmatch(str(level).strip().casefold())]
        keys = map(label_key, column.levels)
        values = column.recode([key if _is_float(key) else np.nan for key in keys])
    # A code can lie beyond the other values only if the smallest or the largest value is itself a code.
    if any(extreme in _NUMBERS for extreme in _extremes(values)):
        far_off = values[_beyond(values, code_limits(values, _FAR_IF_REPEATED))]
        suspects, counts = np.unique(far_off, return_counts=True)
        codes += [int(code) for code in suspects[(counts > 1) | _beyond(suspects, code_limits(values))]]
    return codes


def holds(column: Column, codes: list[Any]) -> Bools:
    """The rows that hold one of these codes."""
    return (
        np.isfinite(column.codes_among("", codes, strict=False))
        if codes
        else np.zeros(len(column.values), bool)
    )


def warn_of_missing_codes(name: str, codes: list[Any], n_rows: int, outcome: str) -> None:
    warn(
        f"Column {name!r} holds {few(codes)} in {count(n_rows, 'row')}, which looks like a code for a missing "
        f"value. {outcome} If it is one, set it to NaN (pandas.read_csv takes na_values=).",
        topic=f"codes in {name}",
    )


def warn_of_codes(name: str, values: Floats, limits: Limits) -> bool:
    """Warn of codes in new rows, by the fitted column's limits. Returns whether there are any."""
    found = values[_beyond(values, limits)]
    if found.size:
        warn_of_missing_codes(
            name, np.unique(found).astype(int).tolist(), found.size, "It is used as it stands."
        )
    return bool(found.size)
