"""Combining the tasks' estimates into the shortest interval that covers while each source is off by at most a bound.

If the sources together have the weight s, the estimate's bias is at most `s * bound`. With the standard error se, the
interval's half-width is `se * cv(s * bound / se)`, where cv(b) is a quantile of `|N(b, 1)|` (Armstrong and Kolesár,
2018). The sources share s in proportion to their precision. No weight depends on an estimate.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...arrays import Floats, Ints
from .estimates import Estimates


class Interval(NamedTuple):
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float


def critical_value(bias: float, df: float, alpha: float) -> float:
    """The `1 - alpha` quantile of `|T + bias|`, where T has Student's distribution."""
    usual = float(special.stdtrit(df, 1 - alpha / 2))
    if bias < 1e-8:
        return usual
    beyond = optimize.brentq(lambda c: _tail(bias + c, bias, df) - alpha, -bias, usual + 1, xtol=1e-12)
    return bias + float(beyond)


def _tail(value: float, bias: float, df: float) -> float:
    return float(special.stdtr(df, bias - value) + special.stdtr(df, -bias - value))


@dataclass(frozen=True)
class TaskEffects:
    """What the tasks say of one estimand. `units` has each subject's cluster."""

    tasks: Sequence[Estimates]
    j: int
    units: Ints

    @cached_property
    def estimates(self) -> Floats:
        return np.array([task.estimate[self.j] for task in self.tasks])

    @cached_property
    def _by_unit(self) -> list[tuple[Ints, Floats, Floats]]:
        """By task: its units, their influence, and their squared weights."""
        found: list[tuple[Ints, Floats, Floats]] = []
        for task in self.tasks:
            units, unit = np.unique(self.units[task.subjects], return_inverse=True)
            influence, squares = (
                np.bincount(unit, v[:, self.j]).astype(float) for v in (task.influence, task.squares)
            )
            n_units = int(np.count_nonzero(squares))
            if len(units) < len(unit):  # the usual correction for few clusters
                influence = influence * np.sqrt(n_units / max(n_units - 1, 1))
            found.append((units, influence, squares))
        return found

    @cached_property
    def variances(self) -> Floats:
        """Infinite for a task without an estimate, or with a single cluster."""
        own = np.array([influence @ influence for _, influence, _ in self._by_unit])
        is_known = np.isfinite(self.estimates) & (self.dfs > 0)
        return np.where(is_known, own + [task.unseen[self.j] for task in self.tasks], np.inf)

    @cached_property
    def dfs(self) -> Floats:
        """Satterthwaite's, had the noise been even, less the share that the regression uses."""
        found = []
        for task, (_, _, squares) in zip(self.tasks, self._by_unit, strict=True):
            effective = squares.sum() ** 2 / max(squares @ squares, 1e-300)
            is_enough = np.count_nonzero(squares) > 1
            found.append(
                max(min(effective * task.df_share[self.j], effective - 1), 1.0) if is_enough else 0.0
            )
        return np.array(found)

    def weights(self, bound: float | None, alpha: float) -> Floats:
        """By task. Without a bound the target has it all."""
        weights, precisions = np.zeros(len(self.tasks)), 1 / np.maximum(self.variances[1:], 1e-300)
        if bound is None or np.isinf(bound) or not precisions.any():
            weights[0] = 1
            return weights
        target, sources = self.variances[0], 1 / precisions.sum()
        share = 1.0 if np.isinf(target) else target / (target + sources)
        if bound and 0 < target < np.inf:

            def half_width(s: float) -> float:
                se = np.sqrt((1 - s) ** 2 * target + s**2 * sources)
                return float(se * critical_value(s * bound / se, np.inf, alpha))

            # A share above that of least mean squared error for a hundredth of the bound is never the best.
            most = min(share, target / (target + (bound / 100) ** 2))
            options = {"xatol": 1e-7 * most}
            share = optimize.minimize_scalar(
                half_width, bounds=(0, most), method="bounded", options=options
            ).x
        return np.append(1 - share, share * precisions / precisions.sum())

    def interval(self, weights: Floats, bound: float | None, alpha: float) -> Interval:
        """With no bound, no allowance is made for bias."""
        used = np.flatnonzero(weights).tolist()
        if np.isinf(self.variances[used]).any():
            return Interval(float(weights[used] @ self.estimates[used]), *[np.nan] * 4)
        influence = np.zeros(self.units.max() + 1)
        for k in used:
            units, own, _ = self._by_unit[k]
            influence[units] += weights[k] * own
        unseen = sum(weights[k] ** 2 * self.tasks[k].unseen[self.j] for k in used)
        estimate, se = (
            float(weights[used] @ self.estimates[used]),
            float(np.sqrt(influence @ influence + unseen)),
        )
        bias = bound * weights[1:].sum() if bound and weights[1:].any() else 0.0
        if not se:
            return Interval(estimate, 0.0, estimate - bias, estimate + bias, np.nan)
        parts = weights[used] ** 2 * self.variances[used]
        df = 1 / np.sum((parts / parts.sum()) ** 2 / self.dfs[used])
        half = se * critical_value(bias / se, df, alpha)
        return Interval(
            estimate, se, estimate - half, estimate + half, _tail(abs(estimate) / se, bias / se, df)
        )

    def at(self, bound: float | None, alpha: float) -> Interval:
        return self.interval(self.weights(bound, alpha), bound, alpha)

    def alone(self, task: int, alpha: float) -> Interval:
        return self.interval(np.eye(len(self.tasks))[task], None, alpha)

    @cached_property
    def scale(self) -> float:
        """A bound of about this size is where borrowing stops paying."""
        known = np.isfinite(self.variances)
        if not known.any():
            return np.nan
        return float(max(np.sqrt(self.variances[known][0]), np.abs(self.estimates[known]).max(), 1e-300))

    def tipping_point(self, alpha: float) -> float:
        """The least bound at which the interval includes 0. It need not widen steadily, so a grid is searched first."""

        def clearance(bound: float) -> float:
            found = self.at(bound, alpha)
            return max(found.lower, -found.upper)

        if not clearance(0.0) > 0:
            return 0.0 if np.isfinite(clearance(0.0)) else np.nan
        grid = np.append(0, self.scale * np.geomspace(1e-3, 1e3, 49))
        for low, high in itertools.pairwise(grid):
            if clearance(high) <= 0:
                return float(optimize.brentq(clearance, low, high, xtol=1e-7 * high))
        return np.inf
