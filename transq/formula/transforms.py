"""Transforms that learn from the data once and are then repeated exactly.

Each has `learn`, which returns plain numbers that can be saved, and `apply`, which uses them. They take
the arguments, and give the values, of patsy's functions or else of R's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from ..arrays import Floats
from . import splines
from .limits import check_spline
from .splines import State as State
from .splines import floats, memorised


@dataclass(frozen=True)
class Transform:
    learn: Callable[..., State]
    apply: Callable[..., Any]


def _learn_standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    spread = np.nanstd(floats(x), axis=0, ddof=ddof)
    return {
        "mean": np.nanmean(floats(x), axis=0).tolist() if center else 0.0,
        "scale": np.where(spread > 0, spread, 1.0).tolist() if rescale else 1.0,
    }


def _learn_scale(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, *, scale: Any = None
) -> State:
    """patsy's scale(), with R's arguments too: a number is the centre or the divisor to use.

    R's own `scale=TRUE` divides by the root of `sum((x - centre)^2) / (n - 1)`.
    """
    state = _learn_standardize(x, bool(center), bool(rescale), ddof)
    if not isinstance(center, bool):
        state["mean"] = float(center)
    divisor = rescale if scale is None else scale
    if scale is True:
        squares = np.nansum((floats(x) - state["mean"]) ** 2, axis=0)
        state["scale"] = np.where(
            squares > 0, np.sqrt(squares / (np.isfinite(floats(x)).sum(axis=0) - 1)), 1.0
        ).tolist()
    elif divisor is not True:
        state["scale"] = float(divisor) or 1.0
    return state


def _apply_scale(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    return (floats(x) - state["mean"]) / state["scale"]


def _learn_cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True, **others: Any
) -> State:
    """R's cut(). One number of `breaks` gives that many equal intervals, the outer ones widened by 0.1%."""
    if others:
        raise ValueError(
            f"there is no argument {min(others)}=. For an ordered factor, write C(cut(x, 3), Poly)"
        )
    check_spline(len(x), int(breaks) if np.ndim(breaks) == 0 else len(breaks))
    if np.ndim(breaks) == 0:
        low, high = np.nanmin(floats(x)), np.nanmax(floats(x))
        breaks = np.linspace(low, high, int(breaks) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    breaks = np.sort(floats(breaks))
    if len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError("it needs two or more breaks, all different")
    if labels is None:
        labels = _interval_names(breaks, include_lowest, right)
    elif labels is not False and len(labels) != len(breaks) - 1:
        raise ValueError(f"it needs {len(breaks) - 1} labels, one for each interval")
    names = None if labels is False else [str(label) for label in labels]
    return {"breaks": breaks.tolist(), "labels": names, "closed": bool(include_lowest), "right": bool(right)}


def _interval_names(breaks: Floats, include_lowest: bool, right: bool) -> list[str]:
    """As R's: with three digits, or as many as it takes to tell the breaks apart."""
    for digits in range(3, 18):
        ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    opening, closing = (["("], ["]"]) if right else (["["], [")"])
    opening, closing = opening * (len(ends) - 1), closing * (len(ends) - 1)
    if include_lowest:
        opening[0], closing[-1] = "[", "]"
    return [f"{opening[i]}{ends[i]},{ends[i + 1]}{closing[i]}" for i in range(len(ends) - 1)]


def _apply_cut(state: State, x: Any, *_: Any, **__: Any) -> pd.Series:
    values, breaks = floats(x), np.array(state["breaks"])
    number = np.searchsorted(breaks, values, side="left" if state["right"] else "right")
    if state["closed"]:
        number = np.select([values == breaks[0], values == breaks[-1]], [1, len(breaks) - 1], number)
    is_inside = (number > 0) & (number < len(breaks))
    if state["labels"] is None:
        return pd.Series(np.where(is_inside, number, np.nan))
    return pd.Series(pd.Categorical.from_codes(np.where(is_inside, number - 1, -1), state["labels"]))


class _Learnt:
    """Holds a patsy transform, and pickles it by its class and attributes, since patsy's own refuse."""

    def __init__(self, instance: Any) -> None:
        self.instance = instance

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((type(self.instance), vars(self.instance)))

    def __setstate__(self, state: bytes) -> None:
        kind, attributes = cloudpickle.loads(state)
        self.instance = object.__new__(kind)
        vars(self.instance).update(attributes)


def users_transform(function: Any) -> Transform:
    """A stateful transform written for patsy. Its state is an object, so it cannot be saved."""
    return Transform(
        lambda *args, **kwargs: {"object": _Learnt(memorised(function, *args, **kwargs))},
        lambda state, *args, **kwargs: state["object"].instance.transform(*args, **kwargs),
    )


TRANSFORMS = {
    "center": Transform(lambda x: _learn_standardize(x, rescale=False), _apply_scale),
    "standardize": Transform(_learn_standardize, _apply_scale),
    "scale": Transform(_learn_scale, _apply_scale),
    "cut": Transform(_learn_cut, _apply_cut),
    "bs": Transform(splines.learn_bs, splines.apply_bs),
    "ns": Transform(splines.learn_ns, splines.apply_ns),
    "poly": Transform(splines.learn_poly, splines.apply_poly),
    **{name: Transform(*splines.patsy_spline(getattr(patsy, name))) for name in ("cr", "cc", "te")},
}
