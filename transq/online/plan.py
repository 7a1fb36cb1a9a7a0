"""An agent's arguments, checked and settled."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..api import Call
from ..errors import TransQError, check_choice, check_integer, check_optional_integer, count, few, show
from ..formula import Scope, Texts
from ..methods import TwoStep
from ..study.specification import texts_by_stage
from ..trajectories import Table, label_key, per_stage
from ..trajectories.stages import MOST_STAGES, read_stages
from .exploration import check_exploration
from .frames import categorical, objects, plain_frame, plain_value, stacked, with_categories
from .log import Row

PROBABILITY = "probability"
STRATEGIES = ("greedy", "thompson")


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
    strategy: str = "greedy"

    @property
    def texts(self) -> Texts:
        return Texts(self.call.formula, self.call.feasible)

    @property
    def action_columns(self) -> tuple[str, ...]:
        return self.call.actions[0]

    def action_cells(self, label: Any) -> Row:
        names = self.action_columns
        return dict(zip(names, label if len(names) > 1 else [label], strict=True))

    def history(self, rows: Sequence[Row]) -> pd.DataFrame:
        """The agent's own rows, with the source's categories."""
        _, stage, task = self.call.keys
        names = dict.fromkeys([*self.call.keys, *_names_in(rows), *self.columns, PROBABILITY])
        frame = pd.DataFrame(rows, columns=[name for name in names if self.shows_task or name != task])
        frame = frame if self.source is None else with_categories(frame, self.source)
        if not isinstance(frame[stage].dtype, pd.CategoricalDtype) and _in_order(self.stages) != self.stages:
            frame[stage] = categorical([self.stages.index(row[stage]) for row in rows], self.stages, True)
        return frame

    def training_frame(self, rows: Sequence[Row]) -> pd.DataFrame:
        """The source's rows and these, as a refit takes them."""
        names = list(self.columns)
        if any(map(callable, self.call.feasible)) and not self.texts.has_dot:  # it may read any column
            names += _names_in(rows)
        own = pd.DataFrame(rows, columns=list(dict.fromkeys(names)))
        return own if self.source is None else stacked([self.source, own])


def _names_in(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row if name != PROBABILITY))


def make_plan(
    call: Call,
    source: Any,
    actions: Any,
    horizon: int,
    explore: int,
    refit_every: int | None,
    exploration: Any,
    strategy: str,
    scope: Scope,
) -> Plan:
    if call.id is None or call.stage is None or call.target is None:
        raise TransQError(
            "An agent needs id= and stage=, the names of those columns in its history, and a target=."
        )
    if check_integer("horizon", horizon, 1) > MOST_STAGES:
        raise TransQError(f"horizon must be at most {MOST_STAGES:,}, not {horizon:,}.")
    names = call.actions[0]
    table = None if source is None else Table.of(source, names, call.keys)
    stages = _stages(call, table, int(horizon))
    texts, methods = texts_by_stage(call.formula, call.feasible, stages), call.given_methods(stages)
    if check_choice("strategy", strategy, STRATEGIES) == "thompson":
        if refit_every is None:
            raise TransQError('strategy="thompson" explores in order to learn, so it needs refit_every=.')
        if any(isinstance(method, TwoStep) for method in methods):
            raise TransQError('strategy="thompson" needs a method with coefficients, which TwoStep lacks.')
    action = call.action if isinstance(call.action, str) else list(call.action)
    call = replace(
        call,
        formula=texts.formulas,
        action=action,
        method=list(map(copy.copy, methods)),
        feasible=texts.rules,
    )
    given = per_stage("actions", actions, stages) if isinstance(actions, Mapping) else [actions] * len(stages)
    labels = [_actions(at_stage, names) for at_stage in given]
    check_exploration(exploration, [label for at_stage in labels for label in at_stage])

    read = texts.columns_read(None if table is None else table.names, scope)
    read += [*names, *(rule for rule in call.feasible if isinstance(rule, str)), *call.weight_columns(stages)]
    if PROBABILITY in (*read, *call.keys):
        raise TransQError(
            f"The agent records each action's probability in the column {PROBABILITY!r}. Rename yours."
        )
    if set(call.keys) & set(names):
        raise TransQError("action, id, stage and task must be different columns.")
    if table is not None and (texts.has_dot or any(map(callable, call.feasible))):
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
        scope=texts.capture(scope, columns),
        source=None if table is None else _source(table, call, columns, shows_task),
        shows_task=shows_task,
        explore=check_integer("explore", explore),
        refit_every=check_optional_integer("refit_every", refit_every, 1),
        exploration=dict(exploration) if isinstance(exploration, Mapping) else exploration,
        strategy=strategy,
    )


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
    is_counted = type(labels[0]) is int and labels == list(range(labels[0], labels[0] + len(labels)))
    if len(labels) < horizon and is_counted:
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
    frame = plain_frame(table, dict.fromkeys([*columns, task] if has_task else columns))
    if not has_task:
        if frame[[call.id, call.stage]].dropna().duplicated().any():
            raise TransQError(
                f"The source has duplicates of a subject and stage. Keep one row for each {call.id!r} and "
                f"{call.stage!r}. If ids repeat between cohorts, give task=."
            )
        label = "source" if call.target != "source" else "sources"
        frame[task] = objects([label if present else np.nan for present in frame.notna().any(axis=1)])
    return frame
