"""The part of a fit that holds subjects' rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..induction import Learnt
from ..methods import Method
from ..study import Cause, Prepared, Why
from .policy import Policy


@dataclass(frozen=True, repr=False)
class Training:
    prepared: Prepared
    methods: list[Method]
    learnt: list[Learnt]
    learner: Any = None

    @property
    def policy(self) -> Policy:
        prepared = self.prepared
        return Policy.of(prepared.trajectories.layout, prepared.codings, self.learnt, prepared.vocabulary)

    @property
    def tuned_methods(self) -> list[Method]:
        """Each stage's method with its tuning settled."""
        return [method.settled(s.fit) for method, s in zip(self.methods, self.learnt, strict=True)]

    @property
    def uses_sources(self) -> bool:
        return self.prepared.arrays.n_tasks > 1 and any(method.uses_sources for method in self.methods)

    def left_out(self, t: int) -> dict[Cause, int]:
        """By cause, how many of the rows that the stage's method would use are left out."""
        learnt = self.learnt[t]
        wanted = (learnt.stage.task == 0) | self.methods[t].uses_sources
        reasons = self.prepared.reasons[t] | {
            Cause(Why.NO_FUTURE): (learnt.stage.weights > 0) & np.isnan(learnt.y)
        }
        return {cause: n for cause, rows in reasons.items() if (n := int((rows & wanted).sum()))}

    def fitted(self, t: int) -> Floats:
        """The Q-value of the action taken, in the rows that have one."""
        taken = self.prepared.codings[t].encoder
        stage, q = self.prepared.arrays.stages[t], self.learnt[t].q
        acted = taken.actions.find(self.prepared.rows(t)) >= 0 if taken else np.zeros(len(q), bool)
        return np.where(acted, q[np.arange(len(q)), stage.design.action], np.nan)

    def by_row(self, values: Sequence[Floats], name: str) -> pd.Series | pd.DataFrame:
        """Values by stage, in the user's rows: a Series for long data, a column per stage for wide."""
        found = self.prepared.trajectories
        out = np.full((found.table.n, 1 if found.layout.is_long else len(values)), np.nan)
        for t, at_stage in enumerate(values):
            out[self.prepared.rows(t).positions, 0 if found.layout.is_long else t] = at_stage
        index = found.table.frame.index
        if found.layout.is_long:
            return pd.Series(out[:, 0], index, name=name)
        return pd.DataFrame(out, index, pd.Index(found.layout.stages, name="stage"))
