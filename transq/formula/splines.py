"""Splines and polynomials. Each `learn_` returns plain numbers that can be saved, and `apply_` uses them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import patsy

from ..arrays import Floats
from ..errors import warn
from .limits import check_spline

State = dict[str, Any]


def floats(x: Any) -> Floats:
    return np.asarray(x, dtype=float)


def learn_bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> State:
    """patsy's B-splines. The last two arguments are R's names for three of the others."""
    include_intercept = include_intercept or intercept
    lower_bound, upper_bound = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
    knots = None if knots is None else np.ravel(knots)
    check_spline(np.size(x), max(df or 0, degree + (0 if knots is None else len(knots))))
    values = floats(x)[np.isfinite(floats(x))]
    lower = values.min() if lower_bound is None else lower_bound
    upper = values.max() if upper_bound is None else upper_bound
    if knots is None:
        inner = 0 if df is None else df - degree - include_intercept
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


def apply_bs(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    from scipy.interpolate import BSpline

    values, knots, degree = floats(x), np.array(state["knots"]), state["degree"]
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


def learn_ns(
    x: Any, df: int | None = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None
) -> State:
    """R's natural cubic spline: the cubic B-splines whose second derivative is 0 at both bounds."""
    if df is not None and knots is None and df < 1 + intercept:
        raise ValueError(f"df={df} is too small")
    columns = None if df is None or knots is not None else df + 2
    return learn_bs(x, columns, knots, intercept=intercept, boundary_knots=boundary_knots)


def apply_ns(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    """Beyond the bounds it goes on as a straight line."""
    from scipy.interpolate import BSpline

    values, knots, first = floats(x), np.array(state["knots"]), 0 if state["intercept"] else 1
    bounds = knots[[0, -1]]
    if np.isin(knots[4:-4], bounds).any():
        raise ValueError("a knot falls on the smallest or largest value. Lower df, or give knots=")
    spline, inside = BSpline(knots, np.eye(len(knots) - 4), 3), np.clip(values, *bounds)
    basis = spline(inside) + (values - inside)[:, None] * spline(inside, nu=1)
    natural = np.linalg.qr(spline(bounds, nu=2)[:, first:].T, mode="complete")[0][:, 2:]
    return basis[:, first:] @ natural


def learn_poly(x: Any, degree: int = 1, *, raw: bool = False) -> State:
    """R's orthogonal polynomials, by the recurrence `p_{k+1} = (x - alpha_k) p_k - (norm_k / norm_{k-1}) p_{k-1}`.

    `norm_k` is the sum of p_k^2 over these rows, and `alpha_k` the mean of x weighted by p_k^2.
    """
    if np.ndim(degree) or degree < 1 or degree % 1:
        raise ValueError(
            "the degree must be a whole number. For two variables, write poly(x, 2) * poly(z, 2)"
        )
    values, degree = floats(x)[np.isfinite(floats(x))], int(degree)
    check_spline(len(values), degree)
    if raw:
        return {"degree": degree}
    if degree >= len(np.unique(values)):
        raise ValueError("the degree must be less than the number of distinct values")
    alphas, norms = [], [float(len(values))]
    previous, current = np.zeros(len(values)), np.ones(len(values))
    for k in range(degree):
        alphas.append(float(values @ current**2 / norms[k]))
        following = (values - alphas[k]) * current - norms[k] / norms[max(k - 1, 0)] * previous
        previous, current = current, following
        norms.append(float(current @ current))
    return {"degree": degree, "alphas": alphas, "norms": norms}


def apply_poly(state: State, x: Any, *_: Any, **__: Any) -> Floats:
    values = floats(x)
    if "alphas" not in state:
        return values[:, None] ** np.arange(1, state["degree"] + 1)
    norms, columns = state["norms"], [np.zeros(len(values)), np.ones(len(values))]
    for k, alpha in enumerate(state["alphas"]):
        columns.append((values - alpha) * columns[-1] - norms[k] / norms[max(k - 1, 0)] * columns[-2])
    return np.column_stack(columns[2:]) / np.sqrt(norms[1:])


def memorised(function: Any, *args: Any, **kwargs: Any) -> Any:
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return transform


def patsy_spline(function: Any) -> tuple[Callable[..., State], Callable[..., Any]]:
    """patsy's cr, cc or te, whose learnt state is replayed as its public arguments."""

    def learn(*args: Any, **kwargs: Any) -> State:
        if function is patsy.te:
            check_spline(len(args[0]), math.prod(np.shape(basis)[-1] for basis in args if np.ndim(basis) > 1))
        else:
            given = dict(zip(("x", "df", "knots"), args, strict=False)) | kwargs
            check_spline(len(given["x"]), max(given.get("df") or 0, np.size(given.get("knots", ()))))
        learnt = vars(memorised(function, *map(_unwrapped, args), **kwargs))
        state = {"constraints": None if learnt["_constraints"] is None else learnt["_constraints"].tolist()}
        if "_all_knots" in learnt:
            lower, *knots, upper = learnt["_all_knots"].tolist()
            state |= {"knots": knots, "lower_bound": lower, "upper_bound": upper}
        return state

    def apply(state: State, *args: Any, **_: Any) -> Any:
        return function(*map(floats, args[:1] if "knots" in state else args), **state)

    return learn, apply


def _unwrapped(value: Any) -> Any:
    return value.to_numpy() if hasattr(value, "to_numpy") else value
