"""A stage's rule as a score for each action: its Q-value less that of the first, so from the contrasts alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import FEWEST_TO_TELL, Floats, Ints, thinned
from ..induction import Learnt
from ..solvers import Design
from .policy import Rule, best_action
from .record import Profile

# The most terms that a rule in words has, with two actions and with more. Beyond that nobody reads it.
_MOST_TERMS, _MOST_TERMS_EACH = 6, 4
_PROFILE_ROWS = 500  # give a share to within 0.02


@dataclass(frozen=True)
class Scores:
    """The terms are the functions of the state that some action's score depends on. The constant comes first."""

    actions: Ints  # those that can be recommended. The first is the reference
    parts: Ints  # each term's place among the coding's state parts
    maps: list[sparse.csr_array]  # for each action but the first, terms by design columns
    coef: Floats  # actions by terms

    @classmethod
    def of(cls, rule: Rule) -> Scores:
        assert rule.fit.coef is not None
        actions, by_action = np.flatnonzero(rule.candidates), rule.coding.state_parts.by_action
        gaps = [by_action[a] - by_action[actions[0]] for a in actions[1:]]
        parts = np.unique(np.concatenate([[0], *(gap.nonzero()[0] for gap in gaps)]))
        maps, coef = [sparse.csr_array(gap[parts]) for gap in gaps], np.nan_to_num(rule.fit.coef)
        return cls(actions, parts, maps, np.array([np.zeros(len(parts)), *(each @ coef for each in maps)]))

    @property
    def most_terms(self) -> int:
        return _MOST_TERMS if len(self.actions) == 2 else _MOST_TERMS_EACH

    def ranked(self, profile: Profile | None) -> Ints:
        """The terms with a non-zero coefficient, but for the constant: those that move the scores most come first."""
        size = self.coef.std(axis=0) * (np.array(profile.spreads) + 1e-300 if profile else 1)
        terms = 1 + np.flatnonzero(self.coef[:, 1:].any(axis=0))
        return terms[np.argsort(-size[terms], kind="stable")]

    def shortened(self, profile: Profile) -> Floats:
        """The coefficients once all but the first `most_terms` terms are held at their means."""
        coef, dropped = self.coef.copy(), self.ranked(profile)[self.most_terms :]
        coef[:, 0] += coef[:, dropped] @ np.array(profile.means)[dropped]
        coef[:, dropped] = 0
        return coef


def described_rows(learnt: Learnt) -> Ints:
    """Enough of the target's fitted rows to describe a rule by, or of all the fitted rows if it has none."""
    is_target = (learnt.stage.task == 0) & (learnt.weights > 0)
    return thinned(np.flatnonzero(is_target if is_target.any() else learnt.weights), _PROFILE_ROWS)


def profile_of(rule: Rule, learnt: Learnt, recorded: Design) -> Profile | None:
    """Of the target's fitted rows, or of all if it has none. None for a rule without coefficients.

    `recorded` is the stage's design with NaN in place of any imputed values.
    """
    if rule.fit.coef is None or rule.fit.function is not None or not rule.fit.is_fitted:
        return None
    stage, scores = learnt.stage, Scores.of(rule)
    rows = described_rows(learnt)
    values, w = rule.coding.state_parts.values(stage.design.take(rows), scores.parts), learnt.weights[rows]
    means = np.average(values, 0, w)
    profile = Profile(means.tolist(), np.sqrt(np.average((values - means) ** 2, 0, w)).tolist(), 1.0)
    is_open = stage.allowed[np.ix_(rows, scores.actions)]
    whole, short = (
        best_action(np.where(is_open, values @ coef.T, np.nan), rule.fit.sign)
        for coef in (scores.coef, scores.shortened(profile))
    )
    return Profile(
        profile.means,
        profile.spreads,
        float(np.average(whole == short, weights=w)),
        _pairs(rule, scores, recorded, np.flatnonzero(learnt.weights), rows),
    )


def _pairs(rule: Rule, scores: Scores, recorded: Design, fitted: Ints, some: Ints) -> list[list[float]]:
    """Each term's values, if it has just two in all the fitted rows. `some` rows show which may have."""
    pairs: list[list[float]] = [[] for _ in scores.parts]
    sample = rule.coding.state_parts.values(recorded.take(some), scores.parts)
    is_between = (sample > np.fmin.reduce(sample)) & (sample < np.fmax.reduce(sample))
    candidates = 1 + np.flatnonzero((~is_between.any(axis=0) & scores.coef.any(axis=0))[1:])
    if candidates.size and len(fitted) >= FEWEST_TO_TELL:
        values = rule.coding.state_parts.values(recorded.take(fitted), scores.parts[candidates])
        for j, column in zip(candidates, values.T, strict=True):
            distinct = np.unique(column[~np.isnan(column)].round(9))
            pairs[j] = distinct.tolist() if len(distinct) == 2 else []
    return pairs
