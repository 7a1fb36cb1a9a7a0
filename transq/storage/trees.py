"""A regime of trees, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..results import Policy, Rule
from ..results.tree import Leaf, Node, Question, Simplified, Split, StageCost, TreeRule, nodes_of
from .codecs import Codec, expect, fields, list_of, optional
from .codings import Expressions, coding_codec
from .fits import VOCABULARY, read_layout, read_rule_frame, write_layout, write_rule_frame
from .functions import Functions
from .values import FLAG, INTEGER, LABELS, NUMBER, NUMBERS

_LEAF = fields(Leaf, {"actions": list_of(INTEGER, tuple), "n_needed": INTEGER, "share": NUMBER})
_COST = fields(
    StageCost,
    dict.fromkeys(("lost", "lost_by_constant", "agreement", "weight"), NUMBER) | {"follows_outcomes": FLAG},
)


def _node_codec(expressions: Expressions) -> Codec:
    parts = {"feature": Codec(expressions.write, expressions.read), "threshold": optional(NUMBER)}
    question = fields(Question, parts | {"among": LABELS, "others": LABELS, "takes_missing": FLAG})

    def write(node: Node) -> Any:
        return (_LEAF if isinstance(node, Leaf) else split).write(node)

    node = Codec(write, lambda saved: (split if "question" in saved else _LEAF).read(saved))
    split = fields(Split, {"question": question, "yes": node, "no": node})
    return node


def write_trees(trees: Simplified, functions: Functions) -> dict[str, Any]:
    expressions, stages = Expressions(functions), []
    for rule, cost in zip(trees.policy.rules, trees.costs, strict=True):
        assert isinstance(rule, TreeRule)
        root = _node_codec(expressions).write(rule.root) if rule.fit.is_fitted else None
        stages.append(
            {**write_rule_frame(rule, coding_codec(expressions)), "root": root, "cost": _COST.write(cost)}
        )
    saved = write_layout(trees.policy, stages, expressions)
    return saved | {"depth": trees.depth, "origin": NUMBERS.write(trees.origin)}


def read_trees(saved: dict[str, Any], functions: Functions) -> Simplified:
    expressions, (layout, sign) = Expressions(functions, saved["expressions"]), read_layout(saved)
    rules: list[Rule] = []
    for stage in saved["stages"]:
        coding, candidates, saw_no_decision = read_rule_frame(stage, coding_codec(expressions))
        root = optional(_node_codec(expressions)).read(stage["root"])
        for node in nodes_of(root) if root else ():
            _check(node, np.flatnonzero(candidates).tolist())
        expect(root is None or coding.encoder is not None, "a tree has no actions")
        rules.append(TreeRule.of(coding, candidates, saw_no_decision, root, sign))
    policy = Policy(layout, rules, VOCABULARY.read(saved["vocabulary"]))
    costs = [_COST.read(stage["cost"]) for stage in saved["stages"]]
    return Simplified(policy, INTEGER.read(saved["depth"]), costs, tuple(NUMBERS.read(saved["origin"])))


def _check(node: Node, candidates: list[int]) -> None:
    if isinstance(node, Leaf):
        expect(sorted(node.actions) == candidates and node.n_needed > 0, "a leaf does not match the actions")
    elif node.question.threshold is None:
        expect(bool(node.question.among and node.question.others), "a question has no levels")
    else:
        expect(bool(np.isfinite(node.question.threshold)), "a threshold is not a number")
