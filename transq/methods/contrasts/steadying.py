"""Keeping the steps of G-estimation from running away.

A step takes `sum(z~ z')` for `sum(z~ z~')`, which it equals on average. Where an arm has few rows, or the covariates
all but decide the action, it can be many times larger, and each step then overshoots by more than the last. That shows
as contrasts which fit a group's rows far worse than none do.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Bools, Floats
from .stage import Explained, StageRows
from .weighing import LEAST_NOISE

# Contrasts have overshot if they multiply a group's squared residuals by this, and add this much to its deviance.
# Right ones raise them too where confounding hides the effect, but seldom by half as much.
OVERSHOT, OVERSHOT_DEVIANCE = 2.0, 15.0


class Steadier:
    """For one part of one stage's response."""

    def __init__(self, stage: StageRows, pilot: Explained, variance: float) -> None:
        """`variance` is that of the whole response."""
        self.stage, self.has_overshot = stage, False
        self._sizes = self._by_group(1.0 * (stage.weights > 0))
        self._totals = self._by_group(stage.weights)
        self._floor = LEAST_NOISE * variance * self._totals + 1e-300
        self._usual = self._squares(pilot)

    def explain(self, y: Floats, contrasts: Floats) -> Explained:
        """As the stage does, once a group's contrasts that overshot are scaled to their least squares multiple."""
        stage, part = self.stage, self.stage.explain(y, contrasts)
        if not self._exceeds(part, self._usual).any():  # which saves fitting without contrasts
            return part
        without = stage.explain(y, 0 * contrasts)
        if not (overshot := self._exceeds(part, self._squares(without))).any():
            return part
        self.has_overshot, change = True, without.residual - part.residual
        products, squares = (
            self._by_group(stage.weights * change * each) for each in (without.residual, change)
        )
        shares = np.where(overshot, np.clip(products / np.maximum(squares, 1e-300), 0, 1), 1)
        return stage.explain(y, shares[:, None] * contrasts)

    def closest(self, steps: list[Explained]) -> Explained | None:
        """The step that fits best, if the steps ran away; None if the last can be trusted."""
        squares = np.array([self._squares(step) for step in steps])
        if not (self.has_overshot or self._exceeds(steps[-1], squares.min(axis=0)).any()):
            return None
        self.has_overshot = True
        return steps[int(np.argmin(np.log(squares) @ self._sizes))]

    def _exceeds(self, part: Explained, squares: Floats) -> Bools:
        """A small group may have little noise by luck, so it is allowed that of all the rows."""
        overall = self._totals * squares.sum() / self._totals.sum()
        ratio = self._squares(part) / np.maximum(squares, overall)
        return (ratio > OVERSHOT) & (self._sizes * np.log(ratio) > OVERSHOT_DEVIANCE)

    def _squares(self, part: Explained) -> Floats:
        """By group. The floor keeps rounding error from counting, where there is no noise."""
        return self._by_group(self.stage.weights * part.residual**2) + self._floor

    def _by_group(self, values: Floats) -> Floats:
        return np.array(
            [sum(values[self.stage.rows[k]].sum() for k in tasks) for tasks in self.stage.groups], float
        )
