"""Weights for source rows whose transitions differ from the target's."""

from __future__ import annotations

from abc import ABC, abstractmethod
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

_FEWEST = 10  # rows in each of the two tasks, to estimate a density ratio


class Reweighting(ABC):
    @abstractmethod
    def row_weights(self, prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Floats:
        """A multiplier for each row of a stage, given a first fit without any."""


def _transitions(prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Transitions | None:
    stages = prepared.study.stages
    return Transitions.of(stages[t], learnt[t], stages[t + 1], learnt[t + 1]) if t + 1 < len(stages) else None


@dataclass(frozen=True)
class ImportanceWeights(Reweighting):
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
        stage = prepared.study.stages[t]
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
        found = _transitions(prepared, learnt, t)
        for source in range(1, prepared.study.n_tasks) if found and found.following.size else ():
            assert found is not None
            rows_of_pair = found.pair(source)
            is_target = found.task[rows_of_pair] == 0
            if min(is_target.sum(), (~is_target).sum()) >= _FEWEST:
                ratio = np.exp(np.clip(_log_ratio(found, rows_of_pair, is_target)[~is_target], -30, 30))
                weights[found.rows[rows_of_pair[~is_target]]] = np.clip(
                    ratio / ratio.mean(), 1 / self.clip, self.clip
                )
        return weights


def _log_ratio(found: Transitions, rows: Ints, is_target: Bools) -> Floats:
    """The log odds of being in the target given the transition, less those given its start."""
    surprise, action = found.surprises(rows), found.action[rows]
    taken = action[:, None] == np.unique(action)
    by_action = (surprise[:, :, None] * (taken - taken.mean(axis=0))[:, None, :]).reshape(len(rows), -1)
    current = found.current[rows, 1:]
    features = standardised(np.column_stack([current, taken, surprise, by_action, surprise**2]))
    selected = sparse_fit(Design.from_dense(features), 1.0 * is_target, np.ones(len(rows))) != 0
    selected[0] = False
    is_current = np.arange(len(selected)) <= current.shape[1] + taken.shape[1]
    if not selected[~is_current].any():
        return np.zeros(len(rows))
    selected[current.shape[1] + 1 : is_current.sum()] = True  # the tasks may favour different actions
    return _log_odds(features[:, selected], is_target) - _log_odds(
        features[:, selected & is_current], is_target
    )


def _log_odds(features: Floats, is_target: Bools) -> Floats:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(max_iter=1000).fit(features, is_target).decision_function(features)


@dataclass(frozen=True)
class MMDWeights(Reweighting):
    """Weight each source by `exp(-(MMD / scale)^2)`, the MMD being between its transitions and the target's.

    Pass it as `TransLasso(shift=...)`. The MMD is that of `Fit.check_assumptions`.

    Parameters
    ----------
    scale : float
        The discrepancy at which a source keeps 37% of its weight.
    """

    scale: float = 0.2

    def __post_init__(self) -> None:
        check_number("scale", self.scale, strict=True)

    def row_weights(self, prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Floats:
        found, by_task = _transitions(prepared, learnt, t), np.ones(prepared.study.n_tasks)
        for source in range(1, len(by_task)) if found else ():
            assert found is not None
            mmd = found.compare(source, 0, np.random.default_rng(prepared.study.seed)).distance
            by_task[source] = max(np.exp(-((np.nan_to_num(mmd) / self.scale) ** 2)), 1e-6)
        return by_task[prepared.study.stages[t].task]
