"""A stage's baseline and effects, by the R-learner of Nie and Wager (2021).

The baseline m(s) is the regression of the response on the state. The effect g of an action against the reference
minimises, over the rows that took one of the two,

    sum (y - m(s) - (D - pi(s)) g(s))^2,

where D is 1 for that action and pi is its propensity among the two. That is the regression of `(y - m) / (D - pi)` on
the state, with the weights `(D - pi)^2`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..methods import Sample
from ..methods.contrasts.columns import split_columns
from ..methods.contrasts.propensities import find_propensities
from ..methods.shrinkage import group_means
from .calibration import Calibration
from .regressions import CrossFit, Regression
from .terms import LearntTerms

LEAST_PROPENSITY = 0.02  # so that no row's residual is magnified over 50 times


@dataclass(frozen=True)
class StageFunctions:
    """What the learner found at one stage."""

    n_rows: int
    baseline: CrossFit | None
    regressions: dict[int, Regression]  # by action, of its effect
    effects: dict[int, CrossFit]  # those of them that were kept

    @classmethod
    def learn(cls, sample: Sample, learner: Any, fold: Ints, references: Ints) -> StageFunctions:
        """`references` has, by action, the one that it is compared with."""
        even, no_columns = np.ones(len(fold)), np.zeros(0, np.int64)
        outcome = Regression(
            sample.design.states, sample.y, sample.weights, even, sample.task, fold, no_columns
        )
        outcome = outcome.centred()
        baseline = outcome.fit(learner, sample.seed)
        residual = outcome.y - baseline.values if baseline else outcome.y
        levels = group_means(residual, sample.weights, sample.task, sample.n_tasks)
        regressions = _effect_regressions(sample, residual - levels[sample.task], fold, references)
        found = {a: each.fit(learner, sample.seed) for a, each in regressions.items()}
        return cls(len(fold), baseline, regressions, {a: each for a, each in found.items() if each})

    @property
    def terms(self) -> LearntTerms:
        effects = {a: self.effects[a].function for a in sorted(self.effects)}
        return LearntTerms(self.baseline.function if self.baseline else None, effects, self.calibration)

    @property
    def calibration(self) -> Calibration:
        return Calibration.total(
            self.regressions[a].calibration(each.values) for a, each in self.effects.items()
        )

    @property
    def values(self) -> Floats:
        """Rows by the terms' functions."""
        kept = [*([self.baseline] if self.baseline else []), *(self.effects[a] for a in sorted(self.effects))]
        return np.array([each.values for each in kept]).reshape(-1, self.n_rows).T


def references_of(allowed: Bools, counts: Floats) -> Ints:
    """By action, the one that it is compared with. `allowed` is rows by actions, and `counts` how often each is taken.

    The first of two actions is the reference. Among more, the commonest is; and so is the commonest of any that are
    never open beside it, as are the options for non-responders.
    """
    together, references = allowed.T.astype(float) @ allowed, np.arange(len(counts))
    chosen: list[int] = []
    for a in range(2) if len(counts) == 2 else np.argsort(-counts, kind="stable").tolist():
        if chosen and together[a, chosen].any():
            references[a] = chosen[np.argmax(together[a, chosen])]
        else:
            chosen.append(a)
    return references


def _effect_regressions(
    sample: Sample, residual: Floats, fold: Ints, references: Ints
) -> dict[int, Regression]:
    design, taken = sample.design, np.unique(sample.design.action[sample.weights > 0]).tolist()
    pairs = [(a, int(references[a])) for a in taken if references[a] != a and references[a] in taken]
    if not (pairs and any(block.uses_action for block in sample.structure.blocks)):
        return {}
    (found,) = find_propensities([sample], split_columns([sample], on_target=False), orthogonal=True)
    regressions = {}
    for a, reference in pairs:
        both = found.by_action[:, [a, reference]]
        pi = np.clip(
            both[:, 0] / np.maximum(both.sum(axis=1), 1e-300), LEAST_PROPENSITY, 1 - LEAST_PROPENSITY
        )
        had_choice = np.isin(design.action, (a, reference)) & (both > 0).all(axis=1)
        centred = (design.action == a) - pi
        w, linear = found.weights * had_choice * centred**2, design.modifiers(a, reference)
        regression = Regression(design.states, residual / centred, w, centred**2, sample.task, fold, linear)
        regressions[a] = regression.centred()
    return regressions


def shared(stages: Sequence[StageFunctions], learner: Any, seed: int) -> list[StageFunctions]:
    """For stages with the same terms, each effect learnt from all their rows. A stage keeps its own if that is better.

    An action often works alike at every stage, and no single one has the rows to show how.
    """
    effects = [dict(stage.effects) for stage in stages]
    for a, parts in _by_action(stages).items():
        common = Regression.stacked(list(parts.values())).fit(learner, seed) if len(parts) > 1 else None
        if common is None:
            continue
        ends = np.cumsum([len(part.y) for part in parts.values()])
        for (t, part), values in zip(parts.items(), np.split(common.values, ends[:-1]), strict=True):
            if a not in effects[t] or part.error(values) < part.error(effects[t][a].values):
                effects[t][a] = CrossFit(common.function, values)
    return [replace(stage, effects=own) for stage, own in zip(stages, effects, strict=True)]


def source_calibration(
    stages: Sequence[StageFunctions], sources: Sequence[int], learner: Any, seed: int
) -> Calibration:
    """For stages with the same terms, that of the effects which these sources teach without the target."""
    found = []
    for parts in _by_action(stages).values():
        if own := Regression.stacked([part.of_tasks(sources) for part in parts.values()]).fit(learner, seed):
            found.append(Regression.stacked(list(parts.values())).calibration(own.values))
    return Calibration.total(found)


def _by_action(stages: Sequence[StageFunctions]) -> dict[int, dict[int, Regression]]:
    """The effects' regressions, by action and then by stage."""
    found: dict[int, dict[int, Regression]] = {}
    for t, stage in enumerate(stages):
        for a, regression in stage.regressions.items():
            found.setdefault(a, {})[t] = regression
    return found
