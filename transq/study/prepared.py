"""A study once it is coded: each stage's coding, and its arrays."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formula import Encoder, Vocabulary, describe_structure
from ..formula.encoder import Encoded
from ..formula.state_parts import StateParts
from ..imputation import Filling, Imputer
from ..induction import StudyArrays
from ..learner import LearntTerms
from ..methods import Structure
from ..solvers import Design
from ..trajectories import Rows, Trajectories
from .causes import Cause
from .follow_up import FollowUp
from .specification import StageModel


@dataclass(frozen=True)
class StageCoding:
    """A stage's model with its learnt coding. A stage at which nobody made a decision has no encoder."""

    model: StageModel
    encoder: Encoder | None
    twin: StageCoding | None = field(default=None, repr=False)  # an earlier stage's, with the same encoder
    imputer: Imputer | None = None  # under missing="impute"
    terms: LearntTerms | None = None  # under learner=

    def sharing(self, earlier: StageCoding) -> StageCoding:
        """With the earlier stage's encoder if that is the same, so that the terms are described only once."""
        if self.encoder and earlier.encoder and self.encoder.is_same_as(earlier.encoder):
            return replace(self, encoder=earlier.encoder, twin=earlier.twin or earlier)
        return self

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.encoder.actions.labels if self.encoder else ()

    @property
    def action_name(self) -> str:
        return ", ".join(self.model.action)

    @property
    def n_states(self) -> int:
        """How many state columns a design has."""
        return (self.encoder.n_states if self.encoder else 1) + len(
            self.terms.functions if self.terms else ()
        )

    @functools.cached_property
    def structure(self) -> Structure:
        if self.twin:
            found = self.twin.structure
        else:
            found = describe_structure(self.encoder) if self.encoder else Structure((), (), None)
        return self.terms.structure(found, self.action_name, self.labels) if self.terms else found

    @functools.cached_property
    def state_parts(self) -> StateParts:
        assert self.encoder is not None
        found = self.twin.state_parts if self.twin else StateParts.of(self.encoder)
        return self.terms.state_parts(found, self.labels) if self.terms else found

    def encode(self, rows: Rows, *, strict: bool = True) -> Encoded:
        """New subjects' design, with any gaps filled and any learnt terms. `strict` is as in `Encoder.encode`."""
        assert self.encoder is not None
        encoded = self.encoder.encode(rows, strict=strict)
        if self.imputer is not None and encoded.missing_by:
            encoded = self.imputer.fill(self.encoder, rows, strict=strict).encoded()
        return replace(encoded, design=self.terms.design(encoded.design)) if self.terms else encoded

    def formula_design(self, design: Design) -> Design:
        """The design without any learnt terms."""
        if self.encoder is None or self.terms is None:
            return design
        states = np.ascontiguousarray(design.states[:, : self.encoder.n_states])
        return Design(states, design.action, self.encoder.maps)

    def open_actions(self, rows: Rows, among: Bools) -> tuple[Bools, Bools]:
        """Rows by actions, what is feasible `among` some rows; and the rows where a missing value hides that."""
        allowed, is_unknown = np.zeros((len(rows), len(self.labels)), bool), np.zeros(len(rows), bool)
        feasible = self.model.feasibility.evaluate(rows.take(among), self.labels)
        is_unknown[among] = np.isnan(feasible).any(axis=1)
        allowed[among] = feasible == 1
        allowed[is_unknown] = False
        return allowed, is_unknown


@dataclass(frozen=True)
class Prepared:
    """A study as arrays, with the way back to the user's rows."""

    arrays: StudyArrays
    codings: list[StageCoding]
    trajectories: Trajectories
    subjects: list[Ints]  # by stage, each row's subject
    reasons: list[dict[Cause, Bools]]  # by stage, the rows that each cause keeps out of the regression
    weights: Floats  # subjects by stages, as the user gave them
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    follow_up: FollowUp | None = None
    n_beyond: int = 0  # rows that were set aside because they begin after tau
    fillings: Mapping[int, Filling] = field(default_factory=dict)  # by stage, under missing="impute"

    def rows(self, t: int) -> Rows:
        return self.trajectories.rows(t)[1]

    def completed_rows(self, t: int) -> Rows:
        """The same, reading any imputed values in place of the gaps."""
        return self.fillings[t].filled.completed_rows if t in self.fillings else self.rows(t)

    @functools.cached_property
    def with_gaps(self) -> dict[int, Filling]:
        """By stage, the fillings in which some value was imputed."""
        return {t: filling for t, filling in self.fillings.items() if filling.has_gaps}

    def recorded_design(self, t: int) -> Design:
        """The stage's design, with NaN in place of what was imputed."""
        if t not in self.with_gaps:
            return self.arrays.stages[t].design
        return self.with_states(t, self.fillings[t].recorded_design)

    def with_states(self, t: int, formula: Design) -> Design:
        """The stage's design with the formula's state columns taken from another. Learnt ones stay as they are."""
        design = self.arrays.stages[t].design
        return replace(
            design, states=np.hstack([formula.states, design.states[:, formula.states.shape[1] :]])
        )

    def at_entry(self, values: Sequence[Floats]) -> Floats:
        """Each subject's value at its first stage."""
        out = np.full(len(self.trajectories.task), np.nan)
        for subjects, at_stage in zip(self.subjects[::-1], values[::-1], strict=True):
            out[subjects] = at_stage
        return out

    def by_subject(self, values: Sequence[Any], fill: Any) -> Any:
        """Each stage's values, as subjects by stages."""
        out = np.full(self.weights.shape, fill)
        for t, (subjects, at_stage) in enumerate(zip(self.subjects, values, strict=True)):
            out[subjects, t] = at_stage
        return out

    @property
    def subject_weights(self) -> Floats:
        """Those of the subjects' first rows."""
        return self.weights[np.arange(len(self.weights)), np.argmax(self.trajectories.positions >= 0, axis=1)]
