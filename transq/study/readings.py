"""The user's columns that the formulas read, at the stages where a study's tasks are compared."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..methods import Method
from ..trajectories import Column
from .prepared import Prepared
from .units import FEWEST


class Role(StrEnum):
    """Each value opens a warning."""

    ACTION = "The action"
    OUTCOME = "The outcome"
    COVARIATE = "Column"


class Place(NamedTuple):
    """Which of each subject's rows a stage's formula reads, and for what."""

    t: int
    role: Role
    lag: int = 0
    is_final: bool = False


class Reading(NamedTuple):
    name: str
    place: Place
    is_category: bool  # it is an action, or inside C(), so that numbers are labels


@dataclass(frozen=True)
class Readings:
    """Each subject gives one value to a reading, so a task's values are independent. Subjects are sorted by task."""

    prepared: Prepared
    items: list[Reading]
    positions: dict[Place, Ints]  # each subject's row in the table; -1 where the fit does not read it

    @classmethod
    def of(cls, prepared: Prepared, methods: Sequence[Method]) -> Readings:
        """A column is compared at the first, middle and last of the stages that borrow it from the sources."""
        stages = [
            t
            for t, (method, stage) in enumerate(zip(methods, prepared.arrays.stages, strict=True))
            if method.uses_sources and stage.task.size and stage.task.min() == 0 < stage.task.max()
        ]
        large = [t for t in stages if np.count_nonzero(prepared.arrays.stages[t].task == 0) >= FEWEST]
        by_name: dict[str, list[Reading]] = defaultdict(list)
        for t in large or stages:
            for reading in _read_at(prepared, t):
                by_name[reading.name].append(reading)
        items = [found[i] for found in by_name.values() for i in sorted({0, len(found) // 2, len(found) - 1})]
        places = {reading.place for reading in items}
        return cls(prepared, items, {place: _positions(prepared, place) for place in places})

    @property
    def task(self) -> Ints:
        return self.prepared.trajectories.task

    def column(self, reading: Reading) -> Column:
        """Every subject's value."""
        positions = self.positions[reading.place]
        column = self.prepared.trajectories.table.column(reading.name).take(positions)
        column.values[positions < 0] = np.nan
        return column

    def matrix(self, readings: Sequence[Reading], subjects: Ints) -> Floats:
        """Readings by subjects."""
        table, values = self.prepared.trajectories.table, np.empty((len(readings), len(subjects)))
        by_place = defaultdict(list)
        for j, reading in enumerate(readings):
            by_place[reading.place].append(j)
        for place, members in by_place.items():
            positions = self.positions[place][subjects]
            for j in members:
                values[j] = table.column(readings[j].name).values[positions]
            values[np.ix_(np.array(members), np.flatnonzero(positions < 0))] = np.nan
        return values


def _read_at(prepared: Prepared, t: int) -> list[Reading]:
    """One reading for each column of a stage's model."""
    model, layout = prepared.codings[t].model, prepared.trajectories.layout
    found = {name: Reading(name, Place(t, Role.ACTION), True) for name in model.action}
    keys = (layout.id, layout.stage, layout.task)
    for expression in [model.response, *model.inputs] if model.response else model.inputs:
        if any(variable.name == layout.task for variable in expression.variables):
            continue  # the formula itself treats the tasks differently, perhaps to convert units
        # Of the columns in Surv(), only the time is judged as an outcome. A source may well have no events.
        outcome = expression.survival_parts.get("time", expression).variables[
            : 1 if expression.is_survival else None
        ]
        for variable in expression.variables:
            name, lag, _, is_final = variable
            is_outcome = expression is model.response and variable in outcome
            if name not in found and name not in keys and lag <= t:
                place = Place(t, Role.OUTCOME if is_outcome else Role.COVARIATE, lag, is_final)
                found[name] = Reading(name, place, expression.is_category and len(expression.variables) == 1)
    return list(found.values())


def _positions(prepared: Prepared, place: Place) -> Ints:
    positions, t = prepared.trajectories.positions, place.t
    is_read = (positions[:, t] >= 0) & (prepared.weights[:, t] > 0)
    if place.role is not Role.OUTCOME:  # where no decision was made, the covariates may be filler
        is_read[prepared.subjects[t][prepared.arrays.stages[t].passive]] = False
    if place.is_final and t + 1 < positions.shape[1]:
        is_read &= positions[:, t + 1] < 0
    return np.where(is_read, positions[:, t - place.lag], -1)
