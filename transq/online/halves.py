"""An agent's row arrives in two halves: the state before its action, and the reward after it."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import LARGEST, Bools
from ..errors import TransQError, few, nearest, show
from ..formula import Vocabulary
from ..study.assemble import read_reward
from ..study.imputing import IMPUTE
from ..trajectories import Rows, Table, find_label, read_actions
from .frames import plain_value
from .intake import Intake, Kinds, as_row
from .log import Row
from .plan import PROBABILITY, Plan


class Halves:
    """Turns what the user passes to an agent into checked rows."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.models = plan, plan.call.models(plan.stages, plan.columns, plan.scope)
        names, everything = plan.action_columns, [label for actions in plan.actions for label in actions]
        for label, _ in (pair for model in self.models for pair in model.feasibility.conditions):
            if find_label(label, everything) is None:
                raise TransQError(
                    f"feasible names {show(label)}, which is not an action. {nearest(label, everything)}"
                )
        tables = [Table(pd.DataFrame(map(plan.action_cells, actions)), names) for actions in plan.actions]
        actions = [read_actions(Rows(table, np.arange(table.n)), names) for table in tables]
        self.intake = Intake(self.models, plan.call.keys[0], actions, imputes=plan.call.missing == IMPUTE)
        self.intake.columns = plan.columns
        self._ours = {*plan.call.keys, *names, PROBABILITY}
        self._source_kinds: Kinds = {}
        if plan.source is not None:
            source, expressions = Table(plan.source, names), [e for m in self.models for e in m.expressions]
            self.intake.learn(source, self._source_kinds)
            self.intake.vocabulary = Vocabulary.learn(source, expressions, growing=self._ours)

        rewards = [sorted(m.response.current() - self._ours) if m.response else [] for m in self.models]
        self.outcomes = []  # by stage, the columns that `observe` fills
        for model, own, needed in zip(self.models, rewards, self.intake.needed, strict=True):
            known = set().union(*(expression.current() for expression in model.inputs))
            late = own if model.response else [name for name in needed if any(name in r for r in rewards)]
            self.outcomes.append([name for name in late if name not in known])

    def state(self, episode_id: Hashable, t: int, state: Any, kinds: Kinds) -> Row:
        """The row for a state at stage `t`, counted from 0. New columns' kinds go into `kinds`."""
        id, stage, task = self.plan.call.keys
        given, label, late = as_row(state, "A state"), self.plan.stages[t], self.outcomes[t]
        if stage in given and find_label(given[stage], [label]) is None:
            raise TransQError(
                f"The state has {stage}={show(given[stage])}, but the episode is at stage {show(label)}."
            )
        ignored = self._ours | set(late if len(late) == 1 else ())
        given = {name: value for name, value in given.items() if name not in ignored}
        kinds |= self._source_kinds
        self.intake.check_row(t, given, kinds, later=self._ours.union(late))
        needed = self.intake.needed[t]
        row = {
            name: self.intake.in_form(name, v, kinds) if name in needed else v for name, v in given.items()
        }
        return {id: episode_id, stage: label, task: self.plan.call.target, **row}

    def open_actions(self, view: Rows, t: int) -> Bools:
        """Which of the stage's actions are feasible, once every term is known to have a value."""
        self.intake.check_terms(view, t)
        feasible = self.models[t].feasibility.evaluate(view, self.plan.actions[t])[0]
        if np.isnan(feasible).any():
            raise TransQError("A missing value leaves it unknown which actions are feasible.")
        if not feasible.any():
            raise TransQError("feasible= rules out every action for this state.")
        return feasible == 1

    def outcome(self, rows: Sequence[Row], reward: Any) -> Row:
        """The episode's last row with its reward."""
        t, response = len(rows) - 1, self.models[len(rows) - 1].response
        row = rows[t] | self._reward_cells(rows[t], t, reward)
        is_computed = response is not None and not response.is_column
        for name in self.outcomes[t]:
            value = row[name]
            is_label = is_computed and isinstance(value, str)  # as in I(status == "alive")
            is_number = isinstance(value, numbers.Number) and not isinstance(value, complex)
            if not is_label and not (is_number and abs(value) <= LARGEST):
                raise TransQError(f"The reward {name} must be a finite number, not {show(value)[:80]}.")
        if (
            response
            and is_computed
            and np.isnan(read_reward(self.models[t], self.intake.at([*rows[:t], row], t)))
        ):
            raise TransQError(f"The reward {response.name} is undefined for {show(reward)}.")
        return row

    def _reward_cells(self, row: Row, t: int, reward: Any) -> Row:
        names = self.outcomes[t]
        absent = [name for name in names if name not in row]
        if isinstance(reward, Mapping | pd.Series):
            given = as_row(reward, "A reward")
            if not set(absent) <= given.keys() <= set(names):
                raise TransQError(
                    f"The reward here is made of [{few(names)}], but the dict has [{few(given)}]."
                )
            return given
        if len(absent) == 1:
            return {absent[0]: plain_value(reward)}
        if absent or (names and self.models[t].response):
            raise TransQError(f"The reward here is made of {few(names)}. Pass a dict of their values.")
        if reward is None or (isinstance(reward, numbers.Real) and reward == 0):
            return {}
        raise TransQError(
            f"The formula takes no reward at this stage, so it must be 0, not {show(reward)[:80]}."
        )
