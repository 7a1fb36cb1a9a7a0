"""An agent's arguments, checked and settled."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..api import Call, check_method
from ..errors import TransQError, check_integer, count, few, show
from ..formula import Scope
from ..study import StageModel, specify
from ..study.specification import action_columns
from ..trajectories import Table, per_stage
from ..trajectories.columns import label_key
from ..trajectories.stages import MOST_STAGES, read_stages
from .exploration import check_exploration
from .frames import categorical, joined, like, objects, plain_frame, plain_value
from .names import conditions_of, has_dot, settle_names

PROBABILITY = "probability"

Row = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """What does not change while an agent runs. The call has a formula, method and feasibility for each stage."""

    call: Call
    stages: tuple[Any, ...]
    actions: list[tuple[Any, ...]]  # by stage
    columns: tuple[Any, ...]  # those a refit is given
    scope: Scope
    source: pd.DataFrame | None
    shows_task: bool  # the user named the task column
    explore: int
    refit_every: int | None
    exploration: Any

    @property
    def keys(self) -> tuple[str, str, str]:
        return str(self.call.id), str(self.call.stage), str(self.call.task)

    @property
    def action_columns(self) -> tuple[str, ...]:
        return action_columns(self.call.action, self.call.formula, is_long=True)[0]

    def action_cells(self, label: Any) -> Row:
        names = self.action_columns
        return dict(zip(names, label if len(names) > 1 else [label], strict=True))

    def models(self) -> list[StageModel]:
        call = self.call
        arguments = (
            call.formula,
            [self.action_columns],
            call.feasible,
            self.stages,
            self.columns,
            self.scope,
        )
        return specify(*arguments, is_long=True, keys=[*self.keys, *_ratios(call.method)])

    def history(self, rows: Sequence[Row]) -> pd.DataFrame:
        """The agent's own rows, with the source's categories."""
        id, stage, task = self.keys
        given = (name for row in rows for name in row if name != PROBABILITY)
        names = dict.fromkeys([id, stage, task, *given, *self.columns, PROBABILITY])
        if not self.shows_task:
            del names[task]
        source: Any = {} if self.source is None else self.source
        columns = {name: like([row.get(name, np.nan) for row in rows], source.get(name)) for name in names}
        if (
            not isinstance(columns[stage].dtype, pd.CategoricalDtype)
            and _in_order(self.stages) != self.stages
        ):
            columns[stage] = categorical([self.stages.index(row[stage]) for row in rows], self.stages, True)
        return pd.DataFrame(columns)

    def training_frame(self, rows: Sequence[Row]) -> pd.DataFrame:
        """The source's rows and these, as a refit takes them."""
        names = dict.fromkeys(self.columns)
        if any(map(callable, self.call.feasible)) and not has_dot(
            self.call.formula
        ):  # it may read any column
            names |= dict.fromkeys(name for row in rows for name in row if name != PROBABILITY)
        columns = {}
        for name in names:
            values = [row.get(name, np.nan) for row in rows]
            if self.source is None:
                columns[name] = like(values, None)
            else:
                first = self.source[name] if name in self.source else pd.Series(np.nan, self.source.index)
                columns[name] = joined(first, values) if rows else first
        return pd.DataFrame(columns)


def make_plan(
    call: Call,
    source: Any,
    actions: Any,
    horizon: int,
    explore: int,
    refit_every: int | None,
    exploration: Any,
    scope: Scope,
) -> Plan:
    if call.id is None or call.stage is None or call.target is None:
        raise TransQError(
            "An agent needs id= and stage=, the names of those columns in its history, and a target=."
        )
    if check_integer("horizon", horizon, 1) > MOST_STAGES:
        raise TransQError(f"horizon must be at most {MOST_STAGES:,}, not {horizon:,}.")
    names = action_columns(call.action, call.formula, is_long=True)[0]
    table = None if source is None else Table.of(source, names, (call.id, call.stage, call.task))
    stages = _stages(call, table, int(horizon))
    call = _by_stage(call, stages)
    given = per_stage("actions", actions, stages) if isinstance(actions, Mapping) else [actions] * len(stages)
    labels = [_actions(at_stage, names) for at_stage in given]
    check_exploration(exploration, [label for at_stage in labels for label in at_stage])

    conditions = conditions_of(call.feasible)
    read, kept = settle_names(call.formula, conditions, None if table is None else table.names, scope)
    read += [*names, *(rule for rule in call.feasible if isinstance(rule, str)), *_ratios(call.method)]
    if PROBABILITY in (*read, call.id, call.stage, call.task):
        raise TransQError(
            f"The agent records each action's chance in the column {PROBABILITY!r}. Rename yours."
        )
    if {call.id, call.stage, call.task} & set(names):
        raise TransQError("action, id, stage and task must be different columns.")
    if table is not None and (has_dot(call.formula) or any(map(callable, call.feasible))):
        read = [*(name for name in table.names if name != PROBABILITY), *read]
    columns = dict.fromkeys([call.id, call.stage, *read])
    shows_task, task = call.task is not None, call.task or "task"
    while not shows_task and task in columns:
        task += "_"
    call = replace(call, task=task)
    return Plan(
        call=call,
        stages=stages,
        actions=labels,
        columns=tuple(columns | {task: None}),
        scope=kept,
        source=None if table is None else _source(table, call, columns, shows_task),
        shows_task=shows_task,
        explore=check_integer("explore", explore),
        refit_every=None if refit_every is None else check_integer("refit_every", refit_every, 1),
        exploration=dict(exploration) if isinstance(exploration, Mapping) else exploration,
    )


def _by_stage(call: Call, stages: tuple[Any, ...]) -> Call:
    """The call with its own copy of each stage's formula, method and feasibility."""
    formulas, methods = per_stage("formula", call.formula, stages), per_stage("method", call.method, stages)
    given = call.feasible
    is_nested = isinstance(given, Mapping) and any(isinstance(rule, Mapping) for rule in given.values())
    rules = per_stage(
        "feasible", given if is_nested or isinstance(given, list) else [given] * len(stages), stages
    )
    for text in formulas:
        if not isinstance(text, str) or "~" not in text:
            raise TransQError(
                f"A formula is text with a ~, such as 'y ~ a * x' or '~ a * x', not {show(text)}."
            )
    for method in methods:
        if method is not None:
            check_method(method)
    rules = [dict(rule) if isinstance(rule, Mapping) else rule for rule in rules]
    action = call.action if isinstance(call.action, str) else list(call.action)
    return replace(
        call, formula=formulas, action=action, method=list(map(copy.copy, methods)), feasible=rules
    )


def _ratios(methods: Sequence[Any]) -> list[str]:
    named = (getattr(getattr(method, "shift", None), "ratio", None) for method in methods)
    return [name for name in named if isinstance(name, str)]


def _in_order(labels: Sequence[Any]) -> tuple[Any, ...] | None:
    """The labels in their natural order, if they have one."""
    try:
        return tuple(read_stages(Table({"stage": list(labels)}), "stage")[1])
    except TransQError:
        return None


def _stages(call: Call, table: Table | None, horizon: int) -> tuple[Any, ...]:
    """The source's stage labels; without one, those that the formulas name, or else 1, 2, ..."""
    if table is None:
        if isinstance(call.formula, Mapping) and len(call.formula) == horizon:
            return _in_order(list(call.formula)) or tuple(call.formula)
        return tuple(range(1, horizon + 1))
    labels = read_stages(table, str(call.stage))[1]
    if not labels:
        raise TransQError("The source has no rows. Pass None to learn without one.")
    if (
        len(labels) < horizon
        and type(labels[0]) is int
        and labels == list(range(labels[0], labels[0] + len(labels)))
    ):
        return tuple(range(labels[0], labels[0] + horizon))
    if len(labels) != horizon:
        remedy = "drop its later rows" if len(labels) > horizon else "number its stages 1, 2, ..."
        raise TransQError(
            f"horizon={horizon}, but the source has {count(len(labels), 'stage')} ({few(labels, 8)}). "
            f"Change horizon, or {remedy}."
        )
    return tuple(labels)


def _actions(given: Any, names: tuple[str, ...]) -> tuple[Any, ...]:
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise TransQError(
            f"actions must be a list of labels, or a dict of lists by stage, not {show(given)[:80]}."
        )
    labels = tuple(plain_value(tuple(a) if len(names) > 1 and isinstance(a, list) else a) for a in given)
    for label in labels:
        parts = label if isinstance(label, tuple) and len(names) > 1 else (label,)
        if len(parts) != len(names) or not all(
            pd.api.types.is_scalar(p) and pd.notna(p) and p not in (np.inf, -np.inf) for p in parts
        ):
            raise TransQError(
                f"Each action needs one value for {few(names)}, which {show(label)} does not give."
            )
    if not labels or len({label_key(label) for label in labels}) < len(labels):
        raise TransQError(f"actions must list at least one action, and none twice, not [{few(labels, 10)}].")
    return labels


def _source(table: Table, call: Call, columns: Iterable[Any], has_task: bool) -> pd.DataFrame:
    """The agent's own copy of the columns it reads, with a task for each row."""
    task = str(call.task)
    frame = plain_frame(table, dict.fromkeys([*columns, *[task] * has_task]))
    if not has_task:
        if frame[[call.id, call.stage]].dropna().duplicated().any():
            raise TransQError(
                f"The source has duplicates of a subject and stage. Keep one row for each {call.id!r} and "
                f"{call.stage!r}. If ids repeat between cohorts, give task=."
            )
        label = "source" if call.target != "source" else "sources"
        frame[task] = objects([label if present else np.nan for present in frame.notna().any(axis=1)])
    return frame
