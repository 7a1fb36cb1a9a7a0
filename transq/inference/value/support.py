"""Where a policy takes actions that the scored subjects almost never took, judged without propensities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Bools, Floats, Ints
from .policies import AS_OBSERVED
from .regression import principal_directions
from .scoring import Scored

RARELY_TAKEN = 0.02  # a choice with a smaller propensity counts over 50 times when it is followed
FEWEST_TAKERS = 5  # fewer subjects say little of an action's effect, and less of its error
# The standard errors by which a row's fitted propensity must fall short of the action's share.
CLEARLY_RARER = 3.0


class Support:
    """By stage, which actions are rare for each decision."""

    def __init__(self, scored: Scored) -> None:
        self._kept, self._is_rare = [], []
        prepared = scored.prepared
        for stage, subjects, made in zip(prepared.arrays.stages, prepared.subjects, scored.made, strict=True):
            kept = scored.kept[subjects[made.rows]]
            rows, action = made.rows[kept], made.action[kept]
            is_rare = np.ones((len(rows), stage.design.n_actions), bool)
            allowed = stage.allowed[rows]
            alike: dict[bytes, list[int]] = {}  # actions that are open to the same rows share a regression
            for a in np.flatnonzero(allowed.any(axis=0)).tolist():
                alike.setdefault(allowed[:, a].tobytes(), []).append(a)
            for actions in alike.values():
                is_open = allowed[:, actions[0]]
                took = action[is_open, None] == actions
                is_rare[np.ix_(is_open, actions)] = _is_rare(stage.design.states[rows[is_open]], took)
            self._kept.append(kept)
            self._is_rare.append(is_rare)

    def share_unsupported(self, chosen: Sequence[Ints]) -> float:
        """The share of the policy's choices, over all stages, that are of an action rare for that row."""
        n_rare = n_choices = 0
        for choices, kept, is_rare in zip(chosen, self._kept, self._is_rare, strict=True):
            rows = np.flatnonzero(choices[kept] != AS_OBSERVED)
            n_rare += int(is_rare[rows, choices[kept][rows]].sum())
            n_choices += len(rows)
        return n_rare / max(n_choices, 1)


def _is_rare(states: Floats, took: Bools) -> Bools:
    """Rows by actions: whether few took the action at all, or few like that row, by a linear probability model."""
    share = took.mean(axis=0)
    varying = states[:, np.ptp(states, axis=0) > 0]
    standardised = (varying - varying.mean(axis=0)) / (varying.std(axis=0) * np.sqrt(len(states)))
    directions, lengths = principal_directions(standardised)
    basis = standardised @ (directions / lengths)
    departure = basis @ (basis.T @ took)
    se = np.sqrt(np.outer(np.sum(basis**2, axis=1), share * (1 - share)))
    propensity = np.where(departure < -CLEARLY_RARER * se, share + departure, share)
    return (propensity < RARELY_TAKEN) | (took.sum(axis=0) < FEWEST_TAKERS)
