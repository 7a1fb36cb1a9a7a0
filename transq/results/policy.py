"""Applying the fitted Q-functions to new rows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of, looked_up
from ..errors import TransQError, count, few, holding_warnings, show, warn, warn_once
from ..formula import Vocabulary
from ..imputation import Gaps
from ..induction import Learnt
from ..methods import StageFit
from ..methods.base import BINOMIAL
from ..solvers import Design
from ..study import StageCoding
from ..trajectories import Layout, Rows, Table, Trajectories, as_frame, explaining, locate_new
from ..trajectories.columns import label_key
from ..trajectories.layout import find_label
from .imputed import blank_rows, imputed_table, what_was_filled


def best_action(q: Floats, sign: int) -> Ints:
    """Each row's best action, the first among ties, or -1 where none has a value. With a `sign` of -1, the lowest."""
    best = np.argmax(np.where(np.isnan(q), -np.inf, sign * q), axis=1)
    return np.where(np.isnan(q).all(axis=1), -1, best)


def label_index(labels: Sequence[Any], name: str | None = None) -> pd.Index:
    """An index of the user's labels, in which a tuple stays one label."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def label_series(labels: Sequence[Any], positions: Ints, index: pd.Index, name: str | None) -> pd.Series:
    """The labels at these positions, NaN at -1."""
    return pd.Series(label_index(labels)).reindex(positions).set_axis(index).rename(name)


@dataclass(frozen=True)
class Rule:
    """One stage's Q-function."""

    coding: StageCoding
    fit: StageFit
    candidates: Bools
    saw_no_decision: bool  # some fitted rows had no decision to make

    @property
    def labels(self) -> list[Any]:
        """The actions that can be recommended."""
        return [label for label, is_open in zip(self.coding.labels, self.candidates, strict=False) if is_open]

    @property
    def looks_back(self) -> bool:
        return any(expression.deepest_lag for expression in self.coding.model.inputs)

    def encode(self, rows: Rows) -> tuple[Design, Bools]:
        """The rows' design, and which actions are open to each."""
        encoded = self.coding.encode(rows)
        allowed, _ = self.coding.open_actions(rows, encoded.complete)
        return encoded.design, allowed & self.candidates

    def gaps(self, rows: Rows) -> Gaps | None:
        """The rows as they are filled for advice; None if the fit does not impute."""
        encoder, imputer = self.coding.encoder, self.coding.imputer
        return imputer.fill(encoder, rows) if encoder and imputer else None

    def q_values(self, rows: Rows, supported: bool = False) -> Floats:
        """Rows by the coding's actions; NaN where an action is not open or a covariate is missing.

        With `supported`, also where an action would be the best but lacks support.
        """
        return (self.fit.supported_q_values if supported else self.fit.open_q_values)(*self.encode(rows))


@dataclass(frozen=True)
class Policy:
    """Every stage's rule, and how to find the stages in a frame."""

    layout: Layout
    rules: list[Rule]
    vocabulary: Vocabulary

    @classmethod
    def of(
        cls, layout: Layout, codings: Sequence[StageCoding], learnt: Sequence[Learnt], vocabulary: Vocabulary
    ) -> Policy:
        pairs = zip(codings, learnt, strict=True)
        return cls(
            layout, [Rule(c, s.fit, s.candidates, bool(s.stage.passive.any())) for c, s in pairs], vocabulary
        )

    def __repr__(self) -> str:
        actions = few(dict.fromkeys(label for rule in self.rules for label in rule.labels), 6)
        return f"<transq policy: {count(len(self.rules), 'stage')}, choosing among {actions}>"

    @property
    def sign(self) -> int:
        """1 if higher rewards are better, and -1 if lower ones are."""
        return self.rules[0].fit.sign

    @property
    def is_binomial(self) -> bool:
        """Whether Q-values lie between 0 and 1, and coefficients are in log odds."""
        return any(rule.fit.family == BINOMIAL for rule in self.rules)

    @property
    def direction(self) -> str:
        """That, as reports say it."""
        return f"{'Higher' if self.sign > 0 else 'Lower'} is better."

    @property
    def columns(self) -> list[slice]:
        """Where each stage's coefficients lie among all stages'."""
        ends = itertools.accumulate((len(rule.coding.structure.names) for rule in self.rules), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def table(self, new: pd.DataFrame) -> Table:
        actions = [name for rule in self.rules for name in rule.coding.model.action]
        table = Table.of(new, actions, (self.layout.id, self.layout.stage, self.layout.task))
        table.id = self.layout.id
        return table

    def split(self, new: pd.DataFrame, stage: Any, deciding: bool = False) -> list[tuple[int, Rows]]:
        """The rows of `new` to score at each stage; with `deciding`, less those that had no decision to make."""
        table, layout = self.table(new), self.layout
        everything = np.arange(table.n)
        if stage is not None or len(self.rules) == 1:
            t = 0 if stage is None else layout.position(stage)
            if not self.rules[t].fit.is_fitted:
                raise TransQError(
                    f"Stage {show(layout.stages[t])} had no decisions to fit, so it has no Q-function."
                )
            previous = self._locate(table).previous if self.rules[t].looks_back and table.n else None
            parts = [(t, Rows(table, everything, previous))]
        elif layout.stage is None or layout.stage not in table:
            where = f", or include the column {layout.stage!r}" if layout.is_long else ""
            raise TransQError(f"Say which stage to score, as in stage={show(layout.stages[0])}{where}.")
        elif table.n and (layout.align == "end" or any(rule.looks_back for rule in self.rules)):
            found = self._locate(table)
            parts = [(t, found.rows(t)[1]) for t in range(len(self.rules))]
        else:
            codes, labels = table.codes(layout.stage)
            seen = {int(code): layout.position(labels[code]) for code in np.unique(codes[codes >= 0])}
            time = looked_up([seen.get(code, -1) for code in range(len(labels))], codes)
            parts = [(t, Rows(table, everything[time == t])) for t in range(len(self.rules))]
        parts = [(t, rows) for t, rows in parts if len(rows) and self.rules[t].fit.is_fitted]
        if any(t and self.rules[t].coding.imputer and rows.previous is None for t, rows in parts):
            previous = self._earlier_rows(table)
            parts = [(t, replace(rows, previous=previous)) for t, rows in parts]
        for t, rows in parts:
            self._check_history(t, rows)
        self.check_new(table, [t for t, _ in parts])
        return [(t, rows.take(~self._has_no_decision(t, rows))) for t, rows in parts] if deciding else parts

    def check_new(self, table: Table, stages: Sequence[int], with_outcomes: bool = False) -> None:
        """Check that the rows are coded as the fitted ones. A column that several stages read warns once."""
        with holding_warnings() as held:
            for t in stages:
                self.rules[t].coding.model.check_new(table, self.vocabulary, with_outcomes)
        warn_once(held, set())

    def _has_no_decision(self, t: int, rows: Rows) -> Bools:
        """Rows like those that had none in fitting: the stage is over, with a reward, and there was no action."""
        models = [rule.coding.model for rule in self.rules]
        if not self.rules[t].saw_no_decision or not all(name in rows.table for name in models[t].action):
            return np.zeros(len(rows), bool)
        rewards = [model.response for model in (models[t : t + 1] if self.layout.is_long else models[t:])]
        rewards = [r for r in rewards if r and all(v.name in rows.table for v in r.variables)]
        is_over = any_of((~r.evaluate(rows, []).missing for r in rewards if r), len(rows))
        return is_over & models[t].lacks_action(rows)

    def _locate(self, table: Table) -> Trajectories:
        for name in (self.layout.id, self.layout.stage):
            if name not in table:
                raise TransQError(
                    f"There is no column {name!r}. It is needed to find each subject's earlier rows, so pass "
                    f"those rows too, with {self.layout.id!r} and {self.layout.stage!r}."
                )
        return locate_new(table, self.layout)

    def _earlier_rows(self, table: Table) -> Ints | None:
        """Each row's preceding one, if the frame shows it. An imputation can use those, but does not need them."""
        try:
            return self._locate(table).previous if self.layout.is_long else None
        except TransQError:
            return None

    def imputed(self, new: pd.DataFrame, stage: Any) -> pd.DataFrame:
        """The values that are filled in when these rows are scored."""
        found = ((t, self.rules[t].gaps(rows)) for t, rows in self.split(as_frame(new), stage))
        return imputed_table({self.layout.stages[t]: gaps for t, gaps in found if gaps})

    def warn_of_gaps(self, parts: Sequence[tuple[int, Rows]]) -> None:
        with holding_warnings():  # scoring the rows gives those
            found = {t: gaps for t, rows in parts if (gaps := self.rules[t].gaps(rows))}
        if not (text := what_was_filled(list(found.values()))):
            return
        for t, gaps in found.items():
            before = () if self.layout.is_long else self.rules[:t]
            earlier = {v.name for rule in before for f in rule.coding.model.factors for v in f.variables}
            if t and (is_blank := blank_rows(gaps, earlier)).any():
                text += (
                    f" At stage {show(self.layout.stages[t])} nothing new is recorded for "
                    f"{count(int(is_blank.sum()), 'row')} ({gaps.rows.describe(is_blank)}): leave out any subject who "
                    "had ended by then."
                )
                break
        warn(f"{text} imputed(new) lists the values.")

    def _check_history(self, t: int, rows: Rows) -> None:
        for expression in self.rules[t].coding.model.inputs:
            if not expression.deepest_lag:
                continue
            where = f"at stage {show(self.layout.stages[t])}"
            if expression.absent_rows(rows).all():
                raise TransQError(
                    f"{expression.name} {where} needs each subject's earlier rows; include them."
                )
            filled = ~rows.reaches(min(expression.deepest_lag, t)) & ~expression.absent_rows(rows)
            if t and filled.any() and self.layout.align == "start":
                warn(
                    f"{expression.name} {where} takes its fill value in {count(int(filled.sum()), 'row')} "
                    f"({rows.describe(filled)}), whose earlier rows are not in the frame."
                )

    def q_values(self, new: pd.DataFrame, stage: Any, deciding: bool = False) -> tuple[Floats, list[Any]]:
        """Rows by actions, and the actions' labels."""
        parts = self.split(new, stage, deciding)
        self.warn_of_gaps(parts)
        rules = self.rules if stage is None else [self.rules[self.layout.position(stage)]]
        fullest_first = sorted(rules, key=lambda rule: -len(rule.labels))
        labels = list(fullest_first[0].labels)
        for rule in fullest_first[1:]:  # 1 at one stage and "1" at another share a column
            keys = set(map(label_key, labels))
            labels += [label for label in rule.labels if label_key(label) not in keys]
        q = np.full((len(new), len(labels)), np.nan)
        for t, rows in parts:
            rule = self.rules[t]
            columns = np.array([find_label(label, labels) for label in rule.labels], np.int64)
            q[np.ix_(rows.positions, columns)] = rule.q_values(rows, deciding)[:, rule.candidates]
        return q, labels

    def predict(self, new: pd.DataFrame, stage: Any) -> pd.DataFrame:
        with explaining(new := as_frame(new)):
            q, labels = self.q_values(new, stage)
        return pd.DataFrame(q, new.index, label_index(labels))

    def recommend(self, new: pd.DataFrame, stage: Any) -> pd.Series:
        with explaining(new := as_frame(new)):
            q, labels = self.q_values(new, stage, deciding=True)
        return label_series(labels, best_action(q, self.sign), new.index, "recommended")
