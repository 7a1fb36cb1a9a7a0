"""Which of a stage's rows share a censoring curve. Arrays are by subject."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ..arrays import Floats
from ..formula import Expression
from ..formula.parse import Term
from .prepared import Prepared

# A stratum with fewer rows in a task takes the curve of all that task's rows. Its own would rest on one or two
# censoring times, and would often end with a censored row that nobody could stand for.
FEWEST_IN_STRATUM = 10


def stratifies(term: Term, action: Collection[str]) -> bool:
    """Whether a term of the censoring formula is made of the action and of `strata()` alone."""
    return bool(term) and all(_is_strata(factor) or factor.role(action) == "action" for factor in term)


def _is_strata(factor: Expression) -> bool:
    return factor.code.startswith("strata(")


def arms(prepared: Prepared, t: int) -> Floats:
    """The number of each subject's action. Those who took none are an arm of their own, -1."""
    encoder = prepared.codings[t].encoder
    found = np.full(len(prepared.weights), -1.0)
    if encoder is not None:
        found[prepared.subjects[t]] = np.maximum(encoder.actions.find(prepared.rows(t)), -1)
    return found


def strata(prepared: Prepared, t: int, terms: Sequence[Term]) -> Floats:
    """A number for each combination of these terms' values; NaN where a column of `strata()` is missing."""
    rows, action = prepared.rows(t), prepared.codings[t].model.action
    columns: list[Floats] = [np.zeros(len(rows))]
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        values = factor.evaluate(rows, []).column.values
        columns.append(np.nan_to_num(values, nan=np.inf) if factor.role(action) == "action" else values)
    table = np.column_stack(columns)
    is_known = ~np.isnan(table).any(axis=1)
    found = np.full(len(prepared.weights), np.nan)
    found[prepared.subjects[t][is_known]] = np.unique(table[is_known], axis=0, return_inverse=True)[1].ravel()
    return found
