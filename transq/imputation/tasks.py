"""Filling the gaps of a whole study at one stage.

Each task's gaps are filled from its own rows, so a source in other units cannot spoil the target's. A column that a
source did not record is filled from the target's rows, and one that the target did not record from everyone's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import FEWEST_TO_TELL, Bools, Floats, Ints
from ..formula.encoder import Encoded
from ..solvers import Design
from .gaps import Gaps, Imputer
from .inputs import indicators
from .moments import Moments

# Confounders are selected as if there were this many times the variables. A trial of 80 then shows one in under 1% of
# stages. One that is missed is weak beside that task's standard errors.
CONFOUNDER_CAUTION = 5
# The target's own mean of so few values is rough, but is in the target's units, which a source's may not be.
FEWEST_IN_TARGET = 3


@dataclass(frozen=True)
class Filling:
    """A stage's rows, with the imputation that they give. Arrays are by row."""

    recorded: Gaps
    action: Ints  # negative where no decision was made
    task: Ints
    copies: Floats  # how often a row counts in learning the imputation
    given: Imputer | None = None  # a fit's, for subjects that it was not learnt from

    def reweighted(self, factors: Floats) -> Filling:
        """For a fold or a resample."""
        return replace(self, copies=self.copies * factors)

    @property
    def has_gaps(self) -> bool:
        return bool(self.recorded.is_filled.any())

    @property
    def tasks_with_gaps(self) -> list[int]:
        return np.unique(self.task[self.recorded.is_filled.any(axis=1)]).tolist()

    @cached_property
    def imputer(self) -> Imputer:
        if self.given is not None:
            return self.given
        models = [self._model(self.task == 0, FEWEST_IN_TARGET)]
        if np.isnan(models[0].mean[self.recorded.is_wanted]).any():
            models.append(self._model(self.task >= 0, 1))
        return Imputer(self.recorded.inputs, models)

    def _model(self, rows: Bools, fewest: int) -> Moments:
        return Moments.learn(self.recorded.values, self.copies * rows, fewest, len(self.recorded.inputs))

    @cached_property
    def filled(self) -> Gaps:
        parts = []
        for task in self.tasks_with_gaps:
            own = [self._model(self.task == task, FEWEST_TO_TELL)] if task else []
            parts.append((np.flatnonzero(self.task == task), [*own, *self.imputer.models]))
        return self.recorded.filled(parts)

    @property
    def encoded(self) -> Encoded:
        """A fold may hold the only values of a term. The others then know nothing of it, and it is 0."""
        encoded = self.filled.encoded(self.action)
        np.nan_to_num(encoded.design.states, copy=False)
        return encoded

    @cached_property
    def recorded_design(self) -> Design:
        """With NaN in the state columns that filling supplies."""
        return self.recorded.encoded(self.action).design

    def counts(self, n_tasks: int) -> dict[str, list[int]]:
        """By input and task, how many values were filled."""
        is_filled = self.recorded.is_filled & (self.copies > 0)[:, None]
        return {
            each.label: np.bincount(self.task[rows], minlength=n_tasks).tolist()
            for each, rows in zip(self.recorded.inputs, is_filled.T, strict=True)
            if rows.any()
        }

    def lacked_by(self, task: int) -> Bools:
        """By input, whether it was filled in most of the task's rows, and some of those stay in the fit."""
        is_filled, rows = self.recorded.is_filled, self.task == task
        counted = is_filled[rows & (self.copies > 0)]
        is_kept = is_filled[rows & ~self.is_unadjusted].any(axis=0)
        return np.asarray((2 * counted.sum(axis=0) > len(counted)) & is_kept)

    @property
    def is_borrowed(self) -> Bools:
        """By input, whether the target's own gaps in it are filled from all the tasks."""
        gaps, mean = self.recorded, self.imputer.models[0].mean
        is_unknown = np.array([np.isnan(mean[columns]).any() for columns in gaps.columns], bool)
        return is_unknown & gaps.is_filled[self.task == 0].any(axis=0)

    def confounders(self, task: int) -> Bools:
        """By input, whether forward selection takes it to predict some action in this task."""
        gaps, rows = self.filled, np.flatnonzero((self.task == task) & (self.copies > 0) & (self.action >= 0))
        taken = indicators(self.action[rows].astype(float), self.action.max() + 1)
        x = np.hstack([gaps.values[rows], taken])
        is_action = np.arange(x.shape[1]) >= gaps.values.shape[1]
        moments = Moments.learn(x, self.copies[rows], FEWEST_TO_TELL, CONFOUNDER_CAUTION * len(gaps.inputs))
        slopes = np.array([moments.slopes(j, is_action) for j in np.flatnonzero(is_action).tolist()])
        return np.array([slopes[:, columns].any() for columns in gaps.columns], bool)

    @cached_property
    def is_unadjusted(self) -> Bools:
        """The rows that lack a confounder which their task does record.

        A filled value cannot adjust for the part of a confounder that the other columns do not predict.
        """
        found, is_filled = np.zeros(len(self.task), bool), self.recorded.is_filled
        for task in self.tasks_with_gaps:
            rows = self.task == task
            is_recorded = (~is_filled[rows & (self.copies > 0)]).sum(axis=0) >= FEWEST_TO_TELL
            found[rows] = is_filled[rows][:, self.confounders(task) & is_recorded].any(axis=1)
        return found
