"""Fitting an agent's Q-functions, with or without episodes of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..api import Call
from ..arrays import Floats
from ..errors import TransQError, few, holding_warnings, show, warn
from ..fit import Fit
from ..results.notices import NO_TARGET_ROWS
from ..results.tables import require_coefficients
from ..study.imputing import IMPUTE, fillable_columns
from ..trajectories import Rows, Table, find_label, read_actions
from .log import Row
from .plan import Plan
from .thompson import draw_contrasts


def refit(plan: Plan, rows: Sequence[Row]) -> Fit:
    """Fit the source and the rows of finished episodes."""
    frame = plan.training_frame(rows)
    call = _call(plan, frame)
    if plan.source is None:
        frame, call = frame.drop(columns=call.task), replace(call, task=None, target=None)
    fit = call.fit(call.prepare(frame, plan.scope, plan.stages, is_growing=True))
    for stage, actions, rule in zip(plan.stages, plan.actions, fit.policy.rules, strict=True):
        untried = [label for label in actions if find_label(label, rule.labels) is None]
        if rule.labels and untried and plan.strategy == "greedy":
            warn(
                f"No row that was fitted took action {few(untried)} at stage {show(stage)}, so it is not chosen there.",
                topic=f"untried at stage {stage}",
            )
    return fit


def start_from_source(plan: Plan) -> Fit | None:
    """Raise now whatever the source would raise at the first fit. An agent that does not explore gets that fit."""
    frame = plan.training_frame([])
    call = _call(plan, frame)
    if _lacks_a_covariate(plan, frame):  # only the agent's own episodes can show what to impute
        taken = read_actions(
            Rows(Table(frame, plan.action_columns), np.arange(len(frame))), plan.action_columns
        )
        _refuse_other_actions("The source", taken.labels, [label for own in plan.actions for label in own])
        return None
    prepared = call.prepare(frame, plan.scope, plan.stages, is_growing=True)
    for stage, actions, coding in zip(plan.stages, plan.actions, prepared.codings, strict=True):
        _refuse_other_actions(f"At stage {show(stage)} the source", coding.labels, actions)
    uses_sources = any(method.uses_sources for method in call.methods(prepared))
    if plan.explore or not (uses_sources or (prepared.trajectories.task == 0).any()):
        return None
    with holding_warnings() as held:
        fit = call.fit(prepared)
    for notice in held:
        if notice.topic != NO_TARGET_ROWS:  # as was asked
            warn(*notice)
    return fit


def _lacks_a_covariate(plan: Plan, frame: pd.DataFrame) -> bool:
    """Whether the source never recorded a column that is to be imputed."""
    if plan.call.missing != IMPUTE:
        return False
    models, table = plan.call.models(plan.stages, plan.columns, plan.scope), Table(frame, plan.action_columns)
    return any(table.column(name).missing.all() for name in fillable_columns(models, is_long=True))


def _refuse_other_actions(who: str, taken: Sequence[Any], actions: Sequence[Any]) -> None:
    if foreign := [label for label in taken if find_label(label, actions) is None]:
        raise TransQError(
            f"{who} took action {few(foreign)}, but actions= lists {few(dict.fromkeys(actions), 10)}. "
            "Recode the source, or list every action and close some with feasible=."
        )


def draws_for(plan: Plan, fit: Fit | None, n_finished: int) -> list[Floats] | None:
    """What Thompson sampling acts on. Its random numbers are apart from those that pick the actions."""
    if plan.strategy != "thompson" or fit is None:
        return None
    require_coefficients(fit.policy, "Thompson sampling")
    return draw_contrasts(fit.training, np.random.default_rng([plan.call.seed, n_finished]))


def _call(plan: Plan, frame: pd.DataFrame) -> Call:
    """The plan's call, less the conditions on actions that nobody has taken yet, which `qlearn` refuses."""
    rules = plan.call.feasible
    if any(isinstance(rule, Mapping) for rule in rules):
        rows = Rows(Table(frame, plan.action_columns), np.arange(len(frame)))
        taken = read_actions(rows, plan.action_columns)
        rules = [
            {a: c for a, c in r.items() if taken.index(a) >= 0} if isinstance(r, Mapping) else r
            for r in rules
        ]
    return replace(plan.call, feasible=None if all(rule is None for rule in rules) else rules)
