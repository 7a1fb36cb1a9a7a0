"""Checking rows as they reach an agent or a stream, so that nothing accepted can spoil a later fit."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import LARGEST
from ..errors import TransQError, few, show, suggestion
from ..formula import Expression, Vocabulary
from ..study import StageModel
from ..study.assemble import read_reward
from ..study.imputing import fillable_columns
from ..study.survival import is_survival
from ..trajectories import Actions, Rows, Table, Trajectories, label_key, read_actions, read_column
from .frames import objects, plain_value
from .log import Row

Kinds = dict[str, str]  # by column: "number", "text", "flag" (True or False) or "either"
_WANTED = {"number": "a number", "text": "text", "flag": "True or False"}


class _Trial(NamedTuple):
    """A term, or a part of one, that can be computed from one episode."""

    expression: Expression
    is_numeric: bool


class Intake:
    """Checks values, and the terms computed from them. What it learns of a column goes into the `kinds` given.

    An agent passes each stage's `actions`. It has to choose among them, so it refuses a row whose terms have
    no value under one of them. A stream has none: it takes such a row, and its sweeps leave it out.
    """

    def __init__(
        self,
        models: Sequence[StageModel],
        id: str,
        actions: Sequence[Actions] | None = None,
        imputes: bool = False,
    ) -> None:
        if is_survival(models):
            raise TransQError(
                "An agent or a stream cannot use Surv(), whose weights need each subject's whole follow-up. Make "
                "the time lived in each stage the reward."
            )
        self.models, self._id, self._actions = models, id, actions
        self._fillable = fillable_columns(models, is_long=True) if imputes else set()
        # By stage, the columns read by it or by a later lag, and whether a decision needs their values.
        self.needed: list[dict[str, bool]] = [dict.fromkeys(model.action, False) for model in models]
        self._bare: set[str] = set()  # used as a term, so that its type decides its coding
        self._typed: set[str] = set()  # used anywhere outside C()
        self._lists = {model.feasibility.column for model in models}  # of feasible actions
        for t, model in enumerate(models):
            for expression in model.expressions:
                self._note(expression, t, is_reward=expression is model.response)
            if model.feasibility.column:
                self.needed[t][model.feasibility.column] = True
        self._bare -= set(models[0].action)
        self._trials = [[trial for e in model.inputs for trial in _trials(e)] for model in models]
        self._levels: dict[str, dict[Any, Any]] = {}  # of whole cohorts' categories, by `label_key`
        self.vocabulary = Vocabulary()  # an agent's source settles it
        # What a function given as feasible= may read, though a row lacks it.
        self.columns: Sequence[str] = ()

    def _note(self, expression: Expression, t: int, is_reward: bool) -> None:
        for i, v in enumerate(expression.variables):
            if v.lag <= t:
                needed = self.needed[t - v.lag]
                is_required = i not in expression.may_be_missing and (v.lag > 0 or not is_reward)
                needed[v.name] = needed.get(v.name, False) or is_required
            if expression.is_column:
                self._bare.add(v.name)
            if not expression.is_category:
                self._typed.add(v.name)

    def learn(self, table: Table, kinds: Kinds) -> None:
        """Take each column's kind and levels from a whole cohort, which must agree with the rows so far."""
        levels = {}
        for name in {name for needed in self.needed for name in needed if name in table} - self._lists:
            column = table.column(name)
            kind = "flag" if column.is_boolean else "number"
            if column.levels is not None and not column.is_boolean:
                levels[name] = self._levels.get(name, {}) | {label_key(x): x for x in column.levels}
                is_text = [isinstance(key, str) for key in levels[name]]
                kind = "text" if all(is_text) else "either" if any(is_text) else "number"
            if not column.missing.all():
                before = kinds.setdefault(name, kind)
                if (before == "text") != (kind == "text") and "either" not in (before, kind):
                    raise TransQError(f"{name!r} must be {_WANTED[before]}, as in the rows so far.")
        self._levels |= levels

    def check_row(self, t: int, row: Row, kinds: Kinds, later: Collection[str] = ()) -> None:
        """Check each value that stage `t` or a later lag reads. The `later` columns may be absent."""
        for name, is_required in self.needed[t].items():
            if name in row:
                self._check_cell(name, row[name], is_required, kinds)
            elif name not in later:
                spare = [key for key in row if key not in self.needed[t]]
                raise TransQError(f"The row lacks {name!r}. {suggestion(name, spare)}".strip())

    def _check_cell(self, name: str, value: Any, is_required: bool, kinds: Kinds) -> None:
        if isinstance(value, float) and np.isnan(value):
            if is_required and self._actions and name not in self._fillable:
                raise TransQError(f"{name!r} is missing, and the formula needs it.")
            return
        if name in self._lists:
            return
        if not pd.api.types.is_scalar(value) or isinstance(value, complex):
            raise TransQError(
                f"{name!r} must be a single value, one number or label, not {show(value)[:80]}."
            )
        key = label_key(value)
        if key in self._levels.get(name, ()):
            return
        kind = "text" if isinstance(key, str) else "number"
        if kind == "number" and not abs(key) <= LARGEST:
            raise TransQError(f"{name!r} is infinite, or beyond {LARGEST:g} in size: {show(value)[:40]}.")
        # A stream's later labels may be such as "5 mg", as long as its first is plainly text.
        is_judged = name not in self._levels and (self._actions or name not in kinds)
        expected = kinds.setdefault(name, kind) if name in self._typed else kinds.get(name, "either")
        if expected == "flag" and (key in (0, 1) or not self._actions):
            expected = "number"
        if expected not in (kind, "either"):
            found = f"{'the text' if kind == 'text' else 'the number'} {show(value)[:80]}"
            raise TransQError(f"{name!r} must be {_WANTED[expected]}, as in the rows so far, not {found}.")
        if (
            kind == "text"
            and name in self._bare
            and is_judged
            and (complaint := read_column(name, [value]).complaint)
        ):
            raise complaint.error()

    def in_form(self, name: str, value: Any, kinds: Kinds) -> Any:
        """A checked value as its column holds it: "54" as a number, 1 as True, or 1.0 as the level 1."""
        if not isinstance(value, str | numbers.Number) or name in self._lists or value != value:
            return value
        key, levels = label_key(value), self._levels.get(name, {})
        if key in levels:
            return value if isinstance(value, str) and value in levels.values() else levels[key]
        if kinds.get(name) == "flag":
            return bool(key)
        return key if kinds.get(name) == "number" and not isinstance(value, numbers.Real) else value

    def view(self, episodes: Sequence[Sequence[Row]]) -> Rows:
        """Every row of these episodes, able to look back along its own."""
        rows = [row for episode in episodes for row in episode]
        names = dict.fromkeys(name for found in (self.columns, *self.needed, *rows) for name in found)
        data: dict[str, Any] = {name: [row.get(name, np.nan) for row in rows] for name in names}
        for name, levels in self._levels.items():
            if not all(isinstance(key, str) for key in levels):  # levels that look like numbers stay levels
                data[name] = objects(data[name]).astype("category")
        table = Table(data, self.models[0].action)
        table.id = self._id
        positions = np.arange(len(rows))
        is_first = np.array([t == 0 for episode in episodes for t in range(len(episode))], bool)
        return Rows(table, positions, np.where(is_first, -1, positions - 1))

    def at(self, rows: Sequence[Row], t: int) -> Rows:
        """Stage `t` of one episode, which may lie ahead of its rows."""
        blanks: list[Row] = [{} for _ in range(len(rows), t + 1)]
        return self.view([[*rows, *blanks]]).take([t])

    def check_terms(self, view: Rows, t: int) -> None:
        """Refuse rows in which a term is infinite, or text where it must be a number, or coded otherwise."""
        self.models[t].check_new(view.table, self.vocabulary)
        for trial in self._trials[t]:
            self._try(trial, view, t)

    def look_ahead(self, rows: Sequence[Row]) -> None:
        """Refuse a value that a later stage's lag could not use, as 0 in `log(lag(x))`."""
        for t in range(len(rows), len(self.models)):
            trials = [trial for trial in self._trials[t] if trial.expression.deepest_lag > t - len(rows)]
            if trials:
                view = self.at(rows, t)
                for trial in trials:
                    self._try(trial, view, t, is_ahead=True)

    def _try(self, trial: _Trial, rows: Rows, t: int, is_ahead: bool = False) -> None:
        expression = trial.expression
        if self._actions and expression.role(self.models[t].action) != "state":
            each = self._actions[t]
            rows = rows.take(np.zeros(len(each), np.int64)).replacing(each.columns)
        lacking = {v.name for v in expression.variables if rows.get(v.name, v.lag).missing.any()}
        if lacking and (is_ahead or lacking <= self._fillable):
            return
        value = expression.evaluate(rows, [])
        if (self._actions and value.missing.any()) or (np.abs(value.column.values) > LARGEST).any():
            raise TransQError(f"{expression.name} is undefined, or too large, for these values.")
        if trial.is_numeric and value.column.numbers() is None:
            raise TransQError(f"{expression.name} needs a number, not {few(value.column.present_levels())}.")

    def check_step(self, rows: Sequence[Row]) -> None:
        """Check an episode's last row, whose action and reward came with it."""
        t = len(rows) - 1
        model, rule = self.models[t], self.models[t].feasibility
        reward = model.response
        is_plain = not reward or (reward.is_column and not isinstance(rows[t][reward.variables[0].name], str))
        if self._trials[t] or not is_plain or rule.conditions or rule.column or rule.function:
            self._check_taken(self.at(rows, t), t)

    def check_cohort(self, found: Trajectories) -> None:
        """Check whole episodes that came as a frame."""
        for t, model in enumerate(self.models):
            rows = found.rows(t)[1]
            for expression in model.inputs if len(rows) else ():
                if expression.absent_rows(rows).any():
                    raise TransQError(
                        f"{expression.name} lacks an earlier row at stage {t + 1}. Use lag(x, fill=0)."
                    )
                if expression.is_column:
                    self._try(_Trial(expression, is_numeric=False), rows, t)
                if not expression.transforms and (
                    complaint := expression.evaluate(rows, []).column.complaint
                ):
                    raise complaint.error()
            if len(rows):
                self._check_taken(rows, t)

    def _check_taken(self, rows: Rows, t: int) -> None:
        """Check the terms, the reward, and that the action taken was feasible."""
        model = self.models[t]
        self.check_terms(rows, t)
        read_reward(model, rows)
        actions = read_actions(rows, model.action)
        taken = actions.find(rows)
        feasible = model.feasibility.evaluate(rows.take(taken >= 0), actions.labels)
        taken = taken[taken >= 0]
        if barred := [
            actions.labels[a] for a in np.unique(taken[feasible[np.arange(len(taken)), taken] == 0])
        ]:
            raise TransQError(
                f"At stage {t + 1} the action {few(barred)} was taken, which feasible= rules out."
            )


def as_row(given: Any, what: str) -> Row:
    if not isinstance(given, Mapping | pd.Series):
        raise TransQError(f"{what} is a dict from column to value, not a {type(given).__name__}.")
    row = {str(name): value if type(value) is float else plain_value(value) for name, value in given.items()}
    if len(row) < len(given):
        raise TransQError(f"{what} names a column twice.")
    return row


def _trials(expression: Expression, is_numeric: bool = False) -> list[_Trial]:
    """A transform such as `bs()` has to learn from many rows, so its arguments are tried in its place."""
    if not expression.transforms:
        return [_Trial(expression, is_numeric)] if is_numeric or not expression.is_column else []
    match ast.parse(expression.code, mode="eval").body:
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in expression.transforms:
            codes = map(ast.unparse, arguments if name == "te" else arguments[:1])
            inner = [Expression(expression.name, code, expression.functions) for code in codes]
            return [trial for e in inner if e.variables for trial in _trials(e, name not in e.functions)]
    return []
