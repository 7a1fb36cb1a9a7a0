"""The backward passes of a lasso whose contrasts are modelled apart.

Stages borrow from each other, yet a stage's response needs the later stages' fits. So a pilot pass first fits each
stage alone. The guard then drops any unrelated source, and the pilot pass is repeated without it. Joint fits over the
stages learn the priors. The final pass fits each stage's contrasts to its final response, and gives the lasso what they
leave of it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Bools
from ..base import Method, Passes, Sample, StageFit
from .columns import shape_of, split_columns
from .final import Final
from .fixed_penalties import FixedPenalties
from .guard import Verdict, judge_sources
from .pooling import JointFit
from .prior import Absent
from .propensities import find_propensities
from .settings import Settings
from .stage import FUTURE, REWARD, UNEXPLAINED, Stage

# By part of the response. An action is studied because it is thought to have an effect that varies, and the user's
# formulas are trusted to omit nothing until the data say otherwise.
ABSENT = {
    REWARD: Absent(main_effects=0.0, modifiers=0.0, source_differences=0.7, stage_differences=0.6),
    FUTURE: Absent(main_effects=0.2, modifiers=0.7, source_differences=0.9, stage_differences=0.8),
    UNEXPLAINED: Absent(main_effects=0.9, modifiers=0.9, source_differences=0.9, stage_differences=0.9),
}
# Stages share no terms if a part's standard deviations differ by more than this factor, as a final outcome's and a
# running cost's do. One grid of sizes could not serve both.
OTHER_SCALE = 5.0


@dataclass(frozen=True)
class ContrastModel(Settings):
    def final_methods(self, methods: Sequence[Method], passes: Passes) -> list[Method]:
        methods, members = list(methods), {}
        for t, sample in passes.samples(self).items():
            if isinstance(method := methods[t], FixedPenalties):
                method.check_fits(sample)
            if not _has_contrasts(sample):
                continue
            if not isinstance(method, FixedPenalties) and (why := _obstacle(sample)):
                methods[t] = _OneLasso(method, why)
            else:
                members[t] = sample
        if not members:
            return methods

        passes.leave_out({t: _without_choice(sample) for t, sample in members.items()})
        stages = compared = self._pilot_pass(methods, passes, members, {})
        unrelated, share_contrasts = self._guard(stages, next(iter(members.values())).n_tasks)
        if unrelated.any():
            # A stage that the target has not reached has nothing but the sources.
            passes.leave_out({t: unrelated for t in stages if members[t].counts[0]})
            stages = self._pilot_pass(methods, passes, members, compared)

        for part, group in self._groups(stages, ABSENT):
            # Where a stage has no reward, the action must act through the next stage's value.
            acts_through = REWARD if part == FUTURE and any(REWARD not in s.pilots for s in group) else part
            is_apart = acts_through == REWARD and not share_contrasts
            joint = JointFit([stage.pilots[part] for stage in group], ABSENT[acts_through], is_apart)
            for number, stage in enumerate(group):
                stage.joint[part] = joint, number
        for t, stage in stages.items():
            methods[t] = Final(methods[t], self, stage, compared[t].equations)
        return methods

    def _pilot_pass(
        self,
        methods: Sequence[Method],
        passes: Passes,
        members: Collection[int],
        earlier: Mapping[int, Stage],
    ) -> dict[int, Stage]:
        """An `earlier` pass lends its standardised columns, where the sources had no part in them."""
        samples, stages = passes.samples(self), {}
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for t in members:
            alike[shape_of(samples[t].structure, samples[t].design)].append(t)
        for numbers in alike.values():
            own = [samples[t] for t in numbers]
            can_reuse = all(t in earlier and earlier[t].columns.are_valid_for(samples[t]) for t in numbers)
            columns = [earlier[t].columns for t in numbers] if can_reuse else split_columns(own)
            if columns[0].keys:
                propensities = find_propensities(own, columns, self.orthogonal)
                for i, t in enumerate(numbers):
                    stages[t] = Stage(own[i], columns[i], propensities[i], self)
        if stages:
            passes.run(
                [_Pilot(method, stages[t]) if t in stages else method for t, method in enumerate(methods)]
            )
        return dict(sorted(stages.items()))

    def _guard(self, stages: Mapping[int, Stage], n_tasks: int) -> Verdict:
        if not self.guard or not any(k for stage in stages.values() for k in stage.equations.rows):
            return Verdict(np.zeros(n_tasks, bool), True)
        groups = [[s.pilots[part] for s in group] for part, group in self._groups(stages, (REWARD, FUTURE))]
        pilots = [next(iter(stage.pilots.values())) for stage in stages.values()]
        rewards = [stage.pilots[REWARD] for stage in stages.values() if REWARD in stage.pilots]
        return judge_sources(groups, pilots, rewards, n_tasks)

    def _groups(
        self, stages: Mapping[int, Stage], parts: Collection[str]
    ) -> Iterator[tuple[str, list[Stage]]]:
        """Each part of the response, with each set of stages that may share its terms."""
        for part in parts:
            having = [stage for stage in stages.values() if part in stage.pilots]
            units = np.array([stage.pilots[part].posterior.unit for stage in having])
            ordered = np.sort(units)
            steps = ordered[1:][ordered[1:] > OTHER_SCALE * ordered[:-1]]
            group = (
                np.searchsorted(steps, units, side="right") if self.share_stages else np.arange(len(units))
            )
            for number in np.unique(group):
                yield part, [having[i] for i in np.flatnonzero(group == number)]


def _has_contrasts(sample: Sample) -> bool:
    return sample.design.n_actions > 1 and any(block.uses_action for block in sample.structure.blocks)


def _actions_taken(sample: Sample) -> Bools:
    """Tasks by actions."""
    taken, used = np.zeros((sample.n_tasks, sample.design.n_actions), bool), sample.weights > 0
    taken[sample.task[used], sample.design.action[used]] = True
    return taken


def _obstacle(sample: Sample) -> str | None:
    """What keeps a stage's contrasts from being modelled apart."""
    if sample.structure.constant is None:
        return "the formula has no intercept"
    taken = _actions_taken(sample)
    if taken.sum(axis=1).max() == 1 and taken.any(axis=0).sum() > 1:
        return "each task took one action, whose effect cannot be told from the tasks' differences"
    return None


def _without_choice(sample: Sample) -> Bools:
    """By task, the sources in which everyone took one action, if some other task can tell the actions apart."""
    has_choice = _actions_taken(sample).sum(axis=1) > 1
    return ~has_choice & has_choice.any() & (np.arange(sample.n_tasks) > 0) & (sample.counts > 0)


@dataclass(repr=False, eq=False)
class _Pilot(Method):
    lasso: Method
    stage: Stage

    def __post_init__(self) -> None:
        self.uses_sources, self.retarget = self.lasso.uses_sources, self.lasso.retarget

    def fit(self, sample: Sample) -> StageFit:
        return self.stage.pilot(sample)


@dataclass(repr=False, eq=False)
class _OneLasso(Method):
    """One lasso on all the columns, with a warning of why."""

    lasso: Method
    reason: str

    def __post_init__(self) -> None:
        self.uses_sources, self.retarget = self.lasso.uses_sources, self.lasso.retarget

    def fit(self, sample: Sample) -> StageFit:
        fit = self.lasso.fit(sample)
        fit.details.warnings.append(
            f"{self.reason}. So one lasso fits all the terms, with no guard against confounding, and no support rule"
        )
        return fit
