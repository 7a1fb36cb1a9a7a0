"""The functions that a formula may call without importing them, apart from those that learn from the data."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..errors import few, nearest, show
from ..trajectories import find_label, read_column
from ..trajectories.columns import plain
from .dialect import IN
from .limits import check_length
from .operators import among, is_logical, logical, number
from .survival import survival


@dataclass(frozen=True)
class Categorical:
    """What `C()` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None
    labels: Any = None  # new names for the levels


def _factor(
    x: Any, contrast: Any = None, levels: Any = None, labels: Any = None, ordered: bool = False
) -> Categorical:
    """`C()` with R's arguments too. There the levels come second, and their labels third."""
    if isinstance(contrast, list | np.ndarray) and np.ndim(contrast) == 1:
        contrast, levels, labels = None, contrast, levels if labels is None else labels
    if labels is not None and (levels is None or len(labels) != len(levels)):
        raise ValueError("labels= needs levels=, with one label for each")
    return Categorical(
        x.data if isinstance(x, Categorical) else x, patsy.Poly if ordered else contrast, levels, labels
    )


@dataclass(frozen=True)
class _Reference:
    """Treatment contrasts against R's `ref`: a level's name, or its position counted from 1."""

    ref: Any

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        position = find_label(self.ref, levels) if isinstance(self.ref, str) else self.ref - 1
        if position is None or position not in range(len(levels)):
            raise ValueError(f"there is no level {show(self.ref)}. {nearest(self.ref, levels)}")
        return patsy.Treatment(levels[position]).code_without_intercept(levels)


def _relevel(x: Any, ref: Any) -> Categorical:
    return replace(x if isinstance(x, Categorical) else Categorical(x), contrast=_Reference(ref))


def _as_numeric(x: Any) -> Any:
    if isinstance(x, int | float | str | np.number | np.bool_):
        return np.float64(x)
    if isinstance(x, Categorical) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "R would give the factor's codes. Write them out, as in x.map({'low': 1, 'high': 2})"
        )
    column = read_column("", pd.Series(number(x)))
    values = column.numbers()
    if values is None:
        raise ValueError(
            f"it holds text ({few(column.present_levels())}). Write the numbers out, as in x.map({{'low': 1, "
            "'high': 2}), or write pd.to_numeric(x, errors='coerce') to make the text missing"
        )
    return pd.Series(values)


def _as_character(x: Any) -> pd.Series:
    return pd.Series(x.data if isinstance(x, Categorical) else x).map(lambda value: str(plain(value)))


def _as_logical(x: Any) -> Any:
    values = _as_numeric(x)
    return logical(values != 0, pd.isna(values))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """A condition, if each branch is one or is NA."""
    if np.isscalar(test):
        return np.nan if pd.isna(test) else yes if test else no
    branches = [number(value) for value in (yes, no)]
    is_numeric = all(np.asarray(value).dtype.kind in "biuf" for value in branches)
    values = [np.asarray(value, None if is_numeric else object) for value in branches]
    test, *values = np.broadcast_arrays(_as_numeric(test).to_numpy(), *values)
    result = pd.Series(np.where(test != 0, *values)).infer_objects().mask(np.isnan(test))
    if all(is_logical(value) or (np.isscalar(value) and pd.isna(value)) for value in (yes, no)):
        return logical(result == 1, result.isna())
    return result


def _strata(*columns: Any) -> Categorical:
    """A level for each combination of the columns' values."""
    labels = pd.concat([_as_character(column) for column in columns], axis=1)
    return Categorical(labels.agg(", ".join, axis=1))


def _combine(*parts: Any) -> Any:
    """R's c(). Numbers give an array, so that arithmetic acts on each."""
    if any(isinstance(part, pd.Series) for part in parts):
        raise ValueError("c() takes numbers and text, not columns")
    values = [plain(value) for part in parts for value in np.ravel(np.asarray(part, object))]
    return np.array(values, object if any(isinstance(value, str) for value in values) else None)


def _seq(start: float, stop: float, by: float | None = None) -> Any:
    if isinstance(start, pd.Series) or isinstance(stop, pd.Series):
        raise ValueError(
            "a range such as 1:3 needs numbers. An interaction x:z goes on the right side, outside I()"
        )
    by = np.sign(stop - start) or 1 if by is None else by
    return start + by * np.arange(check_length(np.floor((stop - start) / by + 1e-10) + 1))


def _range(*arguments: int) -> range:
    check_length(len(range(*arguments)))
    return range(*arguments)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(base)


def _round(x: Any, digits: int = 0, decimals: int = 0) -> Any:
    """The places go by R's name or by numpy's."""
    return np.round(number(x), digits or decimals)


def _extreme(pairwise: np.ufunc) -> Any:
    return lambda *values: functools.reduce(pairwise, map(number, values))


MATHS = tuple("abs ceil cos exp expm1 floor log10 log1p log2 sign sin sqrt tan tanh trunc".split())  # noqa: SIM905
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
KNOWN: dict[str, Any] = {
    **{name: getattr(np, name) for name in MATHS},
    **{name: getattr(patsy, name) for name in CONTRASTS},
    **{"float": float, "int": int, "str": str, "bool": bool, "range": _range, "list": list},
    **{
        "C": Categorical,
        "factor": _factor,
        "relevel": _relevel,
        "I": lambda x: x,
    },
    **{"Surv": survival, "strata": _strata, IN: among},
    **{
        "c": _combine,
        "seq": _seq,
        "ifelse": _ifelse,
        "is_na": pd.isna,
        "log": _log,
        "round": _round,
        "ceiling": np.ceil,
    },
    **{"pmin": _extreme(np.minimum), "pmax": _extreme(np.maximum)},
    **{"as_numeric": _as_numeric, "as_integer": lambda x: np.trunc(_as_numeric(x))},
    **{"as_logical": _as_logical, "as_character": _as_character},
    **{"np": np, "pd": pd},
}
