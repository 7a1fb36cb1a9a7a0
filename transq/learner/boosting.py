"""Gradient boosting by LightGBM. Its trees are kept as plain arrays, which predict without that library."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import require
from ..solvers.compiling import compiled

LEARNING_RATE = 0.1
N_LEAVES = 6  # of a tree: enough for a product of two or three covariates
FEWEST_IN_LEAF = 20
MOST_ROUNDS = 500
PATIENCE = 20  # rounds without a lower held-out error, after which boosting stops
LEAF = -1  # in place of a column


@dataclass(frozen=True)
class Ensemble:
    """A sum of regression trees. A node's left child follows it, and a row goes left if it is at most the threshold."""

    column: Ints  # by node
    value: Floats  # a split's threshold, or a leaf's value
    right: Ints  # by node, the right child
    roots: Ints

    @classmethod
    def of(cls, trees: Iterable[dict[str, Any]], scale: float) -> Ensemble:
        """From LightGBM's `tree_structure`s, with the leaves multiplied by `scale`."""
        column: list[int] = []
        value: list[float] = []
        right: list[int] = []

        def add(node: dict[str, Any]) -> int:
            at, is_leaf = len(column), "leaf_value" in node
            column.append(LEAF if is_leaf else node["split_feature"])
            value.append(scale * node["leaf_value"] if is_leaf else node["threshold"])
            right.append(0)
            if not is_leaf:
                add(node["left_child"])
                right[at] = add(node["right_child"])
            return at

        roots = [add(tree) for tree in trees]
        return cls(
            np.array(column, np.int64), np.array(value), np.array(right, np.int64), np.array(roots, np.int64)
        )

    def predict(self, x: Floats) -> Floats:
        return _sum_of_trees(np.ascontiguousarray(x), self.column, self.value, self.right, self.roots)


@compiled
def _sum_of_trees(x: Floats, column: Ints, value: Floats, right: Ints, roots: Ints) -> Floats:
    total = np.zeros(len(x))
    for i in range(len(x)):
        for node in roots:
            while column[node] != LEAF:
                node = node + 1 if x[i, column[node]] <= value[node] else right[node]
            total[i] += value[node]
    return total


def boost(x: Floats, y: Floats, w: Floats, fold: Ints, seed: int) -> tuple[list[Ensemble], Ensemble]:
    """For a response with the mean 0: the trees fitted without each fold, and their average.

    All have the number of rounds at which the held-out error is least.
    """
    lightgbm, scale = require("lightgbm", "boost"), float(np.sqrt(np.average(y**2, weights=w)))
    settings = {
        "objective": "regression",
        "learning_rate": LEARNING_RATE,
        "num_leaves": N_LEAVES,
        "min_data_in_leaf": FEWEST_IN_LEAF,
        "boost_from_average": False,  # a fold's own mean is opposed to that of its held-out rows
        "max_bin": 63,
        "use_missing": False,
        "feature_pre_filter": False,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": 1,
        "seed": seed % 2**31,
        "verbosity": -1,
    }
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)]
    found = lightgbm.cv(
        settings,
        lightgbm.Dataset(x, y / scale, weight=w / w.mean(), params=settings),
        MOST_ROUNDS,
        folds=folds,
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        return_cvbooster=True,
    )["cvbooster"]
    trees = [
        [tree["tree_structure"] for tree in booster.dump_model(found.best_iteration)["tree_info"]]
        for booster in found.boosters
    ]
    average = Ensemble.of((tree for own in trees for tree in own), scale / len(trees))
    return [Ensemble.of(own, scale) for own in trees], average
