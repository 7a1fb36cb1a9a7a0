"""Warnings of data that can be fitted, but probably do not mean what the analyst thinks."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from ..arrays import FEWEST_TO_TELL, thinned
from ..errors import count, few, show, warn
from ..formula import Expression
from ..formula.comparisons import comparisons
from ..formula.rowwise import is_row_wise
from ..formula.vocabulary import are_synonyms
from ..trajectories import Column, Rows, Trajectories
from ..trajectories.codes import holds, missing_codes, warn_of_missing_codes
from .prepared import Prepared
from .specification import Specification, StageModel
from .stray_labels import warn_of_stray_labels

_ID_SHARE = 0.8  # levels for each subject, from which a column looks like an id
_NONE_HINT = 'pandas reads an arm named "None" or "NA" as missing: give read_csv keep_default_na=False.'


def warn_of_columns(found: Trajectories, models: Specification) -> None:
    """Codes for missing values, stray spellings and ids, among the columns that are read."""
    actions = dict.fromkeys(name for model in models for name in model.action)
    uses: dict[str, list[Expression]] = defaultdict(list, {name: [] for name in actions})
    for expression in dict.fromkeys(e for model in models for e in model.expressions):
        for variable in expression.variables:
            uses[variable.name].append(expression)
    if found.layout.task and found.layout.task in found.table:
        warn_of_stray_labels(found.layout.task, np.bincount(found.task), found.layout.tasks)
    for name, expressions in uses.items():
        if name in (found.layout.id, found.layout.stage, found.layout.task):
            continue
        column = found.table.column(name)
        if column.levels and not column.complaint:
            counts = np.bincount(
                column.values[~column.missing].astype(np.int64), minlength=len(column.levels)
            )
            warn_of_stray_labels(name, counts, column.levels)
        codes = missing_codes(column)
        if codes and name in actions:
            outcome = "Those rows are left out, and it is never recommended; rename it if it is a treatment."
            warn_of_missing_codes(name, codes, int(holds(column, codes).sum()), outcome)
        elif not column.complaint and (codes := [c for c in codes if not _is_handled(c, expressions)]):
            warn_of_missing_codes(name, codes, int(holds(column, codes).sum()), "It is used as it stands.")
        if any(expression.is_column for expression in expressions):
            _warn_of_id(name, column, len(found.task))


def _is_handled(code: object, expressions: list[Expression]) -> bool:
    """Whether every term names the code, as `x.replace(-99, NA)` does."""
    pattern = re.compile(rf"(?<![\w.]){re.escape(repr(code))}(?![\d.])")
    return all(pattern.search(expression.code) for expression in expressions)


def _warn_of_id(name: str, column: Column, n_subjects: int) -> None:
    if name == "Unnamed: 0":
        warn("Column 'Unnamed: 0' is probably a saved index. Drop it, or give read_csv index_col=0.")
    elif column.levels and not column.complaint and n_subjects >= FEWEST_TO_TELL:
        n_levels = len(column.present_levels())
        if n_levels >= _ID_SHARE * n_subjects:
            warn(
                f"Column {name!r} has {n_levels:,} levels for {n_subjects:,} subjects, so it is probably an id, and "
                f"a saved fit would list them all. Give it as id=, or take it out: ~ . - {name}. To keep it, write "
                f"C({name}).",
                topic=f"{name} is an id",
            )


def warn_of_shape(prepared: Prepared) -> None:
    for t, coding in enumerate(prepared.codings):
        _check_reward(coding.model, prepared.rows(t))
    _warn_of_absent_actions(prepared)
    _warn_of_linear_actions(prepared)
    _warn_of_idle_rules(prepared)
    _warn_of_mixed_codings(prepared.trajectories, [coding.model for coding in prepared.codings])


def _check_reward(model: StageModel, rows: Rows) -> None:
    reward = model.response
    if (
        reward
        and not (reward.is_column or reward.is_survival)
        and not is_row_wise(reward, rows, [], reward.evaluate(rows, []))
    ):
        warn(
            f"The reward {reward.name} depends on the other rows, so it is worked out anew for each stage "
            "and each frame. Compute it as a column beforehand to keep one scale."
        )


def _warn_of_absent_actions(prepared: Prepared) -> None:
    """Warn of first rows without an action, and of a stage that offers no choice."""
    layout, stages = prepared.trajectories.layout, prepared.arrays.stages
    # Under align="end", subjects enter at different stages.
    lacks_action = prepared.at_entry([stage.passive.astype(float) for stage in stages]) == 1
    if layout.align == "start":
        lacks_action &= prepared.trajectories.positions[:, 0] >= 0
    if lacks_action.any() and any(
        c.encoder for c in (prepared.codings[:1] if layout.align == "start" else prepared.codings)
    ):
        first_rows = prepared.trajectories.first_rows[lacks_action]
        warn(
            f"There is a reward but no action in {count(len(first_rows), 'first-stage row')} "
            f"({prepared.trajectories.table.describe(first_rows)}), which count as having made no decision. "
            f"{_NONE_HINT}",
            topic="no first action",
        )
    for label, coding, stage in zip(layout.stages, prepared.codings, stages, strict=True):
        if len(coding.labels) == 1:
            warn(
                f"At stage {show(label)} the only action is {show(coding.labels[0])}, in "
                f"{count(int(np.count_nonzero(stage.weights)), 'row')}, so there is nothing to choose. If an arm is "
                f"absent: {_NONE_HINT}",
                topic=f"one action at {label}",
            )


def _warn_of_linear_actions(prepared: Prepared) -> None:
    """Warn of a numeric action with three or more values that enters only as a straight line."""
    linear = []
    for t, (coding, stage) in enumerate(zip(prepared.codings, prepared.arrays.stages, strict=True)):
        if coding.encoder:
            used = np.flatnonzero(stage.weights)
            rows = prepared.rows(t).take(thinned(used, 50))
            linear += [name for name in coding.model.action if coding.encoder.is_linear_in(name, rows)]
    for name in dict.fromkeys(linear):
        warn(
            f"The action {name!r} has three or more values but enters the formula linearly, so only its "
            f"extremes can be recommended. Write C({name}) to give each value its own effect."
        )


def _warn_of_idle_rules(prepared: Prepared) -> None:
    """Warn if a function given as `feasible=` rules nothing out, since its labels cannot be checked."""
    stages = prepared.arrays.stages
    rules_out = any((stage.allowed.any(axis=1) & ~stage.allowed.all(axis=1)).any() for stage in stages)
    if not rules_out and any(coding.model.feasibility.function for coding in prepared.codings):
        warn("feasible= rules out no action for any row. Check the labels that it tests against the frame's.")


def _warn_of_mixed_codings(found: Trajectories, models: Specification) -> None:
    """Warn of a compared label that some rows spell otherwise, as where cohorts were coded apart."""
    conditions = comparisons(e for model in models for e in model.feasibility.expressions)
    tests = comparisons(e for model in models for e in model.expressions)
    for test in (test for test in tests if test.labels):
        column = test.values(found.table)
        named = {x for other in tests if other.column == test.column for x in other.labels}
        others = [
            x for x in column.levels or () if x not in named and any(are_synonyms(x, y) for y in test.labels)
        ]
        if (
            not others
            and test in conditions
            and found.table.column(test.column).levels
            and test.column != found.layout.task
        ):
            others = _labels_of_tasks_apart(found, column, list(test.labels))
        if others:
            warn(
                f"Column {test.column!r} also holds {few(others)}, which {test.within} does not count as "
                f"{few(test.labels)}. If some rows or cohorts are coded otherwise, recode them.",
                topic=f"mixed codings in {test.column}",
            )


def _labels_of_tasks_apart(found: Trajectories, column: Column, labels: list[Any]) -> list[Any]:
    """The values of the tasks that share none with the tasks that hold one of these labels."""
    has_label = holds(column, labels)
    rows = [
        found.positions[(found.task == k)[:, None] & (found.positions >= 0)] for k in np.unique(found.task)
    ]
    values = [dict.fromkeys(column.take(own).present_levels()) for own in rows]
    usual = {x for own, held in zip(rows, values, strict=True) if has_label[own].any() for x in held}
    return list(dict.fromkeys(x for held in values if usual and usual.isdisjoint(held) for x in held))
