"""The contrasts of all stages, through the backward passes that estimate them.

A stage's response comes in up to three parts, each with contrasts of its own: the reward, the next stage's value, and
what the later stages' fits left unexplained. An action often moves only one of them, and each has its own noise. The
last is what dWOLS's response adds to Q-learning's. It has contrasts only if the later formulas omit an effect.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, is_constant
from ..base import Sample
from ..logit import chances_of
from ..support import RARE, Support
from .assignment import find_chances
from .columns import shape_of, split_columns
from .evidence import Evidence
from .hierarchy import Doubt, Hierarchy, Terms
from .overlap import agreement
from .settings import Settings
from .sources import near_sources
from .stage import Explained, StageRows
from .steadying import Steadier
from .weighing import Weighing

REWARD, FUTURE, UNEXPLAINED = "reward", "future", "unexplained"
# An action is studied because it is thought to have an effect, and mostly because that is thought to vary. The
# user's formulas are trusted to omit nothing until the data say otherwise.
DOUBT = {
    REWARD: Doubt(main=0.0, modifiers=0.1, by_stage=0.4, by_source=0.4, by_both=0.6),
    FUTURE: Doubt(main=0.3, modifiers=0.5, by_stage=0.5, by_source=0.5, by_both=0.7),
    UNEXPLAINED: Doubt(main=0.9, modifiers=0.9, by_stage=0.9, by_source=0.9, by_both=0.9),
}
# The prior chance that one term modifies nothing, where the action must act through this part of the response. That
# hundreds all fail to is then implausible, so many effects that are each too small to detect still count.
NOT_A_MODIFIER = 0.95
# Baselines and contrasts are fitted in turn until the contrasts move by less than this many standard errors.
# One or two steps do, unless the effects dwarf the noise.
SETTLED_STEP, MOST_STEPS = 0.5, 10
# The response is split only if it rises by at least this much with the next stage's value. If it rises less, the
# two parts' noise cancels, as when a reward is a change in score and the next value falls with that score.
LEAST_SLOPE = 0.8
# Stages share no contrasts if a part's variances differ by more than this factor, as a final outcome's and a running
# cost's do. The precise stages would otherwise hold the other's effects to their own small size.
OTHER_SCALE = 25.0


@dataclass(frozen=True)
class Estimate:
    """One stage's contrasts."""

    contrasts: dict[str, Floats]  # by part: groups by columns, the target first
    parts: dict[str, Explained]
    support: Support | None

    @property
    def total(self) -> Floats:
        return np.sum(list(self.contrasts.values()), axis=0)

    @property
    def in_response(self) -> Floats:
        """Without the part that the response lacks."""
        return np.sum([coef for name, coef in self.contrasts.items() if name != UNEXPLAINED], axis=0)

    @property
    def residual(self) -> Floats:
        """What each row's own task's fit leaves of its observed return."""
        residual = np.sum([part.residual for part in self.parts.values()], axis=0)
        # No Q-value holds that part's baseline, so it is still unexplained.
        return residual + self.parts[UNEXPLAINED].baseline.fitted if UNEXPLAINED in self.parts else residual


class Model:
    """Call `survey` for every stage and then `learn`, as often as wanted; and then `estimate` for every stage."""

    def __init__(
        self, samples: Mapping[int, Sample], hidden: Mapping[int, sparse.csc_array], settings: Settings
    ) -> None:
        self.settings, self.samples = settings, samples
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for t, sample in samples.items():
            alike[shape_of(sample.structure, sample.design)].append(t)
        self.stages: dict[int, StageRows] = {}
        for stages in alike.values():
            own = [samples[t] for t in stages]
            columns = split_columns(own, [hidden[t] for t in stages])
            if columns[0].keys:
                chances = find_chances(own, columns, settings.orthogonal)
                self.stages |= zip(stages, map(StageRows, own, columns, chances), strict=True)
        self.group: Ints = np.zeros(next(iter(samples.values())).n_tasks, np.int64)  # by task
        self.weighings: dict[int, Weighing] = {}
        self.steadiers: dict[int, dict[str, Steadier]] = {}  # by stage and part
        self.hierarchies: dict[str, Hierarchy] = {}
        self.screened: dict[
            int, Floats | None
        ] = {}  # by stage, the pool that the guard chose at the first survey
        self._carries: dict[int, bool] = {}
        self._splits = settings.split_response
        self._seen: dict[int, tuple[Sample, dict[str, Explained]]] = {}

    def survey(self, t: int, sample: Sample) -> Estimate:
        """Note what a stage's rows say, for `learn`, and return its current contrasts. At first those are 0."""
        parts = self._explain(t, sample)
        self._seen[t] = sample, parts
        return Estimate({name: part.contrasts for name, part in parts.items()}, parts, self._support(t))

    def learn(self) -> None:
        """Learn the variances from the last survey of every stage."""
        if not self.hierarchies:
            self._set_up()
        for name, hierarchy in self.hierarchies.items():
            seen = {t: self._seen[t] for t in hierarchy.terms}
            hierarchy.learn(
                {t: self.weighings[t].evidence(parts[name], _variance(s)) for t, (s, parts) in seen.items()}
            )
        self._seen = {}

    def estimate(self, t: int, sample: Sample) -> Estimate:
        """A stage's contrasts from its final response."""
        parts, contrasts = {}, {}
        for name, y in self._parts(t, sample).items():
            parts[name], contrasts[name] = self._settled(t, name, y, _variance(sample))
        return Estimate(contrasts, parts, self._support(t))

    def _settled(self, t: int, name: str, y: Floats, variance: float) -> tuple[Explained, Floats]:
        """One part's baselines and contrasts, fitted in turn."""
        hierarchy, steadier = self.hierarchies[name], self.steadiers[t][name]
        steps = [steadier.explain(y, hierarchy.contrasts(t))]
        # Until now the contrasts may have been off because the response changed. That only calls for a last check.
        is_suspect, steadier.has_overshot = steadier.has_overshot, False
        for _ in range(MOST_STEPS):
            part = steps[-1]
            evidence = self.weighings[t].evidence(part, variance)
            hierarchy.update(t, evidence)
            contrasts = hierarchy.contrasts(t)
            is_settled = _is_settled(part.contrasts, contrasts, evidence)
            if is_suspect or not is_settled:
                steps.append(steadier.explain(y, contrasts))
            if is_settled:
                break
        closest = steadier.closest(steps)
        return (closest, closest.contrasts) if closest else (part, contrasts)

    def _parts(self, t: int, sample: Sample) -> dict[str, Floats]:
        parts = {REWARD: sample.y}
        if sample.future is not None and self._splits:
            reward = self.samples[t].y
            has_reward = not is_constant(reward[sample.weights > 0])
            parts = {REWARD: reward, FUTURE: sample.future} if has_reward else {FUTURE: sample.y}
        # A later stage with another team may hand back residuals in one pass and not in the next. The first decides.
        carries = sample.unexplained is not None and self.settings.carry_residuals
        if self._carries.setdefault(t, carries):
            parts[UNEXPLAINED] = np.zeros(len(sample.y)) if sample.unexplained is None else sample.unexplained
        return parts

    def _explain(self, t: int, sample: Sample) -> dict[str, Explained]:
        stage, parts = self.stages[t], self._parts(t, sample)
        if not self.hierarchies:
            return stage.pilot(parts)
        return {
            name: self.steadiers[t][name].explain(y, self.hierarchies[name].contrasts(t))
            for name, y in parts.items()
        }

    def _set_up(self) -> None:
        """Settle, from the first survey, the parts of the response, the rows' weights and the groups of tasks."""
        if self._noise_cancels():
            self._splits = False
            self._seen = {t: (sample, self._explain(t, sample)) for t, (sample, _) in self._seen.items()}
        pilots = {t: parts[REWARD if REWARD in parts else FUTURE] for t, (_, parts) in self._seen.items()}
        self.weighings = {t: Weighing(self.stages[t], pilot) for t, pilot in pilots.items()}
        self.group = self._groups()
        for stage in self.stages.values():
            stage.form_groups(self.group)
        for t, (sample, parts) in self._seen.items():
            self.steadiers[t] = {
                name: Steadier(self.stages[t], part, _variance(sample)) for name, part in parts.items()
            }
        weight = agreement([each for t, pilot in pilots.items() for each in self.weighings[t].compare(pilot)])
        for weighing in self.weighings.values():
            weighing.mix(weight)
        for name, doubt in DOUBT.items():
            if terms := {t: self._terms(t, name, kin) for t, kin in self._kin(name).items()}:
                if name == REWARD or (name == FUTURE and any(REWARD not in self._seen[t][1] for t in terms)):
                    none = NOT_A_MODIFIER ** max(len(stage.keys) for stage in terms.values())
                    doubt = replace(doubt, main=0.0, modifiers=min(DOUBT[REWARD].modifiers, none))
                self.hierarchies[name] = Hierarchy(terms, int(self.group.max()) + 1, doubt)

    def _noise_cancels(self) -> bool:
        """Whether the slope of the response's residual on the future value's is below LEAST_SLOPE."""
        products = squares = 0.0
        for sample, parts in self._seen.values():
            if FUTURE in parts and REWARD in parts:
                weighted = sample.weights * parts[FUTURE].residual
                products += float(weighted @ (parts[REWARD].residual + parts[FUTURE].residual))
                squares += float(weighted @ parts[FUTURE].residual)
        return products < LEAST_SLOPE * squares

    def _groups(self) -> Ints:
        """The target, the sources near it and the rest, as far as each has rows. Without a target all are one."""
        present = {k for stage in self.stages.values() for k in stage.rows}
        group = np.zeros(len(self.group), np.int64)
        if 0 not in present or len(present) == 1:
            return group
        group[1:] = 1
        if len(present) > 2 and self.settings.guard:
            tables = [
                self.weighings[t].by_task(part, len(group), _variance(sample))
                for t, (sample, parts) in self._seen.items()
                for name, part in parts.items()
                if name != UNEXPLAINED
            ]
            is_near = near_sources(*np.concatenate(tables, axis=2))
            if is_near[list(present - {0})].any():
                group[~is_near] = 2
        return group

    def _kin(self, part: str) -> dict[int, int]:
        """A number for each stage that has this part, which is equal for those that may share its contrasts."""
        stages = sorted(t for t in self._seen if part in self._seen[t][1])
        if not self.settings.share_stages:
            return {t: t for t in stages}
        variances = []
        for sample, parts in map(self._seen.__getitem__, stages):
            y = (parts[part].baseline.fitted + parts[part].residual)[sample.weights > 0]
            variances.append(max(y.var(), 1e-12 * _variance(sample)))
        ordered = np.sort(variances)
        steps = ordered[1:][ordered[1:] > OTHER_SCALE * ordered[:-1]]
        return dict(zip(stages, np.searchsorted(steps, variances, side="right").tolist(), strict=True))

    def _terms(self, t: int, part: str, kin: int) -> Terms:
        columns = self.stages[t].columns
        keys: list[Hashable] = [(kin, key) for key in columns.keys]
        free = self.samples[t].structure.with_margins(
            self.settings.unpenalized if part != UNEXPLAINED else ()
        )
        is_in_baseline = self._seen[t][1][part].baseline.predictors[: columns.covariates.n_columns]
        return Terms(
            keys, columns.is_main, columns.modifiers @ is_in_baseline > 0, np.isin(columns.block, list(free))
        )

    def _support(self, t: int) -> Support | None:
        """None if no action can be rare."""
        columns, logits, choice = self.stages[t].columns, self.stages[t].chances.logits, self.settings.support
        if not choice or not self.hierarchies:
            return None
        threshold = None if choice is True else float(choice)
        if not logits[:, 1:].any() and chances_of(logits[:, 0]).min() >= (threshold or RARE):
            return None
        variances = np.sum(
            [each.variances(t) for each in self.hierarchies.values() if t in each.terms], axis=0
        )
        known = np.flatnonzero(variances)
        errors = sparse.csc_array(columns.to_design[:, known] * np.sqrt(variances[known]))
        return Support(threshold, [columns.covariates.maps @ each for each in logits], errors)


def _is_settled(before: Floats, after: Floats, evidence: Evidence) -> bool:
    groups = zip(after - before, evidence.information, evidence.precision, strict=True)
    moved = sum(precision * change @ information.dot(change) for change, information, precision in groups)
    return bool(moved <= SETTLED_STEP**2 * max(int(np.count_nonzero(after[0])), 1))


def _variance(sample: Sample) -> float:
    """Of the response; 1 if it is constant, when nothing depends on it."""
    y = sample.y[sample.weights > 0]
    return max(float(y.var()), 1e-20 * float(y[0]) ** 2) or 1.0
