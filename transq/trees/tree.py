"""The object that `Fit.simplify` returns."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from ..report import Summarised, Summary
from ..report.tree import summarise_trees, tree_lines
from ..results.policy import label_index
from ..results.tree import Simplified
from ..storage import save
from ..storage.trees import write_trees


class Tree(Summarised):
    """A shallow decision tree for each stage. Made by `Fit.simplify` and `load`; it prints as a report.

    `Fit.evaluate` and `Fit.compare` take it as a policy, and `transq.plot.tree` draws it.

    Attributes
    ----------
    text : dict
        By stage, the tree in words. The thresholds are exactly those that `recommend` applies.
    cost : float
        The value given up for each subject, by the fit's own Q-values. It is in-sample.

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> tree = tq.qlearn("Y ~ A1 * severity", trial, action="A1", method=tq.OLS()).simplify(depth=1)
    >>> print(tree.text[1])
    if severity <= ...: counselling (...%)
    if severity > ...: medication (...%)
    """

    def __init__(self, trees: Simplified) -> None:
        self.trees, self.stages = trees, list(trees.policy.layout.stages)
        rules = zip(self.stages, trees.policy.rules, strict=True)
        self.text = {stage: "\n".join(tree_lines(rule)) for stage, rule in rules}
        self.cost = trees.cost

    def recommend(self, new: pd.DataFrame, stage: Any = None) -> pd.Series:
        """Each row's action. The arguments are as for `Fit.recommend`; `new` needs only what the tree asks.

        Returns
        -------
        Series
            The first feasible action of the row's leaf. NaN where a value on the way there is missing and not imputed.
        """
        return self.trees.policy.recommend(new, stage)

    def imputed(self, new: pd.DataFrame, stage: Any = None) -> pd.DataFrame:
        """The values that are filled in `new`, if the fit had `missing="impute"`.

        Returns
        -------
        DataFrame
            As from `Fit.imputed`.
        """
        return self.trees.policy.imputed(new, stage)

    def cost_table(self) -> pd.DataFrame:
        """What each stage's tree gives up, by the fit's Q-values, as means over the target's decisions.

        Returns
        -------
        DataFrame
            By stage: the value `lost`; `lost_by_constant`, what one action for all would lose; the `agreement` with
            the fit's advice; and `follows_outcomes`, whether the observed outcomes overruled the formula.
        """
        table = pd.DataFrame(map(vars, self.trees.costs), label_index(self.stages, "stage"))
        return table.drop(columns="weight")

    def summary(self) -> Summary:
        """The trees, and what their simplicity costs.

        Returns
        -------
        Summary
        """
        return summarise_trees(self.trees)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trees, without any subject's rows, to a file that `transq.load` reads."""
        save(path, "tree", lambda functions: write_trees(self.trees, functions))
