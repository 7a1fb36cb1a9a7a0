"""Reading `propensity=`: the probability of each row's action, or the covariates to fit it on."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, check_number, count, few, show, warn
from ..formula import Scope
from ..methods import Assignment
from ..methods.logit import orthonormal, standardised
from ..methods.propensity import Choices, Covariates, fit_propensities, groups_of
from ..trajectories import Rows
from ..trajectories.weights import row_numbers
from .by_stage import ByStage, covariates, is_formula, terms_at
from .by_task import ByTask
from .causes import Cause, Why
from .prepared import Prepared, StageCoding

_LEVEL = 0.001  # the probability, at a stage, of a false alarm that the actions contradict given propensities


@dataclass(frozen=True)
class Decisions:
    """The decisions made at one stage."""

    prepared: Prepared
    t: int
    at: Ints  # among the stage's rows

    @property
    def coding(self) -> StageCoding:
        return self.prepared.codings[self.t]

    @cached_property
    def rows(self) -> Rows:
        return self.prepared.rows(self.t).take(self.at)

    @cached_property
    def action(self) -> Ints:
        return self.prepared.arrays.stages[self.t].design.action[self.at]

    @cached_property
    def allowed(self) -> Bools:
        return self.prepared.arrays.stages[self.t].allowed[self.at]


def with_propensities(
    prepared: Prepared, given: ByStage, is_used: Sequence[bool], *, with_sources: bool = True
) -> Prepared:
    """The study with an assignment at each stage that uses one. A row whose propensity is unknown is left out there."""
    stages, reasons = list(prepared.arrays.stages), list(prepared.reasons)
    contradicted = []
    for t, stage in enumerate(prepared.arrays.stages):
        # A method that ignores the propensities leaves them to `evaluate`, which reads the target's alone.
        rows = np.flatnonzero((stage.weights > 0) & ((stage.task == 0) | (is_used[t] and with_sources)))
        if given.by_stage[t] is None or not rows.size:
            continue
        decisions, entry, is_fitted = Decisions(prepared, t, rows), given.by_stage[t], None
        if isinstance(entry, ByTask):
            each, columns = entry.in_order(prepared.trajectories.layout), prepared.trajectories.table.names
            found = _from_each_task(each, decisions, given.scope)
            is_fitted = np.array([own is None or is_formula(own, columns) for own in each])[stage.task]
        else:
            found = completed(read_propensity(entry, decisions, given.scope), decisions)
        w = stage.weights if is_fitted is None else stage.weights * ~is_fitted
        if is_contradicted(found, decisions, stage.design.states[rows], w[rows], stage.task[rows]):
            contradicted.append(prepared.trajectories.layout.stages[t])
        if is_used[t]:
            ((name, values),) = ((name, values) for name, values in vars(found).items() if values is not None)
            laid_out = np.ones((len(stage.task), *values.shape[1:]))
            laid_out[rows] = values
            is_unknown: Any = np.isnan(laid_out).reshape(len(laid_out), -1).any(axis=1)
            if is_unknown[rows].all():
                raise TransQError(
                    f"The propensity is missing in every row of stage {show(prepared.trajectories.layout.stages[t])}."
                )
            weights = np.where(is_unknown, 0.0, stage.weights)
            stages[t] = replace(
                stage, weights=weights, assignment=Assignment(**{name: laid_out}, is_fitted=is_fitted)
            )
            reasons[t] = reasons[t] | {Cause(Why.MISSING, "propensity"): is_unknown}
    if contradicted:
        warn(contradiction(contradicted))
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages), reasons=reasons)


def _from_each_task(given: Sequence[Any], decisions: Decisions, scope: Scope) -> Assignment:
    """One assignment for tasks that each have their own. Those that are not known are fitted here, task by task."""
    task = decisions.prepared.arrays.stages[decisions.t].task[decisions.at]
    by_action, is_partial = np.full(decisions.allowed.shape, np.nan), False
    for k in np.unique(task).tolist():
        at = np.flatnonzero(task == k)
        own = replace(decisions, at=decisions.at[at])
        found = Assignment() if given[k] is None else completed(read_propensity(given[k], own, scope), own)
        if found.taken is not None:
            by_action[at, own.action], is_partial = found.taken, True
        else:
            by_action[at] = _fitted(found.covariates, own) if found.chances is None else found.chances
    if is_partial:
        return Assignment(taken=by_action[np.arange(len(task)), decisions.action])
    return Assignment(chances=by_action)


def _fitted(x: Floats | None, decisions: Decisions) -> Floats:
    """One task's propensities, from all of these covariates; or else from those of the formula that a test keeps."""
    stage = decisions.prepared.arrays.stages[decisions.t]
    takes: Covariates = "tested" if x is None else "all"
    x = stage.design.states[decisions.at] if x is None else x
    known, found = ~np.isnan(x).any(axis=1), np.full(decisions.allowed.shape, np.nan)
    columns = orthonormal(x[known]) if takes == "all" else standardised(x[known])
    w = stage.weights[decisions.at[known]]
    choices = Choices(
        columns, decisions.action[known], decisions.allowed[known], w, np.zeros(len(w), np.int64)
    )
    found[known] = fit_propensities([choices], takes)[0].propensities
    return found


def is_contradicted(given: Assignment, decisions: Decisions, states: Floats, w: Floats, task: Ints) -> bool:
    """Whether, in some task, the actions plainly did not follow `completed` propensities.

    It is a score test of each state column and of the propensities themselves. These show a column that holds the
    probability of one action throughout, and not that of the action taken.
    """
    if given.chances is not None:
        p = given.chances * decisions.allowed
    elif given.taken is not None:  # inverse weights make the open actions equally likely
        p, w = decisions.allowed.astype(float), w / given.taken
    else:
        return False
    known = np.flatnonzero(np.isfinite(w + p.sum(axis=1)) & (w > 0))
    p = p / np.maximum(p.sum(axis=1, keepdims=True), 1e-300)
    groups = [known[at] for at in groups_of(task[known])] if known.size else []
    for rows in groups:
        own, errors = p[rows], np.eye(p.shape[1])[decisions.action[rows]] - p[rows]
        x = np.column_stack(
            [np.ones(len(rows)), states[rows] - states[rows].mean(axis=0), own - 1 / p.shape[1]]
        )
        x *= w[rows, None]
        scores, variances = x.T @ errors, (x**2).T @ (own * (1 - own))
        # The second term is Bernstein's, for an action that few rows took.
        z_squared = scores**2 / (variances + np.abs(scores) * np.abs(x).max(axis=0)[:, None] / 3 + 1e-300)
        if special.chdtrc(1, z_squared.max()) * z_squared.size * len(groups) < _LEVEL:
            return True
    return False


def contradiction(stages: Sequence[Any]) -> str:
    return (
        f"At stage {few(stages)}, the actions do not follow the probabilities that propensity= gives, so the results "
        "may be biased. A column must hold each row's probability of the action that it took: for a propensity score "
        "ps, that is np.where(a == 1, ps, 1 - ps). Or give propensity= a formula, or leave it out."
    )


def completed(found: Assignment, decisions: Decisions) -> Assignment:
    """With every action's propensity wherever that follows from the taken one's, and then without the latter."""
    if found.taken is None:
        return found
    if found.chances is not None:
        return Assignment(chances=found.chances)
    n_others, taken = decisions.allowed.sum(axis=1, keepdims=True) - 1, found.taken[:, None]
    if (n_others > 1).any():
        return found
    is_taken = np.arange(decisions.allowed.shape[1]) == decisions.action[:, None]
    return Assignment(chances=np.where(is_taken, taken, 1 - taken) * decisions.allowed)


def read_propensity(given: Any, decisions: Decisions, scope: Scope) -> Assignment:
    """A formula's columns; or else `taken`, with `chances` if a dict gives them all. NaN marks what is missing.

    A row with one feasible action takes it for certain.
    """
    action, labels, n = decisions.action, decisions.coding.labels, len(decisions.action)
    if is_formula(given, decisions.rows.table.names):
        return Assignment(covariates=_design(given, decisions, scope))
    by_action = None
    if isinstance(given, Mapping):
        assert decisions.coding.encoder is not None
        known = {decisions.coding.encoder.actions.index(label): p for label, p in given.items()}
        lacking = [labels[a] for a in np.unique(action) if a not in known]
        if lacking:
            raise TransQError(f"propensity has no probability for the action {few(lacking)}.")
        by_action = decisions.allowed * [
            check_number("propensity", known.get(a, 0), 0, 1) for a in range(len(labels))
        ]
        total = sum(p for a, p in known.items() if a >= 0)
        if total > 1.001:
            raise TransQError(
                f"The propensities add up to more than 1: {given}. To give them by stage, use a list."
            )
        # What the infeasible actions would have had goes to the others.
        by_action *= total / np.maximum(by_action.sum(axis=1, keepdims=True), 1e-300)
        taken = by_action[np.arange(n), action]
    elif isinstance(given, numbers.Real):
        taken = np.full(n, check_number("propensity", given, 0, 1))
        open_actions = decisions.allowed.sum(axis=1)
        if (np.abs(taken * open_actions - 1)[open_actions > 1] > 0.02).any():
            raise TransQError(
                f"propensity={given} would give each of {open_actions.max()} actions that probability. For unequal "
                "ones give a dict by action, such as {0: 0.7, 1: 0.3}, or a column."
            )
    else:
        taken = row_numbers(decisions.rows.table, given, "propensity")[decisions.rows.positions]
    taken = np.where(decisions.allowed.sum(axis=1) == 1, 1.0, taken)
    bad = (taken <= 0) | (taken > 1)
    if bad.any():
        raise TransQError(
            f"The probability of the action taken must be above 0 and at most 1, but is not in "
            f"{count(int(bad.sum()), 'row')} ({decisions.rows.describe(bad)})."
        )
    return Assignment(chances=by_action, taken=taken)


def _design(text: str, decisions: Decisions, scope: Scope) -> Floats:
    """The formula's design, NaN in incomplete rows."""
    rows, model = decisions.rows, decisions.coding.model
    terms = terms_at("propensity", text, decisions.t, rows, scope)
    for factor in (factor for term in terms for factor in term):
        reward = model.response.outcome() if model.response else set()
        if factor.is_final or factor.current() & set(model.action) or (reward and reward <= factor.current()):
            raise TransQError(
                f"The propensity formula uses {factor.name}, which is not known before the action."
            )
    design = covariates(terms, decisions.prepared, decisions.t, decisions.at, are_confounders=True)
    if np.isnan(design).all():
        raise TransQError(f"No row has all the covariates of the propensity formula {show(text)}.")
    return design
