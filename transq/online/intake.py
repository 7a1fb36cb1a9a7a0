"""Checking states and rewards as they arrive, so that nothing accepted can spoil a later fit."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import TransQError, few, nearest, show
from ..formula import Expression
from ..study.assemble import read_reward
from ..trajectories import Rows, Table, read_actions, read_column
from ..trajectories.columns import label_key
from ..trajectories.layout import find_label
from .frames import objects, plain_value
from .plan import PROBABILITY, Plan, Row

_LARGEST = 1e100  # its square must be finite


class Intake:
    """Turns what the user passes into rows. It changes nothing: new column kinds go into the dict it is given."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.models = plan, plan.models()
        names = plan.action_columns
        self._ours = {*plan.keys, *names, PROBABILITY}
        everything = [label for actions in plan.actions for label in actions]
        for label, _ in (pair for model in self.models for pair in model.feasibility.conditions):
            if find_label(label, everything) is None:
                raise TransQError(
                    f"feasible names {show(label)}, which is not an action. {nearest(label, everything)}"
                )
        self._action_columns = []
        for actions in plan.actions:
            table = Table({name: [plan.action_cells(a)[name] for a in actions] for name in names}, names)
            self._action_columns.append(read_actions(Rows(table, np.arange(len(actions))), names))

        # By stage, the columns read by it or by a later lag, and whether they may be missing.
        self._needed: list[dict[str, bool]] = [{} for _ in self.models]
        self._bare: set[str] = set()  # used as a term, so that its type decides its coding
        self._typed: set[str] = set()  # used anywhere outside C()
        for t, model in enumerate(self.models):
            for expression in (*model.inputs, *filter(None, [model.response])):
                self._note(expression, t, is_reward=expression is model.response)
            if model.feasibility.column:
                self._needed[t][model.feasibility.column] = False
        self._lists = {model.feasibility.column for model in self.models}
        rewards = [sorted(m.response.current() - self._ours) if m.response else [] for m in self.models]
        self.outcomes = []  # by stage, the columns that `observe` fills
        for model, own, needed in zip(self.models, rewards, self._needed, strict=True):
            known = set().union(*(expression.current() for expression in model.inputs))
            late = own if model.response else [name for name in needed if any(name in r for r in rewards)]
            self.outcomes.append([name for name in late if name not in known])
        self._trials = [[trial for e in model.inputs for trial in _trials(e)] for model in self.models]
        self._levels: dict[str, dict[Any, Any]] = {}
        self._kinds: dict[str, str] = {}
        if plan.source is not None:
            self._read_source(Table(plan.source))

    def _note(self, expression: Expression, t: int, is_reward: bool) -> None:
        blank = Rows(
            Table({v.name: [np.nan] for v in expression.variables}), np.arange(1), np.zeros(1, np.int64)
        )
        required = expression.missing_inputs(blank)
        for v in expression.variables:
            if v.lag <= t and v.name not in self._ours and (v.lag or not is_reward):
                needed = self._needed[t - v.lag]
                is_required = (f"lag({v.name})" if v.lag else v.name) in required
                needed[v.name] = needed.get(v.name, True) and not is_required
            if expression.is_column:
                self._bare.add(v.name)
            if not expression.code.startswith(("C(", "factor(")):
                self._typed.add(v.name)

    def _read_source(self, table: Table) -> None:
        for name in {name for needed in self._needed for name in needed} - self._lists:
            column = table.column(name)
            if column.levels is None:
                self._kinds[name] = "number"
            elif column.is_boolean:
                self._kinds[name] = "flag"
            else:
                self._levels[name] = {label_key(level): level for level in column.levels}
                is_text = [isinstance(key, str) for key in self._levels[name]]
                self._kinds[name] = "text" if all(is_text) else "either" if any(is_text) else "number"

    def state(self, episode_id: Hashable, t: int, state: Any, kinds: dict[str, str]) -> Row:
        """The row for a state at stage `t`, counted from 0."""
        id, stage, task = self.plan.keys
        given, label = as_dict(state, "A state"), self.plan.stages[t]
        if stage in given and find_label(given[stage], [label]) is None:
            raise TransQError(
                f"The state has {stage}={show(given[stage])}, but the episode is at stage {show(label)}."
            )
        late = self.outcomes[t]
        ignored = self._ours | set(late if len(late) == 1 else ())
        row = {name: value for name, value in given.items() if name not in ignored}
        for name, may_be_missing in self._needed[t].items():
            if name in row:
                row[name] = self._covariate(name, row[name], may_be_missing, kinds)
            elif name not in late:
                spare = [key for key in row if key not in self._needed[t]]
                hint = nearest(name, spare) if spare else ""
                raise TransQError(
                    f"The state lacks {name!r}. {hint if hint.startswith('Did') else ''}".strip()
                )
        return {id: episode_id, stage: label, task: self.plan.call.target, **row}

    def _covariate(self, name: str, value: Any, may_be_missing: bool, kinds: dict[str, str]) -> Any:
        if isinstance(value, float) and value != value:
            if may_be_missing:
                return value
            raise TransQError(f"{name!r} is missing, and the formula needs it.")
        if name in self._lists:
            return value
        if not pd.api.types.is_scalar(value) or isinstance(value, complex):
            raise TransQError(f"{name!r} must be one number or label, not {show(value)[:80]}.")
        key = label_key(value)
        if key in self._levels.get(name, ()):
            return (
                value
                if isinstance(value, str) and value in self._levels[name].values()
                else self._levels[name][key]
            )
        kind = "text" if isinstance(key, str) else "number"
        if kind == "number" and not abs(key) <= _LARGEST:
            raise TransQError(
                f"{name!r} must be finite, and at most {_LARGEST:g} in size, not {show(value)[:40]}."
            )
        expected = self._kinds.get(name) or (
            kinds.setdefault(name, kind) if name in self._typed else "either"
        )
        if expected == "flag" and key in (0, 1):
            return bool(key)
        if expected not in (kind, "either"):
            wanted = {"number": "a number", "text": "text", "flag": "True or False"}[expected]
            raise TransQError(f"{name!r} must be {wanted}, as in the rows so far, not {show(value)[:80]}.")
        if kind == "text" and name in self._bare and name not in self._levels:
            complaint = read_column(name, [value]).complaint
            if complaint:
                raise TransQError(complaint)
        return key if expected == "number" and not isinstance(value, numbers.Real) else value

    def outcome(self, rows: Sequence[Row], reward: Any) -> Row:
        """The episode's last row with its reward."""
        t, row = len(rows) - 1, rows[-1]
        model, names = self.models[t], self.outcomes[t]
        absent = [name for name in names if name not in row]
        if isinstance(reward, Mapping | pd.Series):
            given = as_dict(reward, "A reward")
            if not set(absent) <= given.keys() <= set(names):
                raise TransQError(
                    f"The reward here is made of [{few(names)}], but the dict has [{few(given)}]."
                )
        elif len(absent) == 1:
            given = {absent[0]: plain_value(reward)}
        elif absent or (names and model.response):
            raise TransQError(f"The reward here is made of {few(names)}. Pass a dict of their values.")
        elif reward is None or (isinstance(reward, numbers.Real) and reward == 0):
            given = {}
        else:
            raise TransQError(
                f"The formula takes no reward at this stage, so it must be 0, not {show(reward)[:80]}."
            )
        row = row | given
        is_computed = model.response is not None and not model.response.is_column
        for name in names:
            value = row[name]
            is_label = is_computed and isinstance(value, str)  # as in I(status == "alive")
            if not is_label and not (isinstance(value, numbers.Number) and _is_finite(value)):
                raise TransQError(f"The reward {name} must be a finite number, not {show(value)[:80]}.")
        if is_computed and np.isnan(read_reward(model, self.rows([*rows[:-1], row], t))).any():
            raise TransQError(
                f"The reward {model.response and model.response.name} is undefined for {show(reward)}."
            )
        return row

    def rows(self, rows: Sequence[Row], t: int) -> Rows:
        """Stage `t` of an episode, able to look back. It may lie ahead of the rows."""
        padded = [*rows, *[{}] * (t + 1 - len(rows))]
        names = dict.fromkeys([*self.plan.columns, *rows[-1]])
        data: dict[str, Any] = {name: [row.get(name, np.nan) for row in padded] for name in names}
        for name in (name for name in self._levels if self._kinds[name] != "text"):
            data[name] = objects(data[name]).astype("category")  # levels that look like numbers stay levels
        table = Table(data, self.plan.action_columns)
        table.id = self.plan.call.id
        return Rows(table, np.array([t]), np.arange(len(padded)) - 1)

    def open_actions(self, view: Rows, t: int) -> Bools:
        """Which of the stage's actions are feasible, once every term is known to have a value."""
        self._try(view, t, self._trials[t], is_complete=True)
        feasible = self.models[t].feasibility.evaluate(view, self.plan.actions[t])[0]
        if np.isnan(feasible).any():
            raise TransQError("A missing value leaves it unknown which actions are feasible.")
        if not feasible.any():
            raise TransQError("feasible= rules out every action for this state.")
        return feasible == 1

    def look_ahead(self, rows: Sequence[Row]) -> None:
        """Refuse a value that a later stage's lag could not use, as 0 in `log(lag(x))`."""
        for t in range(len(rows), len(self.models)):
            trials = [trial for trial in self._trials[t] if trial[0].deepest_lag > t - len(rows)]
            if trials:
                self._try(self.rows(rows, t), t, trials, is_complete=False)

    def _try(self, view: Rows, t: int, trials: Sequence[tuple[Expression, bool]], is_complete: bool) -> None:
        actions = self._action_columns[t]
        for expression, is_numeric in trials:
            rows = view
            if expression.role(actions.columns) != "state":
                rows = view.take(np.zeros(len(actions), np.int64)).replacing(actions.columns)
            if not is_complete and any(rows.get(v.name, v.lag).missing.any() for v in expression.variables):
                continue
            value = expression.evaluate(rows, [])
            if value.missing.any() or (np.abs(value.column.values) > _LARGEST).any():
                raise TransQError(f"{expression.name} is undefined, or too large, for these values.")
            if is_numeric and value.column.numbers() is None:
                raise TransQError(
                    f"{expression.name} needs a number, not {few(value.column.present_levels())}."
                )


def as_dict(given: Any, what: str) -> Row:
    if not isinstance(given, Mapping | pd.Series):
        raise TransQError(f"{what} is a dict from column to value, not a {type(given).__name__}.")
    values = {
        str(name): value if type(value) is float else plain_value(value) for name, value in given.items()
    }
    if len(values) < len(given):
        raise TransQError(f"{what} names a column twice.")
    return values


def _is_finite(value: Any) -> bool:
    return not isinstance(value, complex) and abs(value) <= _LARGEST


def _trials(expression: Expression, is_numeric: bool = False) -> list[tuple[Expression, bool]]:
    """What can be computed from one episode, and whether it must be a number.

    A transform such as `bs()` has to learn from many rows, so its arguments are tried in its place.
    """
    if not expression.transforms:
        return [(expression, is_numeric)] if is_numeric or not expression.is_column else []
    match ast.parse(expression.code, mode="eval").body:
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in expression.transforms:
            codes = map(ast.unparse, arguments if name == "te" else arguments[:1])
            inner = [Expression(expression.name, code, expression.functions) for code in codes]
            return [trial for e in inner if e.variables for trial in _trials(e, name not in e.functions)]
    return []
