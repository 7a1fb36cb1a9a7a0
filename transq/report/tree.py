"""A regime of trees, in words."""

from __future__ import annotations

import numpy as np

from ..results import Rule
from ..results.tree import Leaf, Node, Question, Simplified, TreeRule
from .document import Section, Summary, number
from .labels import label
from .wording import action_names, feasibility_lines


def summarise_trees(trees: Simplified) -> Summary:
    policy, sections, rows = trees.policy, [], []
    for stage, rule, cost in zip(policy.layout.stages, policy.rules, trees.costs, strict=True):
        sections.append(Section(f"Stage {label(stage)}", code=tree_lines(rule)))
        if cost.weight:
            rows.append(
                [
                    label(stage),
                    number(cost.lost, 3),
                    number(cost.lost_by_constant, 3),
                    f"{cost.agreement:.0%}",
                ]
            )
    text = [
        f"By the fit's own Q-values, the trees give up {number(trees.cost, 3)} for each subject over all stages. "
        "That is in-sample: for a difference to report, give them to the fit's compare(), which cross-fits them.",
        f"{policy.direction} Shares are of the target's subjects at that stage.",
    ]
    if freed := [
        label(s) for s, cost in zip(policy.layout.stages, trees.costs, strict=True) if cost.follows_outcomes
    ]:
        text.append(
            f"At stage {', '.join(freed)} the tree follows the observed outcomes. On held-out subjects that did "
            "better than following the fit, whose formula misses a pattern. So the true cost is less, or is a gain."
        )
    headers = ["Stage", "Lost by the tree", "Lost by one action for all", "Same advice as the fit"]
    sections.append(Section("What the simplicity costs", headers, rows, text))
    return Summary(f"Decision trees of depth {trees.depth}", sections)


def tree_lines(rule: Rule) -> list[str]:
    assert isinstance(rule, TreeRule)
    if not rule.fit.is_fitted:
        return ["none, since there were no decisions to fit"]
    if isinstance(rule.root, Leaf):
        return [f"always {advice(rule, rule.root)}", *feasibility_lines(rule)]
    return _lines(rule, rule.root) + [line.strip() for line in feasibility_lines(rule)]


def _lines(rule: Rule, node: Node) -> list[str]:
    lines = []
    assert not isinstance(node, Leaf)
    for words, branch in zip(conditions(node.question), (node.yes, node.no), strict=True):
        if isinstance(branch, Leaf):
            share = "under 1%" if 0 < branch.share < 0.005 else f"{branch.share:.0%}"
            lines.append(f"if {words}: {advice(rule, branch)} ({share})")
        else:
            lines += [f"if {words}:", *(f"    {line}" for line in _lines(rule, branch))]
    return lines


def advice(rule: Rule, leaf: Leaf) -> str:
    """A leaf's action, with those that stand in where it is not feasible."""
    names = dict(zip(np.flatnonzero(rule.candidates).tolist(), action_names(rule), strict=True))
    first, *others = (names[a] for a in leaf.actions[: leaf.n_needed])
    return f"{first} if feasible, else {', else '.join(others)}" if others else first


def conditions(question: Question) -> tuple[str, str]:
    """When the answer is yes, and when it is no."""
    name, missing = question.feature.name, " or is missing" if question.takes_missing else ""
    if question.threshold is not None:
        threshold = np.format_float_positional(question.threshold, trim="-")
        return f"{name} <= {threshold}", f"{name} > {threshold}{missing}"
    yes, no = (" or ".join(map(label, levels)) for levels in (question.among, question.others))
    return f"{name} is {yes}", f"{name} is {no}{missing}"
