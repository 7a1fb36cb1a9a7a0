"""Transforms that learn from the data once and are then repeated exactly.

Each has `learn`, which returns plain numbers that can be saved, and `apply`, which uses them. They take
patsy's arguments and give patsy's values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import patsy

from ..arrays import Floats
from ..errors import warn
from .limits import check_design

State = dict[str, Any]


@dataclass(frozen=True)
class Transform:
    learn: Callable[..., State]
    apply: Callable[..., Any]


def _floats(x: Any) -> Floats:
    return np.asarray(x, dtype=float)


def _learn_scale(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    spread = np.nanstd(_floats(x), axis=0, ddof=ddof)
    return {
        "mean": np.nanmean(_floats(x), axis=0).tolist() if center else 0.0,
        "scale": np.where(spread > 0, spread, 1.0).tolist() if rescale else 1.0,
    }


def _apply_scale(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    return (_floats(x) - state["mean"]) / state["scale"]


def _learn_bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    values = _floats(x)[np.isfinite(_floats(x))]
    lower = values.min() if lower_bound is None else lower_bound
    upper = values.max() if upper_bound is None else upper_bound
    if knots is None:
        inner = 0 if df is None else df - degree - include_intercept
        check_design(len(values), inner + degree, "A spline's df is its number of columns.")
        if inner < 0:
            raise ValueError(f"df={df} is too small for degree {degree}")
        knots = np.quantile(values[(values >= lower) & (values <= upper)], np.linspace(0, 1, inner + 2)[1:-1])
    elif df is not None and df != len(knots) + degree + include_intercept:
        raise ValueError(f"df={df} does not agree with {len(knots)} knots")
    if not lower < upper or any(not lower <= knot <= upper for knot in knots):
        raise ValueError(
            f"the values must vary, and the knots must lie in their range, {lower:g} to {upper:g}"
        )
    every = np.sort(np.concatenate([[lower, upper] * (degree + 1), knots]))
    return {"knots": every.tolist(), "degree": int(degree), "intercept": bool(include_intercept)}


def _apply_bs(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    from scipy.interpolate import BSpline

    values, knots, degree = _floats(x), np.array(state["knots"]), state["degree"]
    if ((values < knots[0]) | (values > knots[-1])).any():
        warn(
            f"Some values lie beyond the spline's range, {knots[0]:g} to {knots[-1]:g}, so bs() extrapolates.",
            topic="spline range",
        )
    # Knots that pile up on a bound give columns of zeros, and empty end pieces that cannot be extended.
    low, high = (int((knots == bound).sum()) - degree - 1 for bound in (knots[0], knots[-1]))
    trimmed = knots[low : len(knots) - high]
    basis = BSpline(trimmed, np.eye(len(trimmed) - degree - 1), degree)(values)
    return np.pad(basis, ((0, 0), (low, high)))[:, int(not state["intercept"]) :]


def _memorised(function: Any, *args: Any, **kwargs: Any) -> Any:
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return transform


def _patsy_spline(function: Any) -> Transform:
    """patsy's cr, cc or te, whose learnt state is replayed as its public arguments."""

    def learn(*args: Any, **kwargs: Any) -> State:
        learnt = vars(_memorised(function, *map(_unwrapped, args), **kwargs))
        state = {"constraints": None if learnt["_constraints"] is None else learnt["_constraints"].tolist()}
        if "_all_knots" in learnt:
            lower, *knots, upper = learnt["_all_knots"].tolist()
            state |= {"knots": knots, "lower_bound": lower, "upper_bound": upper}
        return state

    def apply(state: State, *args: Any, **_: Any) -> Any:
        return function(*map(_floats, args[:1] if "knots" in state else args), **state)

    return Transform(learn, apply)


def _unwrapped(value: Any) -> Any:
    return value.to_numpy() if hasattr(value, "to_numpy") else value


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
        lambda *args, **kwargs: {"object": _Learnt(_memorised(function, *args, **kwargs))},
        lambda state, *args, **kwargs: state["object"].instance.transform(*args, **kwargs),
    )


TRANSFORMS = {
    "center": Transform(lambda x: _learn_scale(x, rescale=False), _apply_scale),
    "standardize": Transform(_learn_scale, _apply_scale),
    "scale": Transform(_learn_scale, _apply_scale),
    "bs": Transform(_learn_bs, _apply_bs),
    **{name: _patsy_spline(getattr(patsy, name)) for name in ("cr", "cc", "te")},
}
