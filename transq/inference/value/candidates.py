"""A policy under evaluation: its choices for the scored subjects, and its Q-functions, from a fold's rows.

A learnt policy is learnt again in each fold. A given policy's choices are fixed, and only its Q-functions are refitted.
Neither class keeps the user's own object, which a worker may be unable to receive.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, effective_size
from ...errors import TransQError
from ...induction import Learnt, Stage, induce
from ...methods import Lasso, Method, TransLasso
from ...methods.lasso import Penalised
from ...results import Results, Training
from ...results.policy import Rule, best_action
from ...study import Prepared, refilled
from ...study.learning import with_learnt_terms
from ...trajectories import choose, per_stage
from ...trees import Tree, grow_trees
from .policies import AS_OBSERVED, OBSERVED, TARGET_ONLY, at_choice, is_word

# From this many target subjects for each column, the folds share the lasso's tuning. With fewer, the tuning includes
# which columns to favour, and that could carry a held-out subject's outcome into the fit that scores it.
ROWS_TO_SHARE_TUNING = 5

Weights = Sequence[Floats] | None  # of the fit's rows, by stage; None for all the rows


class LearntPolicy:
    """The fit's own policy, its counterpart without sources, or a tree of this `depth` that is grown from it."""

    def __init__(
        self, fit: Results, scored: Prepared, *, is_target_only: bool = False, depth: int | None = None
    ) -> None:
        self.fit, self.scored, self.is_target_only, self.depth = fit, scored, is_target_only, depth
        self._tuned: list[Method] | None = None

    @property
    def key(self) -> Hashable:
        """Equal for policies whose refits are the same."""
        return id(self)

    def tune_once(self) -> None:
        """Tune the treatment-free part's lasso on all the rows for every fold to use, where that is safe.

        Its tuning is the penalties, the sources' weights and their levels. The model of the contrasts is still learnt
        anew in each fold.
        """
        if _can_share_tuning(self.fit.training):
            on_all_rows = self._refitted(None)[0] if self.is_target_only else self.fit.training
            self._tuned = on_all_rows.tuned_methods

    def apply(self, weights: Weights) -> tuple[list[Ints], list[Floats]]:
        """By stage, the chosen actions and the policy's Q-values, from the fit's rows with these weights."""
        by_tree = None
        if weights is None and not self.is_target_only and self.depth is None:
            q = _q_values(self.fit.policy.rules, self.scored.arrays.stages)
        else:
            refit, by_tree = self._refitted(weights)
            q = _q_values(refit.policy.rules, _scored_stages(self.fit, self.scored, refit))
        sign = self.fit.policy.sign
        return by_tree or [best_action(values, sign) for values in q], _without_unknowns(q, sign)

    def _refitted(self, weights: Weights) -> tuple[Training, list[Ints] | None]:
        """The fit's rows with these weights, fitted again; and the choices of a tree that is grown again."""
        training, learnt, by_tree = self.fit.training, None, None
        prepared, methods = refilled(training.prepared, weights), training.methods
        if self._tuned is not None:
            methods = self._tuned
        elif self.is_target_only:
            methods = [_alone(method) for method in methods]
        if training.learner is not None:
            prepared, learnt = with_learnt_terms(prepared, methods, training.learner, weights)
        if self.depth is not None:
            grown, learnt = grow_trees(prepared, methods, self.depth, weights)
            by_tree = [each.chosen for each in grown]
        elif learnt is None:
            learnt = induce(prepared.arrays, methods, weights=weights, exact=False)
        return dataclasses.replace(training, prepared=prepared, methods=methods, learnt=learnt), by_tree


class GivenPolicy:
    """A policy that the user supplies, or the observed care."""

    def __init__(self, fit: Results, scored: Prepared, policy: Any, needs_q: bool) -> None:
        self.fit, self.scored = fit, scored
        self.needs_q = needs_q and not is_word(policy, OBSERVED)
        self.chosen, self.n_infeasible = _choices(policy, scored)
        self._tuned: list[Method] | None = None
        self._chosen_in_training = self.chosen
        if self.needs_q and not fit.has_rows:
            raise TransQError(
                "Another policy's Q-values need the subjects' rows, which a saved fit does not hold. Use "
                "estimator='wipw', or refit with qlearn."
            )
        if self.needs_q and scored is not fit.training.prepared:
            self._chosen_in_training, _ = _choices(policy, fit.training.prepared)

    @cached_property
    def key(self) -> Hashable:
        """Equal for policies whose refits are the same. A policy's Q-functions depend only on its later choices."""
        if not self.needs_q:
            return id(self)
        return tuple(choices.tobytes() for choices in self._chosen_in_training[1:])

    def tune_once(self) -> None:
        """Tune the lasso of the Q-functions on all the rows for every fold to use, where that is safe."""
        if _can_share_tuning(self.fit.training):
            self._tuned = self._refitted(None).tuned_methods

    def apply(self, weights: Weights) -> tuple[list[Ints], list[Floats]]:
        """By stage, the chosen actions and the policy's Q-values, from the fit's rows with these weights."""
        if not self.needs_q:
            return self.chosen, [np.zeros(stage.allowed.shape) for stage in self.scored.arrays.stages]
        refit = self._refitted(weights)
        q = _q_values(refit.policy.rules, _scored_stages(self.fit, self.scored, refit))
        return self.chosen, _without_unknowns(q, self.fit.policy.sign)

    def _refitted(self, weights: Weights) -> Training:
        training = self.fit.training
        prepared = refilled(training.prepared, weights)
        methods = self._tuned or [_for_q_values(method) for method in training.methods]
        learnt = induce(prepared.arrays, methods, weights=weights, value=self._value, exact=False)
        return dataclasses.replace(training, prepared=prepared, methods=methods, learnt=learnt)

    def _value(self, t: int, learnt: Learnt) -> Floats:
        """The value of the policy's action, which takes the place of the maximum in backward induction."""
        value = at_choice(learnt.q, self._chosen_in_training[t], otherwise=learnt.y)
        return np.where(np.isnan(value), learnt.best_value, value)


Candidate = LearntPolicy | GivenPolicy


def as_candidate(fit: Results, policy: Any, scored: Prepared, needs_q: bool) -> Candidate:
    """The fit's own tree counts as learnt only if it is scored on the rows that it was grown from."""
    if policy is None or policy is fit:
        return LearntPolicy(fit, scored)
    if is_word(policy, TARGET_ONLY):
        return LearntPolicy(fit, scored, is_target_only=True)
    is_own_tree = isinstance(policy, Tree) and policy.trees.comes_from(fit)
    if is_own_tree and fit.has_rows and scored is fit.training.prepared:
        return LearntPolicy(fit, scored, depth=policy.trees.depth)
    return GivenPolicy(fit, scored, policy, needs_q)


def _choices(policy: Any, prepared: Prepared) -> tuple[list[Ints], int]:
    """By stage, a given policy's actions; and how many of the target's were infeasible, and so left as observed."""
    layout = prepared.trajectories.layout
    by_stage = isinstance(policy, list | Mapping)
    rules = per_stage("policy", policy, layout.stages) if by_stage else [policy] * len(layout.stages)
    choices, n_infeasible = [], 0
    for t, (rule, stage) in enumerate(zip(rules, prepared.arrays.stages, strict=True)):
        encoder, deciding = prepared.codings[t].encoder, stage.allowed.any(axis=1)
        chosen = np.full(len(stage.task), AS_OBSERVED)
        if encoder is not None and deciding.any() and not is_word(rule, OBSERVED):
            rows = prepared.rows(t).take(deciding)
            history = (rows.table.frame, rows.positions) if layout.is_long else None
            index = choose(rule, encoder.actions.labels, layout.stages[t], rows.frame(), history)
            feasible = stage.allowed[np.flatnonzero(deciding), index]
            chosen[deciding] = np.where(feasible, index, AS_OBSERVED)
            n_infeasible += int((~feasible & (stage.task[deciding] == 0)).sum())
        choices.append(chosen)
    return choices, n_infeasible


def _scored_stages(fit: Results, scored: Prepared, refit: Training) -> Sequence[Stage]:
    """The scored subjects, with the refit's imputation if they are its own rows, and with its learnt terms."""
    if scored is fit.training.prepared:
        return refit.prepared.arrays.stages
    stages = zip(scored.arrays.stages, scored.codings, refit.prepared.codings, strict=True)
    return [
        dataclasses.replace(stage, design=new.terms.design(old.formula_design(stage.design)))
        if new.terms
        else stage
        for stage, old, new in stages
    ]


def _q_values(rules: Sequence[Rule], stages: Sequence[Stage]) -> list[Floats]:
    return [
        rule.fit.supported_q_values(stage.design, stage.allowed & rule.candidates)
        for stage, rule in zip(stages, rules, strict=True)
    ]


def _without_unknowns(q: list[Floats], sign: int) -> list[Floats]:
    """An unknown Q-value becomes the row's worst. Any substitute would keep the doubly robust estimate valid."""
    worst = np.fmin if sign > 0 else np.fmax
    return [
        np.where(np.isnan(values), np.nan_to_num(worst.reduce(values, axis=1, keepdims=True)), values)
        for values in q
    ]


def _can_share_tuning(training: Training) -> bool:
    """Not if each fold has columns of its own, or if at some stage one lasso fitted the contrasts too."""
    if training.learner is not None or training.prepared.with_gaps:
        return False
    for method, learnt in zip(training.tuned_methods, training.learnt, strict=True):
        effective_n = effective_size(learnt.weights[learnt.stage.task == 0])
        if not method.team or effective_n < ROWS_TO_SHARE_TUNING * learnt.stage.design.n_columns:
            return False
    return True


def _alone(method: Method) -> Method:
    """The method's counterpart without sources."""
    if isinstance(method, TransLasso):
        shared = (f.name for f in dataclasses.fields(Lasso) if f.name != "lambda_target")
        return Lasso(
            **{name: getattr(method, name) for name in shared} | {"separate_contrasts": bool(method.team)}
        )
    return (
        Lasso(family=method.family, separate_contrasts=bool(method.team)) if method.uses_sources else method
    )


def _for_q_values(method: Method) -> Method:
    """The method that fits a given policy's Q-functions. Their whole error counts, so the plain lasso suits them."""
    return (
        dataclasses.replace(method, separate_contrasts=False, support=True)
        if isinstance(method, Penalised)
        else method
    )
