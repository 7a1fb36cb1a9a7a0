"""A study's censoring weights, and how they depend on the subjects that they were estimated from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from .hazards import DropOut, Hazard


class Exposure(NamedTuple):
    """Some subjects of one task, who could be lost during a stage."""

    t: int
    task: int
    subjects: Ints
    model: Hazard | DropOut
    applies: Bools  # to which of them it gives a weight
    is_fallback: bool = False  # it serves the strata that are too small for a curve of their own

    @classmethod
    def of(cls, t: int, task: int, subjects: Ints, model: Hazard | DropOut) -> Exposure:
        return cls(t, task, subjects, model, np.ones(len(subjects), bool))


@dataclass(frozen=True)
class FollowUp:
    """Arrays are subjects by stages. A row's own weight has the mean 1, given all that was known at its decision."""

    exposures: list[Exposure]
    is_censored: Bools
    is_extended: Bools  # it was censored last in its stratum, and counts as alive until tau
    is_unknown: Bools  # a covariate of its model is missing
    is_passive: Bools  # it made no decision
    tau: float | None = None  # of survival times

    @cached_property
    def own(self) -> Floats:
        own = np.where(self.is_censored | self.is_unknown, 0.0, 1.0)
        for t, _, subjects, model, applies, _ in self.exposures:
            own[subjects[applies], t] *= model.weights[applies]
        return own

    @cached_property
    def weights(self) -> Floats:
        """For the regressions. A row without a decision passes back what was observed, and so its weight too."""
        return self._passed_back(self.own, np.multiply)

    def _passed_back(self, values: Floats, combine: np.ufunc) -> Floats:
        values = values.copy()
        for t in reversed(range(1, values.shape[1])):
            passive = self.is_passive[:, t]
            values[passive, t - 1] = combine(values[passive, t - 1], values[passive, t])
        return values

    def resampled(self, counts: Floats) -> Floats:
        """The factor by which each of `weights` changes when the models are fitted to these copies of the subjects."""
        refitted = [
            each._replace(model=replace(each.model, w=each.model.w * counts[each.subjects]))
            for each in self.exposures
        ]
        weights = replace(self, exposures=refitted).weights
        return np.divide(weights, self.weights, out=np.ones(weights.shape), where=self.weights > 0)

    def change(self, deviations: Floats) -> Floats:
        """The change in the target's log `weights`, to first order, when its subjects count `1 + deviations` times."""
        change = np.zeros((len(self.own), self.own.shape[1]))
        for t, task, subjects, model, applies, _ in self.exposures:
            if not task:
                change[subjects, t] += applies * model.change(deviations[subjects])
        return self._passed_back(change, np.add)

    def influence(self, slopes: Floats, of_task: int = 0) -> Floats:
        """Each subject's influence, through the models, on a sum with these slopes by one task's log `own`."""
        influence = np.zeros(len(slopes))
        for t, task, subjects, model, applies, _ in self.exposures:
            if task == of_task:
                influence[subjects] += model.influence(applies * slopes[subjects, t])
        return influence
