"""Refusing, on arrival, a step that would make every later sweep fail."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, few, show
from ..study import StageModel
from ..study.assemble import read_reward
from ..trajectories import Rows, Trajectories, read_actions
from ..trajectories.columns import label_key
from ..trajectories.table import no_such_column
from .stream_log import Step, as_rows


class StepChecker:
    def __init__(self, models: Sequence[StageModel]) -> None:
        self.models = models
        self._is_text: dict[str, bool] = {}
        expressions = [[e for e in (*model.inputs, model.response) if e] for model in models]
        # By stage, the columns that it or a later stage's lag reads.
        self._needed = [list(model.action) for model in models]
        for t, at_stage in enumerate(expressions):
            for v in (v for expression in at_stage for v in expression.variables if v.lag <= t):
                self._needed[t - v.lag].append(v.name)
        self._needed = [list(dict.fromkeys(names)) for names in self._needed]
        # Learnt transforms cannot be tried on a single row.
        self._computed = [
            [e for e in model.inputs if not e.is_column and not e.transforms] for model in models
        ]

    def check(self, earlier: list[Step], step: Step) -> None:
        t, kinds = len(earlier), {}
        for name in self._needed[t]:
            if name not in step:
                raise no_such_column(name, list(step))
            kind = _is_text(name, step[name])
            if kind is not None:
                kinds[name] = kind
        self._check_kinds(kinds, step)
        model = self.models[t]
        rule = model.feasibility
        is_plain = model.response is None or (
            model.response.is_column and not any(kinds.get(n) for n in model.response.current())
        )
        if self._computed[t] or not is_plain or rule.conditions or rule.column or rule.function:
            columns = list(dict.fromkeys([*step, *(name for names in self._needed for name in names)]))
            self._try(t, as_rows([[*earlier, step]], columns, list(model.action))[0].take([t]))
        self._is_text |= kinds

    def check_frame(self, found: Trajectories) -> None:
        found.table.label_columns |= set(self.models[0].action)
        kinds = {}
        for t, model in enumerate(self.models):
            rows = found.rows(t)[1]
            for name in self._needed[t] if len(rows) else ():
                column = rows.get(name)
                if not column.missing.all():
                    kinds[name] = column.numbers() is None
            for expression in model.inputs if len(rows) else ():
                if expression.absent_rows(rows).any():
                    raise TransQError(
                        f"{expression.name} lacks an earlier row at stage {t + 1}. Use lag(x, fill=0)."
                    )
                complaint = expression.evaluate(rows, []).column.complaint
                if complaint:
                    raise TransQError(complaint)
            if len(rows):
                self._try(t, rows)
        self._check_kinds(kinds, {})
        self._is_text |= kinds

    def _check_kinds(self, kinds: dict[str, bool], step: Step) -> None:
        for name, is_text in kinds.items():
            if self._is_text.get(name, is_text) != is_text:
                before, now = ("numbers", "text") if is_text else ("text", "a number")
                value = f" ({show(step[name])})" if name in step else ""
                raise TransQError(f"Column {name!r} has held {before} so far, but here is {now}{value}.")

    def _try(self, t: int, rows: Rows) -> None:
        model = self.models[t]
        read_reward(model, rows)
        for expression in self._computed[t]:
            expression.evaluate(rows, [])
        actions = read_actions(rows, model.action)
        taken = actions.find(rows)
        acted = np.flatnonzero(taken >= 0)
        barred = (
            model.feasibility.evaluate(rows.take(acted), actions.labels)[np.arange(len(acted)), taken[acted]]
            == 0
        )
        if barred.any():
            labels = [actions.labels[a] for a in np.unique(taken[acted][barred])]
            raise TransQError(
                f"At stage {t + 1} the action {few(labels)} was taken, which feasible= rules out."
            )


def _is_text(name: str, value: Any) -> bool | None:
    """Whether a value is text rather than a number; None if it is missing."""
    if type(value) is not float:
        if not pd.api.types.is_scalar(value):
            raise TransQError(f"Column {name!r} must hold a single value, not {show(value)[:80]}.")
        if pd.isna(value):
            return None
        value = label_key(value)
        if not isinstance(value, numbers.Real):
            return True
    if math.isinf(value):
        raise TransQError(f"Column {name!r} is infinite. Correct the value, or give NaN if it is missing.")
    return None if math.isnan(value) else False
