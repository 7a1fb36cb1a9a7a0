"""A stage's formula and its learnt coding, to and from the file."""

from __future__ import annotations

import ast
import math
from typing import Any

from ..formula import Encoder, Expression, Feasibility
from ..formula.encoder import Factor, Subterm
from ..study import StageCoding, StageModel
from ..trajectories import Actions, Column
from .functions import Functions
from .values import expect, list_of, read_numbers, read_value, typed, write_numbers, write_value
from .whitelist import check_code


class CodingWriter:
    """Writes stages, which refer by position to one list of expressions."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self.expressions: list[dict[str, Any]] = []
        self._positions: dict[int, int] = {}

    def expression(self, expression: Expression) -> int:
        if id(expression) not in self._positions:
            scope = self.functions.write_scope(expression.name, expression.code, expression.functions)
            self._positions[id(expression)] = len(self.expressions)
            self.expressions.append({"name": expression.name, "code": expression.code, **scope})
        return self._positions[id(expression)]

    def model(self, model: StageModel) -> dict[str, Any]:
        rule = model.feasibility
        return {
            "text": model.text,
            "reward": None if model.response is None else self.expression(model.response),
            "terms": [[self.expression(factor) for factor in term] for term in model.terms],
            "dropped": list(model.dropped),
            "action": list(model.action),
            "feasible": {
                "conditions": [[write_value(label), self.expression(e)] for label, e in rule.conditions],
                "column": rule.column,
                "function": None
                if rule.function is None
                else self.functions.add_argument("feasible", rule.function),
            },
        }

    def encoder(self, encoder: Encoder) -> dict[str, Any]:
        return {
            "columns": list(encoder.names),
            "factors": [
                {
                    "expression": self.expression(factor.expression),
                    "transforms": [{k: write_value(v) for k, v in state.items()} for state in factor.state],
                    "levels": _write_levels(factor.levels),
                    "shift": write_numbers(factor.shift),
                }
                for factor in encoder.factors
            ],
            "products": [
                {
                    "term": subterm.term,
                    "factors": list(subterm.factors),
                    "contrasts": [None if c is None else write_numbers(c) for c in subterm.contrasts],
                }
                for subterm in encoder.subterms
            ],
            "actions": _write_levels(encoder.actions.labels),
            "action_columns": [
                {"name": name, "values": write_numbers(column.values), "levels": _write_levels(column.levels)}
                for name, column in encoder.actions.columns.items()
            ],
        }


class CodingReader:
    """Reads stages. No expression is compiled until all have passed the whitelist."""

    def __init__(self, expressions: Any, functions: Functions) -> None:
        self.functions = functions
        scopes = [functions.read_scope(saved) for saved in list_of(expressions, dict)]
        for saved in expressions:
            check_code(
                typed(saved["name"], str), typed(saved["code"], str), saved["functions"], saved["libraries"]
            )
        self.expressions = [
            _expression(s["name"], s["code"], scope) for s, scope in zip(expressions, scopes, strict=True)
        ]

    def coding(self, stage: dict[str, Any]) -> StageCoding:
        model = self._model(stage["formula"])
        encoder = None if stage["coding"] is None else self._encoder(stage["coding"])
        expect(
            encoder is None or tuple(encoder.actions.columns) == model.action, "the action columns disagree"
        )
        return StageCoding(model, encoder)

    def _model(self, saved: dict[str, Any]) -> StageModel:
        rule = saved["feasible"]
        return StageModel(
            text=typed(saved["text"], str),
            response=None if saved["reward"] is None else self.expressions[saved["reward"]],
            terms=tuple(tuple(self.expressions[i] for i in term) for term in saved["terms"]),
            dropped=tuple(list_of(saved["dropped"], str)),
            action=tuple(list_of(saved["action"], str)),
            feasibility=Feasibility(
                [(read_value(label), self.expressions[i]) for label, i in rule["conditions"]],
                typed(rule["column"], str, None),
                None if rule["function"] is None else self.functions.get(rule["function"]),
            ),
        )

    def _factor(self, saved: dict[str, Any]) -> Factor:
        expression = self.expressions[saved["expression"]]
        state = [{k: read_value(v) for k, v in state.items()} for state in saved["transforms"]]
        expect(len(state) == len(expression.transforms), f"{expression.name} lacks what it learnt")
        return Factor(expression, state, _read_levels(saved["levels"]), read_numbers(saved["shift"]).tolist())

    def _encoder(self, saved: dict[str, Any]) -> Encoder:
        factors = [self._factor(factor) for factor in saved["factors"]]
        subterms = []
        for product in saved["products"]:
            contrasts = tuple(None if c is None else read_numbers(c, 2) for c in product["contrasts"])
            for f, contrast in zip(list_of(product["factors"], int), contrasts, strict=True):
                n_levels = 0 if contrast is None else len(contrast)
                expect(
                    f >= 0 and n_levels == len(factors[f].levels or ()),
                    "a contrast does not match its levels",
                )
            subterms.append(Subterm(typed(product["term"], str), tuple(product["factors"]), contrasts))
        labels = _read_levels(typed(saved["actions"], list)) or ()
        columns = {
            c["name"]: Column(read_numbers(c["values"]), _read_levels(c["levels"]))
            for c in saved["action_columns"]
        }
        expect(all(len(c.values) == len(labels) > 0 for c in columns.values()), "the actions disagree")
        encoder = Encoder(tuple(list_of(saved["columns"], str)), factors, subterms, Actions(labels, columns))
        width = sum(math.prod(encoder.widths(subterm)) for subterm in subterms)
        expect(width == len(encoder.names), "the terms do not match the columns")
        return encoder


def _expression(name: str, code: str, scope: dict[str, Any]) -> Expression:
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
            return Expression.of_column(name, column)
    return Expression(name, code, scope)


def _write_levels(levels: tuple[Any, ...] | None) -> Any:
    return None if levels is None else write_value(list(levels))


def _read_levels(saved: Any) -> tuple[Any, ...] | None:
    return None if saved is None else tuple(read_value(typed(saved, list)))
