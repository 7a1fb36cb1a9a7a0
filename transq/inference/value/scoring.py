"""The target subjects on whom policies are scored, as arrays of subjects by stages."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...errors import TransQError, count, few, show
from ...formula import Scope
from ...methods.logit import standardised
from ...methods.propensity import Choices, fit_propensities
from ...study import ByTask, Prepared
from ...study.by_stage import each_stage
from ...study.propensities import Decisions, completed, contradiction, is_contradicted
from .attrition import Attrition, stage_ratios
from .estimators import Followed
from .policies import AS_OBSERVED, at_choice
from .propensity import Propensity, looks_confounded, propensity


class _Made(NamedTuple):
    """A stage's complete decisions."""

    rows: Ints
    action: Ints
    propensity: Propensity


class Scored:
    def __init__(
        self, prepared: Prepared, given: Any, scope: Scope, needs_propensity: bool, suspect: Collection[int]
    ) -> None:
        """`suspect` are the stages at which the fit, from all its tasks' rows, found confounders."""
        self.prepared, self.given, self._scope, self._needs_propensity = (
            prepared,
            given,
            scope,
            needs_propensity,
        )
        found, labels = prepared.trajectories, prepared.trajectories.layout.stages
        weights = prepared.subject_weights.copy()
        ratios, self.reading = stage_ratios(prepared)
        # Where the weights are for censoring, one of 0 still tells of the propensities.
        self.is_target = (found.task == 0) & ((weights > 0) | (self.reading is not None))
        self.kept = self.is_target.copy()
        self._suspect = suspect
        self._confounded: list[Any] = []
        self._contradicted: list[Any] = []
        self.made: list[_Made] = []
        by_stage = [
            each.of(found.layout.tasks[0]) if isinstance(each, ByTask) else each
            for each in each_stage("propensity", given, labels)
        ]
        for t in range(len(labels)):
            self.made.append(self._decisions(t, by_stage[t], is_lost=(weights * ratios[:, t] == 0)))
            self._leave_out_incomplete(t, weights, ratios)
        is_seen = self.kept & (weights * ratios.prod(axis=1) > 0)
        if is_seen.sum() < 2:
            raise TransQError("Fewer than two target subjects have complete trajectories to evaluate on.")
        self.is_seen = is_seen[self.kept]  # to the end
        self.is_present = found.positions[self.kept] >= 0
        since_entry = np.maximum(np.cumsum(self.is_present, axis=1) - 1, 0)
        self.discount = prepared.arrays.gamma**since_entry
        rewards = prepared.by_subject([stage.reward for stage in prepared.arrays.stages], 0.0)
        self.rewards = np.nan_to_num(rewards[self.kept]) * self.discount
        self.weights = weights[self.kept] / weights[self.kept].sum()
        self.attrition = Attrition.of(prepared, np.nan_to_num(ratios[self.kept]), self.weights, self.kept)
        self.ess = 1 / float(self.weights @ self.weights)
        self.scores = [self._by_subject(t, made.propensity.scores) for t, made in enumerate(self.made)]

    def _leave_out_incomplete(self, t: int, weights: Floats, ratios: Floats) -> None:
        """Update `kept`, and in place the subjects' weights and ratios.

        Subjects who reach a stage have more occasions for a missing value, so the rest stand in for them: those who
        made a decision for each other, and those who made none for each other.
        """
        prepared, made = self.prepared, self.made[t]
        subjects, rows = prepared.subjects[t], prepared.rows(t)
        complete = prepared.arrays.stages[t].passive.copy()
        complete[made.rows] = np.isfinite(made.propensity.taken)
        here = (self.kept & (weights * ratios[:, :t].prod(axis=1) > 0))[subjects]
        if t and self.reading and (here & ~complete & (ratios[subjects, t] == 0)).any():
            # A blank row of weight 0 has no Q-value, so the loss is dated to the stage before.
            ratios[subjects, t - 1] *= ratios[subjects, t] / (ratios[subjects[here], t].mean() or 1)
            here &= ratios[subjects, t] > 0
            ratios[subjects, t] = 1
        complete &= here & ~np.isnan(ratios[subjects, t])
        if here.any() and not (complete & (ratios[subjects, t] > 0)).any():
            label = prepared.trajectories.layout.stages[t]
            raise TransQError(f"No target subject has a complete row at stage {show(label)}.")
        undecided = prepared.codings[t].model.lacks_action(rows)
        for group in (undecided, ~undecided) if (undecided & complete).any() else (here,):
            if (group & complete).any():
                stand_ins, total = subjects[group & complete], weights[subjects[group & here]].sum()
                if prepared.with_gaps:
                    weights[stand_ins] /= self._probability_complete(
                        t, group & here, complete, weights[subjects]
                    )
                weights[stand_ins] *= total / weights[stand_ins].sum()
        self.kept[subjects[here & ~complete]] = False

    def _probability_complete(self, t: int, among: Bools, complete: Bools, weights: Floats) -> Floats:
        """For the complete rows among some: a logit on the imputed covariates, since gaps may depend on those."""
        is_complete = complete[among]
        if is_complete.all():
            return np.ones(len(is_complete))
        x = standardised(self.prepared.arrays.stages[t].design.states[among])
        both, one_task = np.ones((len(x), 2), bool), np.zeros(len(x), np.int64)
        (found,) = fit_propensities(
            [Choices(x, is_complete.astype(np.int64), both, weights[among], one_task)], "tested"
        )
        return found.propensities[is_complete, 1]

    def _decisions(self, t: int, given: Any, is_lost: Bools) -> _Made:
        prepared = self.prepared
        stage, coding = prepared.arrays.stages[t], prepared.codings[t]
        action = (
            coding.encoder.actions.find(prepared.rows(t)) if coding.encoder else np.full(len(stage.task), -1)
        )
        usable = (
            (action >= 0)
            & stage.allowed.any(axis=1)
            & (np.isfinite(stage.reward) | is_lost[prepared.subjects[t]])
        )
        if t in prepared.fillings and not self._needs_propensity:  # the regressions alone then adjust
            usable &= ~prepared.fillings[t].is_unadjusted
        rows = np.flatnonzero(self.kept[prepared.subjects[t]] & usable)
        if not rows.size or not self._needs_propensity:
            return _Made(rows, action[rows], Propensity(np.ones(len(rows)), None, np.zeros((len(rows), 0))))
        decisions = Decisions(prepared, t, rows)
        fitted = propensity(given, decisions, self._scope)
        if fitted.given is not None and is_contradicted(
            completed(fitted.given, decisions),
            decisions,
            stage.design.states[rows],
            np.ones(len(rows)),
            0 * rows,
        ):
            self._contradicted.append(prepared.trajectories.layout.stages[t])
        if given is None and (
            t in self._suspect or looks_confounded(stage.design.states[rows], decisions, fitted)
        ):
            self._confounded.append(prepared.trajectories.layout.stages[t])
        return _Made(rows, action[rows], fitted)

    @property
    def messages(self) -> list[str]:
        lost, messages = int(self.is_target.sum() - self.kept.sum()), []
        if lost:
            how = "at random, given the covariates" if self.prepared.with_gaps else "completely at random"
            messages.append(
                f"{count(lost, 'target subject')} with a missing value or an unseen action left out of the "
                f"evaluation. The others at that stage are weighted up, as if it were missing {how}."
            )
        if self._contradicted:
            messages.append(contradiction(self._contradicted))
        if self._confounded:
            messages.append(
                f"The covariates predict the action at stage {few(self._confounded)}, in the target or a source, so "
                "it was not simply randomised and the values may be biased. Give propensity= a formula, such as "
                "'~ x + lag(a)', or the known propensities if the target itself was randomised."
            )
        return messages

    def _by_subject(self, t: int, values: Any, fill: Any = 0) -> Any:
        """Values of a stage's decisions, laid out over the kept subjects."""
        out = np.full((len(self.kept), *values.shape[1:]), fill, dtype=values.dtype)
        out[self.prepared.subjects[t][self.made[t].rows]] = values
        return out[self.kept]

    def follow(self, chosen: Sequence[Ints], q: Sequence[Floats]) -> Followed:
        """How the subjects bear on a policy that makes these choices."""
        ratios, makes, values = [], [], []
        for t, made in enumerate(self.made):
            chooses = chosen[t] != AS_OBSERVED
            ratio = np.where(chooses, (chosen[t] == made.action) / made.propensity.taken, 1.0)
            ratios.append(self._by_subject(t, ratio, 1))
            makes.append(self._by_subject(t, chooses))
            values.append(self._by_subject(t, at_choice(q[t], chosen[t], otherwise=0.0)))
        return Followed(
            np.nan_to_num(np.column_stack(ratios)) * self.attrition.ratios,
            np.column_stack(makes),
            np.column_stack(values) * self.discount,
        )

    def share_below(self, chosen: Sequence[Ints], probability: float) -> float:
        """The share of a stage's choices, at the worst stage, that were made less often than this."""
        shares = [
            np.mean(made.propensity.at_most(choices, made.action)[choices != AS_OBSERVED] < probability)
            for choices, made in zip(chosen, self.made, strict=True)
            if (choices != AS_OBSERVED).any()
        ]
        return float(max(shares, default=0.0))
