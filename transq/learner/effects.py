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

from ..arrays import Floats, Ints
from ..methods import Sample
from ..methods.contrasts.columns import split_columns
from ..methods.contrasts.propensities import find_propensities
from ..methods.shrinkage import group_means
from ..solvers import Design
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
    def learn(cls, sample: Sample, learner: Any, fold: Ints, reference: int) -> StageFunctions:
        even, no_columns = np.ones(len(fold)), np.zeros(0, np.int64)
        outcome = Regression.of(sample.design.states, sample.y, sample.weights, even, fold, no_columns)
        baseline = outcome.fit(learner, sample.seed)
        residual = outcome.y - baseline.values if baseline else outcome.y
        levels = group_means(residual, sample.weights, sample.task, sample.n_tasks)
        regressions = _effect_regressions(sample, residual - levels[sample.task], fold, reference)
        found = {a: each.fit(learner, sample.seed) for a, each in regressions.items()}
        return cls(len(fold), baseline, regressions, {a: each for a, each in found.items() if each})

    @property
    def terms(self) -> LearntTerms:
        effects = {a: self.effects[a].function for a in sorted(self.effects)}
        return LearntTerms(self.baseline.function if self.baseline else None, effects)

    @property
    def values(self) -> Floats:
        """Rows by the terms' functions."""
        kept = [*([self.baseline] if self.baseline else []), *(self.effects[a] for a in sorted(self.effects))]
        return np.array([each.values for each in kept]).reshape(-1, self.n_rows).T


def _effect_regressions(
    sample: Sample, residual: Floats, fold: Ints, reference: int
) -> dict[int, Regression]:
    design = sample.design
    others = np.setdiff1d(design.action[sample.weights > 0], reference).tolist()
    has_reference = sample.weights[design.action == reference].any()
    if not (others and has_reference and any(block.uses_action for block in sample.structure.blocks)):
        return {}
    (found,) = find_propensities([sample], split_columns([sample], on_target=False), orthogonal=True)
    regressions = {}
    for a in others:
        both = found.by_action[:, [a, reference]]
        pi = np.clip(
            both[:, 0] / np.maximum(both.sum(axis=1), 1e-300), LEAST_PROPENSITY, 1 - LEAST_PROPENSITY
        )
        had_choice = np.isin(design.action, (a, reference)) & (both > 0).all(axis=1)
        centred = (design.action == a) - pi
        w, linear = found.weights * had_choice, _modifiers(design, a, reference)
        regressions[a] = Regression.of(design.states, residual / centred, w, centred**2, fold, linear)
    return regressions


def _modifiers(design: Design, a: int, reference: int) -> Ints:
    """The state columns with which the formula lets this effect vary."""
    q = design.states.shape[1]
    gap = design.maps[a * q : (a + 1) * q] - design.maps[reference * q : (reference + 1) * q]
    return np.unique(gap.nonzero()[0]).astype(np.int64)


def shared(stages: Sequence[StageFunctions], learner: Any, seed: int) -> list[StageFunctions]:
    """For stages with the same terms, each effect learnt from all their rows. A stage keeps its own if that is better.

    An action often works alike at every stage, and no single one has the rows to show how.
    """
    effects = [dict(stage.effects) for stage in stages]
    for a in sorted({a for stage in stages for a in stage.regressions}):
        parts = {t: stage.regressions[a] for t, stage in enumerate(stages) if a in stage.regressions}
        common = Regression.stacked(list(parts.values())).fit(learner, seed) if len(parts) > 1 else None
        if common is None:
            continue
        ends = np.cumsum([len(part.y) for part in parts.values()])
        for (t, part), values in zip(parts.items(), np.split(common.values, ends[:-1]), strict=True):
            if a not in effects[t] or part.error(values) < part.error(effects[t][a].values):
                effects[t][a] = CrossFit(common.function, values)
    return [replace(stage, effects=own) for stage, own in zip(stages, effects, strict=True)]
