"""Fitting an agent's Q-functions, with or without episodes of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..api import Call, learn
from ..arrays import one_thread
from ..errors import TransQError, few, show, warn
from ..results import Fit, make_fit
from ..study import Prepared
from ..trajectories import Rows, Table, read_actions
from ..trajectories.columns import label_key
from ..trajectories.layout import find_label
from .plan import Plan, Row


def refit(plan: Plan, rows: Sequence[Row]) -> Fit:
    """Fit the source and the rows of finished episodes."""
    frame = plan.training_frame(rows)
    if plan.source is None:
        call = replace(_call(plan, frame), task=None, target=None)
        frame = frame.drop(columns=plan.keys[2])
    else:
        call = _call(plan, frame)
    fit = call.fit(frame, plan.scope, stages=plan.stages)
    for stage, actions, rule in zip(plan.stages, plan.actions, fit.policy.rules, strict=True):
        known = {label_key(label) for label in rule.labels}
        untried = [label for label in actions if label_key(label) not in known]
        if known and untried:
            warn(
                f"No row that was fitted took action {few(untried)} at stage {show(stage)}, so it is not chosen there."
            )
    return fit


def check_source(plan: Plan) -> Prepared:
    """Raise now whatever the source would raise at the first fit. Returns it as arrays."""
    frame = plan.training_frame([])
    codes, labels = Table(frame).codes(plan.keys[2])
    tasks = [labels[code] for code in np.unique(codes[codes >= 0])]
    has_target = find_label(plan.call.target, tasks) is not None
    call = _call(plan, frame)
    prepared = (call if has_target or not tasks else replace(call, target=tasks[0])).prepare(
        frame, plan.scope, plan.stages
    )
    for stage, actions, coding in zip(plan.stages, plan.actions, prepared.codings, strict=True):
        keys = {label_key(label) for label in actions}
        foreign = [label for label in coding.labels if label_key(label) not in keys]
        if foreign:
            raise TransQError(
                f"At stage {show(stage)} the source took action {few(foreign)}, but actions= lists {few(actions, 10)}. "
                "Recode the source, or list every action and close some with feasible=."
            )
    prepared = prepared if has_target else _with_empty_target(prepared, plan.call.target)
    call.methods(prepared)
    return prepared


def fit_source(plan: Plan, prepared: Prepared) -> Fit | None:
    """The fit before any episode; None if the method has nothing to learn from."""
    call = _call(plan, plan.training_frame([]))
    methods = call.methods(prepared)
    if not (prepared.trajectories.task == 0).any() and not any(method.uses_sources for method in methods):
        return None
    with one_thread():
        fit, messages = make_fit(learn(prepared, methods), call.describe())
    for message in messages:
        if "rests on the sources alone" not in message:  # as was asked
            warn(message)
    return fit


def _with_empty_target(prepared: Prepared, target: object) -> Prepared:
    """Make every task a source."""
    study, found = prepared.study, prepared.trajectories
    stages = [replace(stage, task=stage.task + 1) for stage in study.stages]
    layout = replace(found.layout, tasks=(target, *found.layout.tasks))
    return replace(
        prepared,
        study=replace(study, stages=stages, n_tasks=study.n_tasks + 1),
        trajectories=replace(found, task=found.task + 1, layout=layout),
    )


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
