"""A fit's rows, as the estimates of effects read them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from ...errors import holding_warnings
from ...induction import Learnt, Stage
from ...methods.base import BINOMIAL
from ...methods.basis import Basis, evenly_treated, standard_basis
from ...results import Results
from ...results.policy import best_action
from ...solvers import Design
from ...study import Prepared, with_propensities
from ...study.strata import arms


@dataclass(frozen=True)
class StageRows:
    """One stage. Arrays are by row, for all the tasks."""

    stage: Stage
    learnt: Learnt
    subjects: Ints
    weights: Floats  # the user's, in the rows that made a decision, censored or not; and otherwise 0
    recorded: Design  # the stage's, with NaN in place of what was imputed

    @cached_property
    def rule(self) -> Ints:
        """The learnt action; -1 where there is none."""
        return best_action(self.learnt.supported_q, self.learnt.fit.sign)

    @cached_property
    def basis(self) -> Basis:
        even = evenly_treated([self.stage.design], [self.weights])
        return standard_basis(self.stage.structure, even, is_even=True)

    @cached_property
    def design(self) -> Design:
        """The formula's working columns, which do not depend on units or reference levels."""
        return self.basis.design(self.stage.design)

    def columns_of(self, *, uses_action: bool, action_only: bool = False) -> Bools:
        blocks = enumerate(self.stage.structure.blocks)
        chosen = (i for i, b in blocks if (b.uses_action, b.action_only) == (uses_action, action_only))
        return self.basis.columns_of(chosen) & self.basis.alive

    def recorded_by(self, task: int) -> Bools:
        """The working columns but for those with a covariate that the task never recorded."""
        states, maps = self.recorded.states, self.design.maps
        is_lacked = np.isnan(states[(self.stage.task == task) & (self.weights > 0)]).all(axis=0)
        return self.basis.alive & (abs(maps).T @ np.tile(is_lacked, self.design.n_actions) == 0)

    def with_arms(self, columns: Ints, states: Ints, *, with_risks: bool = True) -> Design:
        """A level for each action; these working columns; these state columns; and a binomial fit's own risks.

        The last keeps a regression on the scale of risks right where the logistic formula is.
        """
        design, n_actions = self.design, self.design.n_actions
        q, values = design.states.shape[1], design.states
        spread = values[self.weights > 0][:, states].std(axis=0)
        levels = sparse.kron(sparse.eye_array(n_actions), np.eye(q, 1))
        own = sparse.kron(np.ones((n_actions, 1)), sparse.eye_array(q, format="csc")[:, states] / spread)
        maps = sparse.csr_array(sparse.hstack([levels, design.maps[:, columns], own]))
        if with_risks and self.learnt.fit.family == BINOMIAL and self.learnt.fit.is_fitted:
            values = np.hstack([values, self.learnt.fit.q_values(self.stage.design)])
            by_action = [
                sparse.block_diag([maps[a * q : (a + 1) * q], np.eye(n_actions)[:, [a]]])
                for a in range(n_actions)
            ]
            maps = sparse.vstack(by_action)
        return Design(values, design.action, sparse.csc_array(maps))


@dataclass(frozen=True)
class Study:
    prepared: Prepared
    stages: list[StageRows]

    @classmethod
    def of(cls, fit: Results, *, with_sources: bool = True) -> Study:
        """Propensities that were given are read also for a method that does not use them."""
        prepared, learnt, given = fit.training.prepared, fit.training.learnt, fit.record.propensities
        if given is not None and not all(method.uses_propensities for method in fit.training.methods):
            with holding_warnings():
                prepared = with_propensities(prepared, given, [True] * len(learnt), with_sources=with_sources)
        stages = []
        for t, (stage, subjects) in enumerate(zip(prepared.arrays.stages, prepared.subjects, strict=True)):
            acts = (arms(prepared, t)[subjects] >= 0) & stage.allowed.any(axis=1)
            weights = prepared.weights[subjects, t] * acts
            stages.append(StageRows(stage, learnt[t], subjects, weights, prepared.recorded_design(t)))
        return cls(prepared, stages)
