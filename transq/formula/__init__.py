"""Formulas: parsed and coded by patsy, and evaluated under every action."""

from .capture import Texts
from .coding import learn_encoder
from .encoder import Encoder
from .expression import Expression
from .feasible import Feasibility
from .parse import Formula, parse_expression, parse_formula
from .scope import Scope, caller_scope
from .structure import describe_structure
from .vocabulary import Vocabulary

__all__ = [
    "Encoder",
    "Expression",
    "Feasibility",
    "Formula",
    "Scope",
    "Texts",
    "Vocabulary",
    "caller_scope",
    "describe_structure",
    "learn_encoder",
    "parse_expression",
    "parse_formula",
]
