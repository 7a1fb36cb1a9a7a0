"""Correcting the future values of sources whose transitions differ from the target's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from ..errors import check_flag, check_number
from ..induction import Alignment, Learnt, future
from ..study import Prepared
from .successors import Features, align
from .transitions import MOST_FEATURES, Transitions, standardised

SMALLEST_WEIGHT = 1e-6  # of a whole source, so that its rows still count as present


@dataclass(frozen=True)
class AlignedFeatures:
    """Correct each source row's future value to what the target's transitions would give it.

    Pass it as `TransLasso(shift=...)`. With phi the features of the next state, and `m_k(s, a)` their mean in task k
    (its successor features), a row of source k gets the response

        reward + gamma * (V(s') + theta'(m_0(s, a) - m_k(s, a)))

    where theta are the slopes of the target's next value V on phi. The tasks' `m_k` are penalised toward each other:
    they differ only in the terms that a lasso selects. Stages with the same terms learn that difference together.
    It mends a shift in the next state's mean, not in its spread.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459. Barreto and others (2017), "Successor Features for Transfer in
    Reinforcement Learning", Neural Information Processing Systems.

    Examples
    --------
    >>> import transq as tq
    >>> tq.TransLasso(shift=tq.AlignedFeatures())
    TransLasso(shift=AlignedFeatures())
    """

    def row_weights(self, prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Floats:
        return np.ones(len(learnt[t].y))

    def alignments(
        self, prepared: Prepared, learnt: Sequence[Learnt], stages: Sequence[int]
    ) -> dict[int, Alignment]:
        with_futures = [t for t in stages if t + 1 < len(learnt) and learnt[t].weights.any()]
        return align(learnt, {t: _next_features(prepared, learnt, t) for t in with_futures})


def _next_features(prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Features:
    """Whether a row goes on to a decision, or to a row without one; and the parts of that state that matter most."""
    stage, later = learnt[t].stage, learnt[t + 1]
    decides = np.isfinite(later.best_value)
    features: dict[Hashable, Floats] = {
        "(decides)": decides.astype(float),
        "(makes no decision)": later.stage.passive.astype(float),
    }
    if decides.any():
        parts = prepared.codings[t + 1].state_parts
        values = parts.values(later.stage.design)
        centred = values[decides] - values[decides].mean(axis=0)
        if later.fit.coef is None:
            slopes = centred.T @ later.best_value[decides] / np.maximum((centred**2).sum(axis=0), 1e-300)
        else:
            slopes = np.abs([each @ np.nan_to_num(later.fit.coef) for each in parts.by_action]).max(axis=0)
        size = np.abs(slopes) * centred.std(axis=0) * (np.ptp(values[decides], axis=0) > 0)
        for j in np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), MOST_FEATURES)]:
            features[parts.names[j]] = np.where(decides, values[:, j] - values[decides, j].mean(), 0.0)
    return {name: np.nan_to_num(future(stage, values)) for name, values in features.items()}


@dataclass(frozen=True)
class MMDWeights:
    """Discount each source's future values by `w = exp(-(2 MMD / scale)^2)`, and keep all it knows of the rewards.

    Pass it as `TransLasso(shift=...)`. The MMD compares the source's next values with the target's, given
    the state and action. With `m_k(s, a)` the expected next value in task k, a source row's future has the mean

        w m_k(s, a) + (1 - w) m_0(s, a),

    whose difference is estimated as for `AlignedFeatures`. That goes the whole way, and is usually the better choice.

    Parameters
    ----------
    scale : float
        The discrepancy at which a source's future keeps 2% of its weight. The fall is steep, since a part of a
        shift is still a bias, and one too small for the guard to see.
    whole_rows : bool
        Give the weight `exp(-(MMD / scale)^2)` to the source's rows instead, which discounts its rewards too. The MMD
        is then that of `Fit.check_assumptions`.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459. Gretton, Borgwardt, Rasch, Schölkopf and Smola (2012), Journal of
    Machine Learning Research 13, 723-773, for the MMD.
    """

    scale: float = 0.2
    whole_rows: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_number("scale", self.scale, strict=True)
        check_flag("whole_rows", self.whole_rows)

    def row_weights(self, prepared: Prepared, learnt: Sequence[Learnt], t: int) -> Floats:
        return (
            self._weights(prepared, Transitions.of(learnt, t), t)
            if self.whole_rows
            else np.ones(len(learnt[t].y))
        )

    def alignments(
        self, prepared: Prepared, learnt: Sequence[Learnt], stages: Sequence[int]
    ) -> dict[int, Alignment]:
        if self.whole_rows:
            return {}
        found = AlignedFeatures().alignments(prepared, learnt, stages)
        for t, alignment in found.items():
            if alignment.gaps.size and (moves := Transitions.of(learnt, t)):
                values = learnt[t + 1].best_value[learnt[t].stage.successor[moves.rows], None]
                moves = replace(moves, following=standardised(np.nan_to_num(values))[:, 1:])
                found[t] = alignment._replace(
                    gaps=alignment.gaps * (1 - self._weights(prepared, moves, t))[:, None]
                )
        return found

    def _weights(self, prepared: Prepared, found: Transitions | None, t: int) -> Floats:
        by_task, scale = np.ones(prepared.arrays.n_tasks), self.scale if self.whole_rows else self.scale / 2
        for source in range(1, len(by_task)) if found else ():
            assert found is not None
            mmd = found.compare(source, 0, np.random.default_rng(prepared.arrays.seed)).distance
            by_task[source] = max(np.exp(-((np.nan_to_num(mmd) / scale) ** 2)), SMALLEST_WEIGHT)
        return by_task[prepared.arrays.stages[t].task]
