"""The subgroups that `by=` names, and the effects to estimate in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Bools
from ...errors import TransQError, count, few, nearest, show
from ...formula import Expression, Scope, Vocabulary
from ...formula.parse import parse_expression
from ...formula.transforms import State
from ...trajectories import find_label
from .estimates import Estimand
from .study import Study

EVERYONE = "all"
# A column with more values is a measurement, and each of its groups too small to tell anything.
MOST_GROUPS = 30


class Groups:
    """By stage, each group's name and its rows in every task; and what a reader should know of them."""

    def __init__(self, study: Study, by: Any, scope: Scope) -> None:
        texts = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
            raise TransQError(
                f"by must be a column's name, a condition such as 'age > 65', or a list of these, not {show(by)[:80]}."
            )
        self._prepared, self.notes = study.prepared, list[str]()
        self.by_stage: list[dict[str, Bools]] = [
            {EVERYONE: np.ones(len(s.subjects), bool)} for s in study.stages
        ]
        table = study.prepared.trajectories.table
        for text in texts:
            expression = parse_expression(text, table.names, scope)
            Vocabulary.learn(table, [expression])  # which refuses a label that the column never holds
            self._add(study, text, expression)

    def _add(self, study: Study, text: str, expression: Expression) -> None:
        labels = self._prepared.trajectories.layout.stages
        deciding = [t for t, decisions in enumerate(study.stages) if decisions.weights.any()]
        known = [t for t in deciding if self._is_known(expression, t)]
        if not known:
            raise TransQError(
                f"by={text!r} is not known before any decision, so its groups would be the result of treatment. In "
                "long data, lag() gives an earlier stage's value."
            )
        if skipped := [labels[t] for t in deciding if t not in known]:
            self.notes.append(f"{text} is not known at stage {few(skipped)}, which has no such groups.")
        if unsure := [labels[t] for t in known if self._is_first_read_later(expression, t)]:
            self.notes.append(
                f"Only a later formula reads {text}. Its groups at stage {few(unsure)} mean something only if it was "
                "measured before that decision."
            )
        state: list[State] = []
        for t in known:
            in_target = (study.stages[t].weights > 0) & (study.stages[t].stage.task == 0)
            column = expression.evaluate(self._prepared.rows(t), state, is_condition=True).column
            if (
                column.values.ndim > 1
                or len(np.unique(column.values[in_target & ~column.missing])) > MOST_GROUPS
            ):
                raise TransQError(
                    f"by={text!r} has over {MOST_GROUPS} values. Give a condition such as '{text} > 50', or bands "
                    f"such as 'cut({text}, 3)'."
                )
            column = column.categorical()
            codes = np.unique(column.values[in_target & ~column.missing]).astype(np.int64).tolist()
            assert column.levels is not None
            for code in codes[::-1] if column.is_boolean else codes:
                self.by_stage[t][_name(text, expression, column.levels[code])] = column.values == code
            if n_missing := int((in_target & column.missing).sum()):
                self.notes.append(
                    f"At stage {show(labels[t])}, {count(n_missing, 'target subject')} with no value of {text} "
                    "are in none of its groups."
                )

    def _is_known(self, expression: Expression, t: int) -> bool:
        """Whether it reads no action or outcome of this stage or, in wide data, of a later one."""
        is_long = self._prepared.trajectories.layout.is_long
        models = [coding.model for coding in self._prepared.codings]
        inputs = set().union(*(e.current() for model in models[: t + 1] for e in model.inputs))
        before = set() if is_long else set().union(*(m.response.current() for m in models[:t] if m.response))
        unknown: set[str] = set()
        for model in models[t : t + 1] if is_long else models[t:]:
            unknown |= {
                *model.action,
                *(model.response.outcome() - inputs - before if model.response else ()),
            }
        return not (expression.current() & unknown or expression.is_final or expression.lacks_fill(t))

    def _is_first_read_later(self, expression: Expression, t: int) -> bool:
        read = [set().union(*(e.current() for e in coding.model.inputs)) for coding in self._prepared.codings]
        only_later = set().union(*read[t + 1 :]).difference(*read[: t + 1])
        return not self._prepared.trajectories.layout.is_long and bool(expression.current() & only_later)


def _name(text: str, expression: Expression, level: Any) -> str:
    if isinstance(level, bool):
        return text if level else f"not {text}" if expression.is_column else f"not ({text})"
    return f"{expression.variables[0].name} in {level}" if text.startswith("cut(") else f"{text} = {level}"


def estimands(study: Study, groups: Sequence[Mapping[str, Bools]], reference: Any = None) -> list[Estimand]:
    """Each action against the reference: by default a stage's first, and also where it lacks the one named."""
    found, is_found = [], reference is None
    for t, (decisions, coding) in enumerate(zip(study.stages, study.prepared.codings, strict=True)):
        taken = np.flatnonzero(np.bincount(decisions.stage.design.action, decisions.weights)).tolist()
        named = None if reference is None else find_label(reference, [coding.labels[a] for a in taken])
        is_found |= named is not None
        if len(taken) > 1:
            first = taken[named or 0]
            others = (a for a in taken if a != first)
            found += [Estimand(t, a, first, *group) for a in others for group in groups[t].items()]
    if not is_found:
        labels = dict.fromkeys(label for coding in study.prepared.codings for label in coding.labels)
        raise TransQError(
            f"reference names the action {show(reference)}, which nobody took. {nearest(reference, labels)}"
        )
    return found
