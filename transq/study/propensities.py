"""Reading `propensity=`: the chance of each row's action, or the covariates to fit it on."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, check_number, count, few, show
from ..formula import Expression, Scope, Texts, Vocabulary, learn_encoder, parse_formula
from ..methods import Assignment
from ..trajectories import Actions, Rows, per_stage
from ..trajectories.weights import row_numbers
from .causes import Cause, Why
from .prepared import Prepared, StageCoding


@dataclass
class Propensities:
    """The argument by stage, with what its formulas take from the caller, kept for evaluating the fit later."""

    by_stage: list[Any]
    scope: Scope
    columns: tuple[Any, ...]  # that the formulas read

    @classmethod
    def of(cls, given: Any, stages: Sequence[Any], columns: Collection[Any], scope: Scope) -> Propensities:
        by_stage = (
            per_stage("propensity", given, stages) if isinstance(given, list) else [given] * len(stages)
        )
        by_stage = [
            each.copy() if isinstance(each, dict | np.ndarray | pd.Series) else each for each in by_stage
        ]
        texts = _texts(by_stage, columns)
        read = tuple(texts.columns_read(columns, scope))
        return cls(by_stage, texts.capture(scope, read), read)

    @property
    def expressions(self) -> list[Expression]:
        return _texts(self.by_stage, ()).expressions(self.columns, self.scope)

    @property
    def is_by_row(self) -> bool:
        """Whether some stage has a number for each fitted row, which says nothing of other subjects."""
        return any(not isinstance(each, str | numbers.Real | Mapping | None) for each in self.by_stage)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # the scope may hold lambdas and modules

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def is_formula(given: Any, columns: Collection[Any] = ()) -> bool:
    return isinstance(given, str) and "~" in given and given not in columns


def _right_side(text: str) -> str:
    """The left side, if there is one, is taken to be the action."""
    return "~" + text.partition("~")[2]


def _texts(by_stage: Sequence[Any], columns: Collection[Any]) -> Texts:
    return Texts([_right_side(each) for each in by_stage if is_formula(each, columns)], [])


@dataclass(frozen=True)
class Decisions:
    """The decisions made at one stage."""

    t: int
    coding: StageCoding
    rows: Rows
    action: Ints
    allowed: Bools


def with_propensities(prepared: Prepared, given: Propensities, is_used: Sequence[bool]) -> Prepared:
    """The study with an assignment at each stage that uses one. A row whose chance is unknown is left out there."""
    stages, reasons = list(prepared.arrays.stages), list(prepared.reasons)
    for t, (stage, coding) in enumerate(zip(prepared.arrays.stages, prepared.codings, strict=True)):
        # A method that ignores the propensities leaves them to `evaluate`, which reads the target's alone.
        rows = np.flatnonzero((stage.weights > 0) & ((stage.task == 0) | is_used[t]))
        if given.by_stage[t] is None or not rows.size:
            continue
        decisions = Decisions(
            t, coding, prepared.rows(t).take(rows), stage.design.action[rows], stage.allowed[rows]
        )
        found = _completed(read_propensity(given.by_stage[t], decisions, given.scope), decisions)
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
            stages[t] = replace(stage, weights=weights, assignment=Assignment(**{name: laid_out}))
            reasons[t] = reasons[t] | {Cause(Why.MISSING, "propensity"): is_unknown}
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages), reasons=reasons)


def _completed(found: Assignment, decisions: Decisions) -> Assignment:
    """With every action's chance wherever that follows from the taken one's, and then without the latter."""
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
    formula = parse_formula(_right_side(text), rows.table.names, scope, "Name the propensity's covariates.")
    Vocabulary.learn(rows.table, formula.factors)
    terms = [term for term in formula.terms if not any(factor.is_void(decisions.t) for factor in term)]
    complete = np.ones(len(rows), bool)
    for factor in (factor for term in terms for factor in term):
        reward = model.response.current() if model.response else set()
        if factor.is_final or factor.current() & set(model.action) or (reward and reward <= factor.current()):
            raise TransQError(
                f"The propensity formula uses {factor.name}, which is not known before the action."
            )
        if factor.absent_rows(rows).any():
            raise TransQError(
                f"{factor.name} in the propensity formula lacks an earlier row. Use lag(x, fill=0)."
            )
        for missing in factor.missing_inputs(rows).values():
            complete &= ~missing
    if not complete.any():
        raise TransQError(f"No row has all the covariates of the propensity formula {show(text)}.")
    encoder = learn_encoder(terms, rows.take(complete), Actions((0,), {}), len(rows))
    encoded = encoder.encode(rows, strict=False)
    return np.where(encoded.complete[:, None], encoded.design.dense(), np.nan)
