"""Learning a stage's coding from its rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import LARGEST, Floats, any_of, thinned
from ..errors import TransQError, warn
from ..trajectories import Actions, Rows, read_actions
from .encoder import Encoder, Factor
from .expression import Expression, Value, count_margins, powers_of
from .limits import check_design, check_margins
from .parse import Term
from .patsy_coding import Stub, code_terms
from .rowwise import is_row_wise
from .transforms import State


def learn_encoder(terms: Sequence[Term], rows: Rows, actions: Actions, n_rows: int) -> Encoder:
    """Learn levels and transforms, each from the `rows` that have its columns, for a design of `n_rows` rows."""
    expressions = list({id(factor): factor for term in terms for factor in term}.values())
    number = {id(expression): f for f, expression in enumerate(expressions)}
    check_design(n_rows, len(terms), f"The formula has {len(terms):,} terms.")
    check_margins(sum(count_margins(powers_of(term)) ** 2 for term in terms))
    evaluated = _evaluate(expressions, rows)
    undefined = np.zeros(len(rows), bool)  # as where log() meets a negative number
    for expression, (state, value) in zip(expressions, evaluated, strict=True):
        if not state and not expression.is_column:
            undefined |= value.missing & ~any_of(expression.missing_inputs(rows).values(), len(rows))
    if undefined.any() and not undefined.all():
        rows = rows.take(~undefined)
        actions = read_actions(rows, list(actions.columns)) if actions.columns else actions
        evaluated = _evaluate(expressions, rows)
    factors, stubs = [], []
    for expression, (state, value) in zip(expressions, evaluated, strict=True):
        _check_row_wise(expression, rows, state, value, actions)
        if value.column.levels is None:
            factor = Factor(expression, state, None, _origin(value.column.values))
        else:
            factor = Factor(expression, state, _levels(expression, rows, state, value, actions))
        factors.append(factor)
        signature = (expression.code, *map(type, factor.levels or ()))
        stubs.append(Stub(expression.name, factor.levels, len(factor.origin), signature, value.contrast))
    shape = tuple(tuple(number[id(factor)] for factor in term) for term in terms)
    _check_size(shape, stubs, n_rows)
    if () in shape and any(stub.label == "Intercept" and stub.levels is None for stub in stubs):
        raise TransQError(
            "The column 'Intercept' has the name of the formula's own intercept. Rename or drop it."
        )
    names, subterms = code_terms(shape, stubs)
    if not names:
        raise TransQError("The formula has no terms at this stage. Keep its intercept.")
    return Encoder(names, factors, subterms, actions)


def _levels(
    expression: Expression, rows: Rows, state: list[State], value: Value, actions: Actions
) -> tuple[Any, ...]:
    """The levels that occur, under any action."""
    if value.column.is_boolean:
        return (False, True)
    levels = value.column.present_levels()
    if expression.role(actions.columns) == "both":
        for a in range(len(actions)):
            column = expression.evaluate(rows.replacing(actions.taken(np.full(len(rows), a))), state).column
            levels = list(dict.fromkeys(levels + column.categorical().present_levels()))
    return tuple(levels)


def _origin(values: Floats) -> list[float]:
    """Each column's midrange if that lies over three ranges from zero, and otherwise 0."""
    if np.fmax.reduce(np.abs(values), axis=None) > LARGEST:
        raise TransQError(f"A covariate exceeds {LARGEST:g}, which cannot be squared safely. Rescale it.")
    values = values.reshape(len(values), -1)
    some = thinned(values, 200)
    if np.isnan(some).any():
        some = values[~np.isnan(values).any(axis=1)]
    ranges = zip(some.min(axis=0).tolist(), some.max(axis=0).tolist(), strict=True)
    return [(low + high) / 2 if abs(low + high) / 2 > 3 * (high - low) else 0.0 for low, high in ranges]


def _evaluate(expressions: Sequence[Expression], rows: Rows) -> list[tuple[list[State], Value]]:
    """What each expression learns from these rows, and its value."""
    found = []
    for expression in expressions:
        state: list[State] = []
        value = expression.evaluate(rows, state)
        if value.column.complaint:
            raise value.column.complaint.error()
        if value.missing.all():
            raise TransQError(f"{expression.name} is missing or undefined (NaN) in every row.")
        found.append((state, value))
    return found


def _check_row_wise(
    expression: Expression, rows: Rows, state: list[State], value: Value, actions: Actions
) -> None:
    if is_row_wise(expression, rows, state, value):
        return
    cause = f"{expression.name} depends on the other rows in the frame, so it means something else for"
    remedy = "Use center(), standardize() or lag(), or compute it as a column beforehand."
    if expression.role(actions.columns) != "state":
        raise TransQError(f"{cause} new data and for other actions. {remedy}")
    warn(f"{cause} new data. {remedy}")


def _check_size(terms: Sequence[tuple[int, ...]], stubs: Sequence[Stub], n_rows: int) -> None:
    """Refuse a design beyond the limits before anything of its size is allocated."""
    sizes = [stub.width if stub.levels is None else len(stub.levels) for stub in stubs]
    present = {frozenset(term) for term in terms}
    widths = [
        math.prod(sizes[f] - (stubs[f].levels is not None and frozenset(term) - {f} in present) for f in term)
        for term in terms
    ]
    if widths:
        largest = ":".join(stubs[f].label for f in terms[widths.index(max(widths))])
        cause = (
            f"Its largest term, {largest}, has {max(widths):,} columns; is an id being used as a category?"
        )
        check_design(n_rows, sum(widths), cause)
