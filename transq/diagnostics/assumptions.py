"""Checking what transfer assumes: similar rewards, designs and transitions, and actions that are covered."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints, one_thread
from ..errors import check_integer
from ..induction import Stage
from ..report import Summarised, Summary
from ..results import Results
from ..results.tables import stage_index
from ..solvers import Design
from .mmd import Discrepancy, mmd_test
from .summary import summarise_assumptions
from .transitions import Transitions, sparse_fit, working_columns

_COLUMNS = ["n", "reward_distance", "reward_p", "design_mmd", "design_p", "transition_mmd", "transition_p"]
CHOW_ROWS_PER_COLUMN = 3  # with fewer in the smaller task the test has little power, so terms are selected
_UNKNOWN = Discrepancy(np.nan, np.nan)


@dataclass(frozen=True, repr=False)
class Assumptions(Summarised):
    """How each source differs from the target, how well the actions are covered, and whether the contrasts fit.

    Made by `Fit.check_assumptions`. It prints as three tables, with a guide to them.

    Attributes
    ----------
    sources : DataFrame
        By (stage, source): `n`; `reward_distance` and `reward_p`; `design_mmd` and `design_p`;
        `transition_mmd` and `transition_p`.
    coverage : DataFrame
        By (stage, action): `n_target`, `share_target`, `n_source` and `share_recommended`.
    lack_of_fit : DataFrame
        By stage: the rows `n`; `n_terms`, how many thresholds, curves and products were tried in the contrasts; and
        the `p_value` of the hypothesis that none is needed.
    """

    sources: pd.DataFrame
    coverage: pd.DataFrame
    lack_of_fit: pd.DataFrame = field(default_factory=pd.DataFrame)
    _has_learner: bool = False

    def summary(self) -> Summary:
        """The tables, with a guide to them.

        Returns
        -------
        Summary
        """
        return summarise_assumptions(self.sources, self.coverage, self.lack_of_fit, self._has_learner)


def check_assumptions(
    fit: Results, n_permutations: int, seed: int, lack_of_fit: Callable[[], pd.DataFrame]
) -> Assumptions:
    """See `Fit.check_assumptions`. `lack_of_fit` makes that test's table."""
    check_integer("n_permutations", n_permutations, 1)
    rng = np.random.default_rng(check_integer("seed", seed))
    arrays, learnt = fit.training.prepared.arrays, fit.training.learnt
    sources, coverage = [], []
    with one_thread():
        for t, stage in enumerate(arrays.stages):
            moves = Transitions.of(learnt, t)
            states = fit.policy.rules[t].coding.formula_design(stage.design).states
            for k in range(1, arrays.n_tasks):
                rows = np.flatnonzero((stage.weights > 0) & np.isin(stage.task, (0, k)))
                is_target = stage.task[rows] == 0
                rewards = design = _UNKNOWN
                if min(is_target.sum(), (~is_target).sum()) >= 2:
                    rewards = _reward_distance(stage, rows)
                    design = mmd_test(states[rows], is_target, np.zeros_like(rows), n_permutations, rng)
                transitions = moves.compare(k, n_permutations, rng) if moves else _UNKNOWN
                sources.append([int((~is_target).sum()), *rewards, *design, *transitions])
            coverage += _coverage(
                stage, fit.record.stages[t].recommended, len(fit.policy.rules[t].coding.labels)
            )
    source_index = stage_index(fit.policy, [list(fit.policy.layout.tasks[1:])] * len(learnt), "source")
    action_index = stage_index(fit.policy, [list(rule.coding.labels) for rule in fit.policy.rules], "action")
    return Assumptions(
        pd.DataFrame(sources, source_index, _COLUMNS),
        pd.DataFrame(coverage, action_index, ["n_target", "share_target", "n_source", "share_recommended"]),
        lack_of_fit(),
        fit.training.learner is not None,
    )


def _coverage(stage: Stage, recommended: list[float], n_actions: int) -> list[tuple[float, ...]]:
    used = stage.weights > 0
    target, source = (
        np.bincount(stage.design.action[used & side], minlength=n_actions)
        for side in (stage.task == 0, stage.task > 0)
    )
    shares = recommended or [np.nan] * n_actions
    return [(target[a], target[a] / max(target.sum(), 1), source[a], shares[a]) for a in range(n_actions)]


def _reward_distance(stage: Stage, rows: Ints) -> Discrepancy:
    """The root mean squared gap between two tasks' reward models over the target's rows, and Chow's test.

    Both use every term if the rows allow, and otherwise those selected in the larger task or in both together.
    With `gap` the centred difference between the two fits in the target's rows, the distance is

        sqrt(max(|gap|^2 / sigma^2 - E, 0) / n0),

    where E is what the first term would average if the two models were the same.
    """
    y, is_target, design = stage.reward[rows], stage.task[rows] == 0, stage.design.take(rows)
    if not np.ptp(y):
        return _UNKNOWN
    x, y = working_columns(stage.structure, design), y - y.mean()
    smaller = min(is_target.sum(), (~is_target).sum())
    if CHOW_ROWS_PER_COLUMN * x.shape[1] > smaller:
        larger = is_target if 2 * is_target.sum() > len(y) else ~is_target
        fits = [
            sparse_fit(Design.from_dense(x), y, weights)
            for weights in (larger.astype(float), np.ones(len(y)))
        ]
        size = np.append(np.inf, np.abs(fits).max(axis=0)[1:])
        x = x[:, np.argsort(-size)[: min(np.count_nonzero(size), max(smaller // 2, 1))]]

    def regress(columns: Floats, side: Any) -> tuple[Floats, float, int]:
        inverse = np.linalg.pinv(columns[side], 1e-9)
        rank = round(float((inverse * columns[side].T).sum()))
        return inverse, float(((y[side] - columns[side] @ (inverse @ y[side])) ** 2).sum()), rank

    (own, own_rss, own_rank), (other, other_rss, other_rank) = regress(x, is_target), regress(x, ~is_target)
    _, joint_rss, joint_rank = regress(np.column_stack([x, is_target]), slice(None))
    df, extra = len(y) - own_rank - other_rank, own_rank + other_rank - joint_rank
    noise = max((own_rss + other_rss) / max(df, 1), 1e-12 * y.var())
    if df < 1 or extra < 1:
        return _UNKNOWN
    centred = x[is_target] - x[is_target].mean(axis=0)
    gap = centred @ (own @ y[is_target] - other @ y[~is_target])
    expected = own_rank - 1 + ((centred.T @ centred @ other) * other).sum()
    distance = np.sqrt(max(gap @ gap / noise - expected, 0) / is_target.sum())
    statistic = max(joint_rss - own_rss - other_rss, 0) / extra / noise
    return Discrepancy(float(distance), float(special.fdtrc(extra, df, statistic)))
