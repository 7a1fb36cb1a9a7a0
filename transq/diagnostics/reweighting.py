"""Weights for source rows whose transitions differ from the target's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, check_number, count, show
from ..induction import Learnt
from ..solvers import Design
from ..study import Prepared
from ..trajectories.weights import row_numbers
from .transitions import Transitions, sparse_fit, standardised

# Rows in each of the two tasks. With fewer, a logistic regression separates them by chance.
FEWEST_FOR_RATIO = 10


@dataclass(frozen=True)
class ImportanceWeights:
    """Weight each source row by `p_target(next state | state, action) / p_source(next state | state, action)`.

    Pass it as `TransLasso(shift=...)`. The last stage has no transition, and is left alone.

    Parameters
    ----------
    ratio : str, optional
        A column with each row's density ratio, for the transition that follows the row. By default it is
        estimated, as the ratio of two logistic regressions' odds of being in the target: with the next
        state, and without it.
    clip : float
        Ratios are kept between `1 / clip` and `clip`.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459.

    Examples
    --------
    >>> import transq as tq
    >>> tq.TransLasso(shift=tq.ImportanceWeights(clip=5))
    TransLasso(shift=ImportanceWeights(ratio=None, clip=5))
    """

    ratio: str | None = None
    clip: float = 10.0

    def __post_init__(self) -> None:
        check_number("clip", self.clip, 1)
        if not isinstance(self.ratio, str | None):
            raise TransQError(f"ratio must be the name of a column, not {show(self.ratio)[:80]}.")

    def row_weights(self, prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Floats:
        stage = prepared.arrays.stages[t]
        weights = np.ones(len(stage.task))
        if self.ratio is not None:
            rows = prepared.rows(t)
            needed = (stage.task > 0) & (stage.weights > 0) & (stage.successor >= 0)
            given = row_numbers(rows.table, self.ratio, "ratio")[rows.positions]
            bad = needed & ~(given >= 0)
            if bad.any():
                raise TransQError(
                    f"The density ratio {self.ratio!r} is missing or negative in {count(int(bad.sum()), 'source row')} "
                    f"({rows.describe(bad)}). Give 1 where the transitions agree."
                )
            return np.where(needed, np.clip(given, 1 / self.clip, self.clip), 1.0)
        found = Transitions.of(learnt, t)
        if found is None or not found.following.size:
            return weights
        for source in range(1, prepared.arrays.n_tasks):
            rows_of_pair = found.pair(source)
            is_target = found.task[rows_of_pair] == 0
            if min(is_target.sum(), (~is_target).sum()) >= FEWEST_FOR_RATIO:
                ratio = np.exp(np.clip(_log_ratio(found, rows_of_pair, is_target)[~is_target], -30, 30))
                source_rows = found.rows[rows_of_pair[~is_target]]
                weights[source_rows] = np.clip(ratio / ratio.mean(), 1 / self.clip, self.clip)
        return weights


def _log_ratio(found: Transitions, rows: Ints, is_target: Bools) -> Floats:
    """The log odds of being in the target given the transition, less those given its start."""
    residual, action = found.residuals(rows), found.action[rows]
    taken = action[:, None] == np.unique(action)
    by_action = (residual[:, :, None] * (taken - taken.mean(axis=0))[:, None, :]).reshape(len(rows), -1)
    current = found.current[rows, 1:]
    features = standardised(np.column_stack([current, taken, residual, by_action, residual**2]))
    selected = sparse_fit(Design.from_dense(features), is_target.astype(float), np.ones(len(rows))) != 0
    selected[0] = False
    is_current = np.arange(len(selected)) <= current.shape[1] + taken.shape[1]
    if not selected[~is_current].any():
        return np.zeros(len(rows))
    selected[current.shape[1] + 1 : is_current.sum()] = True  # the tasks may favour different actions
    given_start = _log_odds(features[:, selected & is_current], is_target)
    return _log_odds(features[:, selected], is_target) - given_start


def _log_odds(features: Floats, is_target: Bools) -> Floats:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(max_iter=1000).fit(features, is_target).decision_function(features)
