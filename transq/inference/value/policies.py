"""The policies that can be evaluated: what each would choose, and a Q-function for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, effective_size
from ...errors import TransQError, few, show
from ...induction import Learnt, Stage, induce
from ...methods import Lasso, Method, TransLasso
from ...methods.lasso import Penalised
from ...report.labels import label
from ...results import Results, Training
from ...results.policy import best_action
from ...study import Prepared, refilled
from ...study.learning import with_learnt_terms
from ...trajectories import choose, per_stage
from ...trees import Tree, grow_trees

OBSERVED, TARGET_ONLY = "observed", "target-only"
AS_OBSERVED = -1  # in place of an action: whatever was done
# From this many target subjects for each column, the folds share the lasso's tuning. With fewer, the tuning includes
# which columns to favour, and that could carry a held-out subject's outcome into the fit that scores it.
ROWS_TO_SHARE_TUNING = 5


def standard_policies(fit: Results, given: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    """The learnt, target-only, given and observed policies, by name."""
    if not isinstance(given, Mapping | list):
        raise TransQError(f"policies must be a dict from name to policy, or a list, not {show(given)[:80]}.")
    own = named(fit, [None, *([TARGET_ONLY] if fit.record.uses_sources else [])])
    others = named(fit, given)
    if own.keys() & others.keys():
        raise TransQError(
            f"The name {few(own.keys() & others.keys())} is taken by a standard policy. Choose another."
        )
    return own | others | {OBSERVED: OBSERVED}


def named(fit: Results, policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        return {str(name): policy for name, policy in policies.items()}
    found: dict[str, Any] = {}
    for policy in policies:
        name = _name(fit, policy)
        found[name if name not in found else f"{name} ({len(found) + 1})"] = policy
    return found


def at_choice(q: Floats, chosen: Ints, otherwise: Any) -> Floats:
    """Each row's entry of `q` for the action chosen, and `otherwise` where the choice is AS_OBSERVED."""
    return np.where(chosen == AS_OBSERVED, otherwise, q[np.arange(len(q)), np.maximum(chosen, 0)])


def is_word(policy: Any, *words: str) -> bool:
    return isinstance(policy, str) and policy in words


def _name(fit: Results, policy: Any, prefix: str = "always ") -> str:
    if policy is None or policy is fit:
        return "transfer" if fit.record.uses_sources else "learnt"
    if isinstance(policy, Tree):
        return f"tree of depth {policy.trees.depth}"
    if isinstance(policy, list):
        names = [_name(fit, part, prefix="") for part in policy]
        return _name(fit, policy[0]) if len(set(names)) == 1 else " then ".join(names)
    if callable(policy) or hasattr(policy, "recommend") or isinstance(policy, Mapping):
        name = getattr(policy, "__name__", "")
        return name if name.isidentifier() else "given"
    return policy if is_word(policy, OBSERVED, TARGET_ONLY) else prefix + label(policy)


@dataclass
class Candidate:
    """One policy, to be learnt or modelled on the fit's rows and applied to the scored ones."""

    fit: Results
    policy: Any
    scored: Prepared
    needs_q: bool

    def __post_init__(self) -> None:
        self.is_own = self.policy is None or self.policy is self.fit
        is_own_tree = isinstance(self.policy, Tree) and self.policy.trees.comes_from(self.fit)
        self.is_regrown = is_own_tree and self.fit.has_rows and self.scored is self.fit.training.prepared
        self.is_learnt = self.is_own or self.is_regrown or is_word(self.policy, TARGET_ONLY)
        self.needs_q &= not is_word(self.policy, OBSERVED)
        self.n_infeasible = 0
        self._tuned: list[Method] | None = None
        if not self.is_learnt:
            self.chosen = self._choices(self.scored)
            if self.needs_q and not self.fit.has_rows:
                raise TransQError(
                    "Another policy's Q-values need the subjects' rows, which a saved fit does not hold. Use "
                    "estimator='wipw', or refit with qlearn."
                )
            if self.needs_q:
                trained = self.fit.training.prepared
                self.trained = self.chosen if trained is self.scored else self._choices(trained)
            del self.policy  # its choices are all that is needed, and a worker may be unable to receive it

    @cached_property
    def key(self) -> Hashable:
        """Equal for policies whose refits are the same. A policy's Q-functions depend only on its later choices."""
        if self.is_learnt or not self.needs_q:
            return id(self)
        return tuple(choices.tobytes() for choices in self.trained[1:])

    def tune_once(self) -> None:
        """Tune the lasso on all the rows for every fold to use, where that is safe.

        The lasso fits only a nuisance: the treatment-free part, or the Q-function of a given policy. Its tuning is the
        penalties, the sources' weights and their levels. The model of the contrasts is still learnt anew in each fold.
        """
        training = self.fit.training
        if _can_share_tuning(training):
            on_all_rows = training if self.is_own or self.is_regrown else self._refitted(None)[0]
            self._tuned = on_all_rows.tuned_methods

    def apply(self, weights: Sequence[Floats] | None) -> tuple[list[Ints], list[Floats]]:
        """By stage, the chosen actions and the policy's Q-values, from the fit's rows with these weights."""
        if not self.is_learnt and not self.needs_q:
            return self.chosen, [np.zeros(stage.allowed.shape) for stage in self.scored.arrays.stages]
        chosen, stages = None if self.is_learnt else self.chosen, self.scored.arrays.stages
        if self.is_own and weights is None:
            rules = self.fit.policy.rules
        else:
            training, trees = self._refitted(weights)
            chosen, rules = trees or chosen, training.policy.rules
            stages = self._stages_for(training)
        q = [
            rule.fit.supported_q_values(stage.design, stage.allowed & rule.candidates)
            for stage, rule in zip(stages, rules, strict=True)
        ]
        chosen = chosen or [best_action(values, self.fit.policy.sign) for values in q]
        # Any stand-in for an unknown Q-value keeps the doubly robust estimate valid.
        worst = np.fmin if self.fit.policy.sign > 0 else np.fmax
        stand_ins = [np.nan_to_num(worst.reduce(values, axis=1, keepdims=True)) for values in q]
        return chosen, [
            np.where(np.isnan(values), low, values) for values, low in zip(q, stand_ins, strict=True)
        ]

    def _refitted(self, weights: Sequence[Floats] | None) -> tuple[Training, list[Ints] | None]:
        """The fit's rows with these weights, fitted for this policy; and the choices of a tree that is grown again."""
        training, learnt = self.fit.training, None
        prepared, methods = refilled(training.prepared, weights), training.methods
        if self._tuned is not None:
            methods = self._tuned
        elif not (self.is_own or self.is_regrown):
            methods = list(map(_alone if self.is_learnt else _for_q_values, methods))
        if self.is_learnt and training.learner is not None:
            prepared, learnt = with_learnt_terms(prepared, methods, training.learner, weights)
        chosen = None
        if self.is_regrown:
            grown, learnt = grow_trees(prepared, methods, self.policy.trees.depth, weights)
            chosen = [each.chosen for each in grown]
        elif learnt is None:
            value = None if self.is_learnt else self._value
            learnt = induce(prepared.arrays, methods, weights=weights, value=value, exact=False)
        return dataclasses.replace(training, prepared=prepared, methods=methods, learnt=learnt), chosen

    def _stages_for(self, refit: Training) -> Sequence[Stage]:
        """The scored subjects, with that fit's imputation if they are its own rows, and with its learnt terms."""
        if self.scored is self.fit.training.prepared:
            return refit.prepared.arrays.stages
        stages = zip(self.scored.arrays.stages, self.scored.codings, refit.prepared.codings, strict=True)
        return [
            dataclasses.replace(stage, design=new.terms.design(old.formula_design(stage.design)))
            if new.terms
            else stage
            for stage, old, new in stages
        ]

    def _value(self, t: int, learnt: Learnt) -> Floats:
        chosen = self.trained[t]
        value = at_choice(learnt.q, chosen, otherwise=learnt.y)
        return np.where(np.isnan(value), learnt.best_value, value)

    def _choices(self, prepared: Prepared) -> list[Ints]:
        labels = prepared.trajectories.layout.stages
        by_stage = isinstance(self.policy, list | Mapping)
        rules = per_stage("policy", self.policy, labels) if by_stage else [self.policy] * len(labels)
        return [self._choice(rule, prepared, t) for t, rule in enumerate(rules)]

    def _choice(self, rule: Any, prepared: Prepared, t: int) -> Ints:
        stage, encoder = prepared.arrays.stages[t], prepared.codings[t].encoder
        chosen, deciding = np.full(len(stage.task), AS_OBSERVED), stage.allowed.any(axis=1)
        if encoder is None or not deciding.any() or is_word(rule, OBSERVED):
            return chosen
        rows, layout = prepared.rows(t).take(deciding), prepared.trajectories.layout
        history = (rows.table.frame, rows.positions) if layout.is_long else None
        index = choose(rule, encoder.actions.labels, layout.stages[t], rows.frame(), history)
        feasible = stage.allowed[np.flatnonzero(deciding), index]
        if prepared is self.scored:
            self.n_infeasible += int((~feasible & (stage.task[deciding] == 0)).sum())
        chosen[deciding] = np.where(feasible, index, AS_OBSERVED)
        return chosen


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
