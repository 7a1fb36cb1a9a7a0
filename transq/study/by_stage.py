"""`propensity=` and `censoring=`: arguments that may hold a formula for each stage."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, any_of
from ..errors import TransQError, show, warn
from ..formula import Expression, Scope, Texts, Vocabulary, learn_encoder, parse_formula
from ..formula.parse import Term
from ..imputation import Filling
from ..trajectories import Actions, Rows, as_column, per_stage
from ..trajectories.weights import is_by_row
from .by_task import ByTask, entries
from .imputing import filled_terms
from .prepared import Prepared


@dataclass
class ByStage:
    """The argument by stage, with what its formulas take from the caller, kept for evaluating the fit later."""

    by_stage: list[Any]
    scope: Scope
    columns: tuple[Any, ...]  # that the formulas read

    @classmethod
    def of(
        cls, name: str, given: Any, stages: Sequence[Any], columns: Collection[Any], scope: Scope
    ) -> ByStage:
        by_stage = [
            each.copy() if isinstance(each, dict | list | np.ndarray | pd.Series) else each
            for each in each_stage(name, given, stages)
        ]
        texts = _texts(by_stage, columns)
        read = tuple(texts.columns_read(columns, scope))
        return cls(by_stage, texts.capture(scope, read), read)

    @property
    def expressions(self) -> list[Expression]:
        return _texts(self.by_stage, ()).expressions(self.columns, self.scope)

    @property
    def is_by_row(self) -> bool:
        """Whether some stage has a number for each fitted row, which says nothing of other subjects."""
        return any(
            not isinstance(each, str | numbers.Real | Mapping | ByTask | None) for each in self.by_stage
        )

    def fillings(self, name: str, prepared: Prepared, t: int) -> list[Filling]:
        """Of the stage's formulas in which something is imputed. `name` is the argument's."""
        texts = (
            each
            for each in entries([self.by_stage[t]])
            if is_formula(each, prepared.trajectories.table.names)
        )
        terms = (terms_at(name, text, t, prepared.rows(t), self.scope) for text in texts)
        return [filling for each in terms if (filling := filled_terms(each, prepared, t))]

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # the scope may hold lambdas and modules

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def each_stage(name: str, given: Any, stages: Sequence[Any]) -> list[Any]:
    """A list is by stage, unless it is a longer one of numbers, and so by row."""
    if isinstance(given, ByTask):
        by_stage = {task: each_stage(name, entry, stages) for task, entry in given.entries.items()}
        return [ByTask({task: own[t] for task, own in by_stage.items()}) for t in range(len(stages))]
    given = as_column(given)
    if isinstance(given, list) and not (len(given) > len(stages) + 1 and is_by_row(given)):
        return per_stage(name, given, stages)
    return [given] * len(stages)


def is_formula(given: Any, columns: Collection[Any] = ()) -> bool:
    return isinstance(given, str) and "~" in given and given not in columns


def _right_side(text: str) -> str:
    """The left side, if there is one, only names what is modelled."""
    return "~" + text.partition("~")[2]


def _texts(by_stage: Sequence[Any], columns: Collection[Any]) -> Texts:
    return Texts([_right_side(each) for each in entries(by_stage) if is_formula(each, columns)], [])


def terms_at(name: str, text: str, t: int, rows: Rows, scope: Scope) -> list[Term]:
    """The terms of the argument's formula, less those that look back past the first stage."""
    formula = parse_formula(_right_side(text), rows.table.names, scope, f"Name the covariates of {name}=.")
    Vocabulary.learn(rows.table, formula.factors)
    terms = [term for term in formula.terms if not any(factor.is_void(t) for factor in term)]
    for factor in (factor for term in terms for factor in term):
        if factor.absent_rows(rows).any():
            raise TransQError(
                f"{factor.name} in the {name} formula lacks an earlier row. Use lag(x, fill=0)."
            )
    return terms


def covariates(
    terms: Sequence[Term], prepared: Prepared, t: int, at: Ints | slice, *, are_confounders: bool = False
) -> Floats:
    """The terms' design in these rows of a stage. It is NaN in a row that is incomplete, even after any imputation.

    If they `are_confounders`, so is a row in which one that does predict the action was imputed.
    """
    if filling := filled_terms(terms, prepared, t):
        encoded = filling.encoded
        if are_confounders:
            _warn_of_lacked_confounders(filling, prepared.trajectories.layout.tasks, at)
        is_known = encoded.complete & ~filling.is_unadjusted if are_confounders else encoded.complete
        return np.where(is_known[:, None], encoded.design.under(0).dense(), np.nan)[at]
    rows = prepared.rows(t).take(at)
    missing = (gone for term in terms for factor in term for gone in factor.missing_inputs(rows).values())
    complete = ~any_of(missing, len(rows))
    if not complete.any():
        return np.full((len(rows), 1), np.nan)
    encoder = learn_encoder(list(terms) or [()], rows.take(complete), Actions((0,), {}), len(rows))
    encoded = encoder.encode(rows, strict=False)
    return np.where(encoded.complete[:, None], encoded.design.dense(), np.nan)


def _warn_of_lacked_confounders(filling: Filling, tasks: Sequence[Any], at: Ints | slice) -> None:
    for k in np.unique(filling.task[at]).tolist():
        for each in itertools.compress(filling.recorded.inputs, filling.lacked_by(k)):
            warn(
                f"The propensity formula reads {each.label}, of which task {show(tasks[k])} lacks most or all. An "
                "imputed value cannot adjust for it, so if it decided the action there, the results are confounded.",
                topic=f"task {k} lacks the confounder {each.label}",
            )
