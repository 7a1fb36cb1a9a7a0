"""A stage's formula and its learnt coding, to and from the file."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from ..formula import Encoder, Expression, Feasibility
from ..formula.encoder import Factor, Subterm
from ..imputation import Imputer
from ..learner import LearntTerms
from ..study import StageCoding, StageModel
from ..trajectories import Actions, Column
from .codecs import Codec, by_name, expect, fields, list_of, optional, pairs
from .functions import Functions
from .imputers import IMPUTER
from .learnt import LEARNT, check_terms
from .values import INTEGER, LABELS, MATRIX, NUMBERS, TEXT, VALUE, VECTOR

_COLUMN = fields(Column, {"values": VECTOR, "levels": optional(LABELS)})
_SUBTERM = fields(
    Subterm, {"term": TEXT, "factors": list_of(INTEGER, tuple), "contrasts": list_of(optional(MATRIX), tuple)}
)


class Expressions:
    """The one list of expressions in a file, to which its stages refer by position."""

    def __init__(self, functions: Functions, saved: Any = ()) -> None:
        self.functions, self.saved = functions, list(saved)
        self._compiled = [self._compile(entry) for entry in self.saved]
        self._positions: dict[Expression, int] = {}

    def write(self, expression: Expression) -> int:
        if expression not in self._positions:
            self._positions[expression] = len(self.saved)
            scope = self.functions.write_scope([expression])
            self.saved.append({"name": expression.name, "code": expression.code, **scope})
        return self._positions[expression]

    def read(self, position: int) -> Expression:
        return self._compiled[position]

    def _compile(self, saved: Any) -> Expression:
        name, code = TEXT.read(saved["name"]), TEXT.read(saved["code"])
        return Expression(name, code, self.functions.read_scope(saved))


def coding_codec(expressions: Expressions) -> Codec:
    """The keys `formula`, `coding`, `imputation` and `learnt` of a stage. Versions 1 and 2 lack the last two."""
    expression, functions = Codec(expressions.write, expressions.read), expressions.functions
    feasibility = {
        "conditions": pairs(VALUE, expression, list),
        "column": optional(TEXT),
        "function": optional(
            Codec(lambda function: functions.add_argument("feasible", function), functions.get)
        ),
    }
    model = {
        "text": TEXT,
        "reward": optional(expression),
        "terms": list_of(list_of(expression, tuple), tuple),
        "dropped": list_of(TEXT, tuple),
        "action": list_of(TEXT, tuple),
        "feasible": fields(Feasibility, feasibility),
    }
    factor = {
        "expression": expression,
        "transforms": list_of(by_name(VALUE)),
        "levels": optional(LABELS),
        "shift": NUMBERS,
    }
    terms = {
        "columns": list_of(TEXT, tuple),
        "factors": list_of(fields(Factor, factor, {"transforms": "state", "shift": "origin"})),
        "products": list_of(_SUBTERM),
    }
    parts = fields(dict, terms, {"columns": "names", "products": "subterms"})
    encoder = Codec(
        lambda found: parts.write(found) | _write_actions(found.actions),
        lambda saved: Encoder(**parts.read(saved), actions=_read_actions(saved)),
    )
    coding = {
        "formula": fields(StageModel, model, {"reward": "response", "feasible": "feasibility"}),
        "coding": optional(encoder),
        "imputation": optional(IMPUTER),
        "learnt": optional(LEARNT),
    }
    whole = fields(
        _checked,
        coding,
        {"formula": "model", "coding": "encoder", "imputation": "imputer", "learnt": "terms"},
    )
    return Codec(whole.write, lambda saved: whole.read({"imputation": None, "learnt": None} | saved))


def _write_actions(actions: Actions) -> dict[str, Any]:
    columns = [{"name": name, **_COLUMN.write(column)} for name, column in actions.columns.items()]
    return {"actions": LABELS.write(actions.labels), "action_columns": columns}


def _read_actions(saved: Any) -> Actions:
    return Actions(
        LABELS.read(saved["actions"]), {c["name"]: _COLUMN.read(c) for c in saved["action_columns"]}
    )


def _checked(
    model: StageModel, encoder: Encoder | None, imputer: Imputer | None, terms: LearntTerms | None
) -> StageCoding:
    """The coding, if its parts agree with each other."""
    if encoder is not None:
        actions = encoder.actions
        expect(tuple(actions.columns) == model.action, "the action columns disagree")
        expect(all(map(pd.api.types.is_hashable, actions.labels)), "an action is not a label")
        expect(
            all(len(c.values) == len(actions) > 0 for c in actions.columns.values()), "the actions disagree"
        )
        for factor in encoder.factors:
            expect(len(factor.state) == len(factor.expression.transforms), "a transform lacks what it learnt")
        for subterm in encoder.subterms:
            for f, contrast in zip(subterm.factors, subterm.contrasts, strict=True):
                n_levels = 0 if contrast is None else len(contrast)
                matches = f >= 0 and n_levels == len(encoder.factors[f].levels or ())
                expect(matches, "a contrast does not match its levels")
        width = sum(math.prod(encoder.widths(subterm)) for subterm in encoder.subterms)
        expect(width == len(encoder.names), "the terms do not match the columns")
    expect(imputer is None or encoder is not None, "an imputation has no terms")
    if terms is not None:
        check_terms(terms, encoder)
    return StageCoding(model, encoder, imputer=imputer, terms=terms)
