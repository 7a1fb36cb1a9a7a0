"""The backward pass of the debiased estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, is_constant
from ...errors import few, show
from ...induction import Learnt, StudyArrays, future, induce, subset
from ...methods.overlap import Overlap
from ...results.policy import best_action
from ...results.training import Training
from ...solvers import Design
from ...study.follow_up import FollowUp
from .confounding import regret_stages, target_overlap
from .debias import project
from .projection import Debiased, Projection

# A contrast within this many standard errors of 0 (p > 0.001) counts as a tie. Missing a tie loses coverage,
# whereas a false one only widens the intervals a little.
TIE_THRESHOLD = 3.29
TIE_ROWS = 500  # on which the share of ties is estimated, to within about 0.02


class Censoring(NamedTuple):
    follow_up: FollowUp
    unit: Ints  # of each target subject
    subjects: list[Ints]  # by stage, of the target's rows

    def change(self, deviations: Floats) -> list[Floats]:
        """By stage, the relative change in the rows' censoring weights."""
        change = self.follow_up.change(deviations[self.unit])
        return [change[subjects, t] for t, subjects in enumerate(self.subjects)]


@dataclass(frozen=True)
class DebiasedPass:
    """It runs on the target's rows alone."""

    arrays: StudyArrays
    projections: list[Projection | None]
    units: list[Ints]  # by stage, the unit of each projected row
    overlaps: list[Overlap | None]
    hands_back_regret: list[bool]
    censoring: Censoring | None
    residuals: Sequence[Floats] = ()

    def run(self, deviations: Floats | None = None) -> list[Learnt]:
        """A resample enters through its units' weights less 1, which multiply their residuals.

        That is the resample's effect to first order, so a resample that is small or loses a level stays
        well defined. The maximum over actions is not linearised. Overlap weights change with the resample too, since
        their propensities are fitted; that takes out the part of the noise that they balance. So do censoring
        weights.
        """
        methods = [Debiased(projection) for projection in self.projections]
        stages = list(self.arrays.stages)
        if deviations is not None:
            censoring = self.censoring.change(deviations) if self.censoring else None
            for t, (unit, overlap, projection) in enumerate(
                zip(self.units, self.overlaps, self.projections, strict=True)
            ):
                change = deviations[unit]
                follow_up = stages[t].follow_up
                if censoring and projection and follow_up is not None:
                    change = change + censoring[t][projection.rows]
                    stages[t] = replace(stages[t], follow_up=follow_up * (1 + censoring[t]))
                if overlap and len(unit):
                    change = change + overlap.change(change)
                methods[t].noise = change * self.residuals[t]
        return induce(replace(self.arrays, stages=stages), methods, value=self._value, exact=False)

    def _value(self, t: int, learnt: Learnt) -> Floats:
        """Each row's value: `max_a Q(s, a)`, or else observed plus regret, `y + max_a Q(s, a) - Q(s, A)`.

        In the second form the terms without the action cancel, so neither their shrinkage nor their faults pass on.
        """
        projection = self.projections[t]
        if projection is not None and (self.hands_back_regret[t] or not projection.is_exact):
            return learnt.regret_value
        return learnt.best_value

    def coefficients(self, deviations: Floats | None = None) -> Floats:
        return _debiased(self.run(deviations))

    def refilled(self, designs: Mapping[int, Design], fitted: Sequence[Learnt]) -> Floats:
        """The estimate, to first order, if the target's rows had been imputed as in these stages' designs.

        Filling X* in place of X moves each residual by `(X - X*) theta`.
        """
        methods = [Debiased(projection) for projection in self.projections]
        for t, design in designs.items():
            if (projection := self.projections[t]) and (coef := fitted[t].fit.coef) is not None:
                change = self.arrays.stages[t].design.dot(coef) - design.dot(coef)
                methods[t].noise = projection.root_weights * change[projection.rows]
        return _debiased(induce(self.arrays, methods, value=self._value, exact=False))

    def tied_share(self, t: int, learnt: Learnt) -> float:
        """The share of rows whose best action cannot be told from the next best."""
        projection, coef = self.projections[t], learnt.fit.coef
        rows = np.flatnonzero(np.isfinite(learnt.q).sum(axis=1) > 1)
        if projection is None or coef is None or not rows.size:
            return 0.0
        some = rows[:: len(rows) // TIE_ROWS + 1]
        design = self.arrays.stages[t].design.take(some)
        order = np.argsort(-learnt.fit.sign * learnt.q[some], axis=1)
        contrast = design.under(order[:, 0]).dense() - design.under(order[:, 1]).dense()
        error = np.linalg.norm(contrast[:, projection.core] @ projection.core_map * self.residuals[t], axis=1)
        return (
            float(np.mean(np.abs(contrast @ coef) <= TIE_THRESHOLD * error + learnt.fit.resolution))
            * len(rows)
            / len(learnt.q)
        )


def _debiased(learnt: Sequence[Learnt]) -> Floats:
    return np.concatenate([each.fit.solutions.get("debiased", each.fit.coef) for each in learnt])


def debiased_pass(training: Training, unit_of: Ints) -> tuple[DebiasedPass, list[Learnt], list[str]]:
    """The pass, its outcome on the data, and the caveats to warn of. `unit_of` is by subject."""
    arrays, labels = training.prepared.arrays, training.prepared.trajectories.layout.stages
    rows = [np.flatnonzero(stage.task == 0) for stage in arrays.stages]
    overlaps = [target_overlap(s, m) for s, m in zip(training.learnt, training.methods, strict=True)]
    projections = [
        project(s, m.is_least_squares, o)
        for s, m, o in zip(training.learnt, training.methods, overlaps, strict=True)
    ]
    alone, caveats = replace(arrays, stages=subset(arrays.stages, rows), n_tasks=1), []
    for t in reversed(range(1, len(rows) if arrays.gamma else 0)):
        q = training.learnt[t].supported_q[rows[t]]
        unsupported = _unsupported(alone.stages[t].design, q, projections[t])
        actions = few(training.prepared.codings[t].labels[a] for a in np.flatnonzero(unsupported.any(axis=0)))
        opening = (
            f"At stage {show(labels[t])} the target's own rows cannot tell the effect of the action {actions}"
        )
        if unsupported[np.arange(len(q)), best_action(q, arrays.sign)].any():
            projections[:t] = [None] * t
            caveats = [f"{opening}, which the fit recommends, so earlier stages have no intervals."]
            break
        if actions:
            caveats.append(f"{opening}; earlier stages' intervals assume that it is never the best.")

    if without_events := _without_events(alone):
        projections[without_events[0] :] = [None] * len(without_events)
        caveats.append(
            f"From stage {show(labels[without_events[0]])} on, every target subject earns the same, as when there "
            "are no events. That shows no noise to resample, so there are no intervals or p-values there or earlier."
        )

    prepared, censoring = training.prepared, None
    subjects = [everyone[r] for everyone, r in zip(prepared.subjects, rows, strict=True)]
    units = [unit_of[own[p.rows] if p else own[:0]] for own, p in zip(subjects, projections, strict=True)]
    if prepared.follow_up is not None:
        censoring = Censoring(prepared.follow_up, unit_of[prepared.trajectories.task == 0], subjects)
    chain = DebiasedPass(alone, projections, units, overlaps, regret_stages(training, overlaps), censoring)
    learnt = chain.run()
    projections = [p if s.fit.is_fitted else None for p, s in zip(projections, learnt, strict=True)]
    residuals = [
        p.residuals(s.y, u) if p else np.zeros(len(u))
        for p, s, u in zip(projections, learnt, units, strict=True)
    ]
    return replace(chain, projections=projections, residuals=residuals), learnt, caveats


def _without_events(alone: StudyArrays) -> list[int]:
    """The last stages, as far back as all the target's subjects have one and the same return."""
    stages: list[int] = []
    returns: Floats = np.zeros(0)
    for t, stage in reversed(list(enumerate(alone.stages))):
        returns = stage.reward + alone.gamma * future(stage, returns)
        seen = returns[(stage.weights > 0) & np.isfinite(returns)]
        if seen.size and not is_constant(seen):
            break
        stages.insert(0, t)
    return stages if any(alone.stages[t].weights.any() for t in stages) else []


def _unsupported(design: Design, q: Floats, projection: Projection | None) -> Bools:
    """Rows by actions: the open ones whose Q-value the target's rows cannot compare with the action taken."""
    is_open = np.isfinite(q)
    if projection is None:
        return is_open
    known = np.tile(np.isin(np.arange(q.shape[1]), design.action[projection.rows]), (len(q), 1))
    if len(projection.null):
        taken = design.dense()
        known &= np.column_stack(
            [projection.estimable(design.under(a).dense() - taken) for a in range(q.shape[1])]
        )
    return is_open & ~known
