"""The policies that can be evaluated: what each would choose, and a Q-function for it."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import TransQError, few, nearest, show
from ..induction import Learnt, induce
from ..methods import Lasso, Method, StageFit, TransLasso
from ..report.summary import label
from ..results.policy import best_action
from ..study import Prepared
from ..trajectories import per_stage

if TYPE_CHECKING:
    from ..results import Fit

OBSERVED, TARGET_ONLY = "observed", "target-only"
AS_OBSERVED = -1  # in place of an action: whatever was done
_MOST_FIXED = 12


def standard_policies(fit: Fit, given: Mapping[str, Any] | Sequence[Any] | None) -> dict[str, Any]:
    """The learnt, target-only, fixed (or given) and observed policies, by name."""
    if given is None:
        choices = [labels or [OBSERVED] for labels in fit.actions.values()]
        common = [
            a for a in max(choices, key=len) if all(a in labels or labels == [OBSERVED] for labels in choices)
        ]
        few_enough = math.prod(map(len, choices)) <= (4 if common else _MOST_FIXED)
        given = [list(path) for path in itertools.product(*choices)] if few_enough else common[:_MOST_FIXED]
    elif not isinstance(given, Mapping | list):
        raise TransQError(f"policies must be a dict from name to policy, or a list, not {show(given)[:80]}.")
    own = named(fit, [None, *([TARGET_ONLY] if fit.record.uses_sources else [])])
    others = named(fit, given)
    if own.keys() & others.keys():
        raise TransQError(
            f"The name {few(own.keys() & others.keys())} is taken by a standard policy. Choose another."
        )
    return own | others | {OBSERVED: OBSERVED}


def named(fit: Fit, policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        return {str(name): policy for name, policy in policies.items()}
    found: dict[str, Any] = {}
    for policy in policies:
        name = _name(fit, policy)
        found[name if name not in found else f"{name} ({len(found) + 1})"] = policy
    return found


def _name(fit: Fit, policy: Any) -> str:
    if policy is None or policy is fit:
        return "transfer" if fit.record.uses_sources else "learnt"
    if isinstance(policy, list):
        names = [_name(fit, part).removeprefix("always ") for part in policy]
        return _name(fit, policy[0]) if len(set(names)) == 1 else " then ".join(names)
    if callable(policy) or hasattr(policy, "recommend") or isinstance(policy, Mapping):
        return getattr(policy, "__name__", "given").replace("<lambda>", "given")
    return (
        policy if isinstance(policy, str) and policy in (OBSERVED, TARGET_ONLY) else f"always {label(policy)}"
    )


@dataclass
class Candidate:
    """One policy, to be learnt or modelled on the fit's rows and applied to the scored ones."""

    fit: Fit
    policy: Any
    scored: Prepared
    needs_q: bool

    def __post_init__(self) -> None:
        is_word = isinstance(self.policy, str)
        self.is_own = self.policy is None or self.policy is self.fit
        self.is_learnt = self.is_own or (is_word and self.policy == TARGET_ONLY)
        self.needs_q &= not (is_word and self.policy == OBSERVED)
        self.n_infeasible = 0
        if not self.is_learnt:
            self.chosen = self._choices(self.scored)
            if self.needs_q:
                trained = self.fit.training.prepared
                self.trained = self.chosen if trained is self.scored else self._choices(trained)

    def apply(self, weights: Sequence[Floats] | None) -> tuple[list[Ints], list[Floats]]:
        """By stage, the chosen actions and the policy's Q-values, from the fit's rows with these weights."""
        stages = self.scored.study.stages
        if not self.is_learnt and not self.needs_q:
            return self.chosen, [np.zeros(stage.allowed.shape) for stage in stages]
        if self.is_own and weights is None:
            fits: Sequence[tuple[StageFit, Any]] = [
                (rule.fit, rule.candidates) for rule in self.fit.policy.rules
            ]
        else:
            training = self.fit.training
            methods = (
                training.methods if self.is_own or not self.is_learnt else list(map(_alone, training.methods))
            )
            rule = None if self.is_learnt else self._value
            learnt = induce(training.prepared.study, methods, weights=weights, value=rule, exact=False)
            fits = [(at_stage.fit, at_stage.candidates) for at_stage in learnt]
        q = [
            np.where(stage.allowed & candidates, fit.q_values(stage.design), np.nan)
            for stage, (fit, candidates) in zip(stages, fits, strict=True)
        ]
        chosen = [best_action(values) for values in q] if self.is_learnt else self.chosen
        # Any stand-in for an unknown Q-value keeps the doubly robust estimate valid.
        stand_ins = [np.nan_to_num(np.fmin.reduce(values, axis=1, keepdims=True)) for values in q]
        return chosen, [
            np.where(np.isnan(values), low, values) for values, low in zip(q, stand_ins, strict=True)
        ]

    def _value(self, t: int, learnt: Learnt) -> Floats:
        chosen = self.trained[t]
        value = np.where(chosen == AS_OBSERVED, learnt.y, learnt.q[np.arange(len(chosen)), chosen])
        return np.where(np.isnan(value), learnt.best_value, value)

    def _choices(self, prepared: Prepared) -> list[Ints]:
        labels = prepared.trajectories.layout.stages
        by_stage = isinstance(self.policy, list | Mapping)
        rules = per_stage("policy", self.policy, labels) if by_stage else [self.policy] * len(labels)
        return [self._choice(rule, prepared, t) for t, rule in enumerate(rules)]

    def _choice(self, rule: Any, prepared: Prepared, t: int) -> Ints:
        stage, encoder = prepared.study.stages[t], prepared.codings[t].encoder
        chosen, deciding = np.full(len(stage.task), AS_OBSERVED), stage.allowed.any(axis=1)
        if encoder is None or not deciding.any() or (isinstance(rule, str) and rule == OBSERVED):
            return chosen
        rows, at = prepared.rows(t).take(deciding), prepared.trajectories.layout.stages[t]
        if hasattr(rule, "recommend"):
            shown = rows.table.frame if prepared.trajectories.layout.is_long else rows.frame()
            answers = rule.recommend(shown, stage=at)
            answers = (
                answers.iloc[rows.positions]
                if len(shown) > len(rows) or shown is rows.table.frame
                else answers
            )
        else:
            answers = _call(rule, rows.frame(), at) if callable(rule) else pd.Series([rule] * len(rows))
        codes, given = pd.factorize(answers)
        index = np.array([encoder.actions.index(answer) for answer in given] + [-1])[codes]
        if (index < 0).any():
            wrong, known = answers.iloc[int(np.argmin(index))], encoder.actions.labels
            raise TransQError(
                f"At stage {show(at)} the policy chooses {show(wrong)}, which is not an action that was taken "
                f"there ({rows.describe(index < 0)}). {nearest(wrong, known)}"
            )
        feasible = stage.allowed[np.flatnonzero(deciding), index]
        if prepared is self.scored:
            self.n_infeasible += int((~feasible & (stage.task[deciding] == 0)).sum())
        chosen[deciding] = np.where(feasible, index, AS_OBSERVED)
        return chosen


def _call(rule: Any, frame: pd.DataFrame, stage: Any) -> pd.Series:
    try:
        answers = rule(frame.copy(), stage)
        if isinstance(answers, tuple) or np.ndim(answers) == 0:
            return pd.Series([answers] * len(frame))
        return pd.Series(answers if isinstance(answers, pd.Series) else list(answers), index=frame.index)
    except Exception as error:
        raise TransQError(
            f"The policy failed at stage {show(stage)}: {error!r}. It is called as f(rows, stage), and returns an "
            "action for each row."
        ) from error


def _alone(method: Method) -> Method:
    """The method's counterpart without sources."""
    if isinstance(method, TransLasso):
        shared = (f.name for f in dataclasses.fields(Lasso) if f.name != "lambda_target")
        return Lasso(**{name: getattr(method, name) for name in shared})
    return Lasso() if method.uses_sources else method
