"""A regime's decision trees."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from ..errors import TransQError
from ..report.tree import advice, conditions
from ..results.tree import Leaf, Node, TreeRule, nodes_of
from ..trees import Tree
from ._canvas import GREY, PLAIN, Canvas, colours, note, short
from ._stages import drawn, positions, title


def tree(tree: Tree, stage: Any = None, *, ax: Any = None) -> Any:
    """Draw each stage's tree. A leaf shows its action, and the share of the target that reaches it.

    Parameters
    ----------
    tree : Tree
        From `Fit.simplify`.
    stage : label or list, optional
        By default all.
    ax : Axes or list of Axes, optional

    Returns
    -------
    Axes or array of Axes
    """
    if not isinstance(tree, Tree):
        raise TransQError(f"This plot needs a tree from fit.simplify(), not a {type(tree).__name__}.")
    policy, stages = tree.trees.policy, positions(tree.trees, stage)
    rules = [rule for rule in map(policy.rules.__getitem__, stages) if isinstance(rule, TreeRule)]
    widest = max(_n_leaves(rule.root) for rule in rules)
    canvas = Canvas(
        ax, len(stages), (max(1.5 * widest, 3.5), 0.9 + 1.0 * max(_depth(rule.root) for rule in rules))
    )
    labels = list(dict.fromkeys(label for rule in policy.rules for label in rule.labels))
    palette = dict(zip(labels, colours(len(labels)), strict=True))
    for panel, t, rule in zip(canvas.axes, stages, rules, strict=True):
        title(panel, tree.trees, t)
        panel.set_axis_off()
        if not rule.fit.is_fitted:
            note(panel, "No decisions were fitted")
            continue
        _draw(panel, rule, rule.root, 0, 0, palette)
        panel.set(xlim=(0, _n_leaves(rule.root)), ylim=(_depth(rule.root) + 0.45, -0.35))
    return drawn(canvas, stage)


def _n_leaves(node: Node) -> int:
    return sum(isinstance(each, Leaf) for each in nodes_of(node))


def _depth(node: Node) -> int:
    return 0 if isinstance(node, Leaf) else 1 + max(_depth(node.yes), _depth(node.no))


def _draw(ax: Any, rule: TreeRule, node: Node, left: int, level: int, palette: dict[Any, Any]) -> float:
    """Leaves stand one unit apart, from `left` on. Returns the node's place."""
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small", **PLAIN}
    if isinstance(node, Leaf):
        box = {
            "boxstyle": "round,pad=0.4",
            "fc": "white",
            "ec": palette[rule.coding.labels[node.actions[0]]],
            "lw": 2,
        }
        ax.text(left + 0.5, level, f"{_wrapped(advice(rule, node))}\n{node.share:.0%}", bbox=box, **style)
        return left + 0.5
    branches = {"yes": (node.yes, left), "no": (node.no, left + _n_leaves(node.yes))}
    ends = {
        word: _draw(ax, rule, branch, start, level + 1, palette) for word, (branch, start) in branches.items()
    }
    middle = float(np.mean(list(ends.values())))
    for word, end in ends.items():
        ax.plot([middle, end], [level, level + 1], color=GREY, zorder=1)
        ax.text(
            (middle + end) / 2,
            level + 0.45,
            word,
            color="0.35",
            bbox={"fc": "white", "ec": "none", "pad": 1},
            **style,
        )
    question = _wrapped(conditions(node.question)[0].replace(" <= ", " ≤ "))
    ax.text(
        middle, level, f"{question}?", bbox={"boxstyle": "square,pad=0.4", "fc": "0.95", "ec": GREY}, **style
    )
    return middle


def _wrapped(text: str) -> str:
    return textwrap.fill(short(text, 80), 20)
