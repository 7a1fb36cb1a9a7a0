"""How an agent explores, and for how long."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import TransQError, check_integer, check_number, few, show
from ..trajectories.layout import find_label


def exploration_length(n_episodes: int, n_terms: int, sparsity: int, *, distance: float | None = None) -> int:
    """The number of episodes to explore for, by the regret bounds of Chen, Li and Jordan.

    With N episodes, p terms, s of them non-zero, and sources at distance h, it is the largest of

        N^(4/5) h^(2/5) (log p)^(1/5),   s^2 h^2 log p,   log p      with sources
        N^(2/3) (s log p)^(1/3),         (s log p)^2                 without

    and at most N. The bounds leave their constants open and these are set to 1, so read it as an order of
    magnitude.

    Parameters
    ----------
    n_episodes : int
        All that the agent will run, exploring or not.
    n_terms : int
        The columns of a stage's design.
    sparsity : int
        How many of them have a non-zero coefficient.
    distance : float, optional
        The L1 distance between the sources' coefficients and the target's. None means there are no sources.

    Returns
    -------
    int

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459.

    Examples
    --------
    >>> import transq as tq
    >>> tq.exploration_length(10_000, 100, 7), tq.exploration_length(10_000, 100, 7, distance=0.01)
    (1478, 341)
    """
    n, p = check_integer("n_episodes", n_episodes, 1), check_integer("n_terms", n_terms, 1)
    s, log_p = check_integer("sparsity", sparsity, 1), math.log(p)
    if s > p:
        raise TransQError(f"sparsity counts the non-zero terms, so it cannot exceed n_terms={p}.")
    if distance is None:
        lengths = [n ** (2 / 3) * (s * log_p) ** (1 / 3), (s * log_p) ** 2]
    else:
        h = min(check_number("distance", distance), n)
        lengths = [n**0.8 * h**0.4 * log_p**0.2, (s * h) ** 2 * log_p, log_p]
    return min(max(math.ceil(max(lengths)), 1), n)


def check_exploration(policy: Any, actions: Sequence[Any]) -> None:
    if isinstance(policy, Mapping):
        _listed(policy, actions)
    elif policy is not None and not callable(policy):
        raise TransQError(
            "exploration must be a dict from action to probability, or a function f(state, stage) that returns "
            f"such a dict or an action, not {show(policy)[:80]}."
        )


def exploring_probabilities(
    policy: Any, state: dict[str, Any], stage: Any, actions: Sequence[Any], is_open: Bools
) -> Floats:
    """Each action's probability under the exploration policy, given that it is feasible."""
    probabilities: Floats
    if policy is None:
        probabilities = np.ones(len(actions))
    elif isinstance(policy, Mapping):  # it may name other stages' actions too
        probabilities = np.array(
            [next((p for a, p in policy.items() if find_label(a, [b]) == 0), 0.0) for b in actions]
        )
    else:
        try:
            answer = policy(state, stage)
        except Exception as error:
            raise TransQError(f"exploration(state, stage) failed: {error!r}") from error
        if not isinstance(answer, Mapping | pd.Series):
            answer = {answer: 1.0} if pd.api.types.is_hashable(answer) else {str(answer): 1.0}
        probabilities = _listed(answer, actions)
    probabilities = np.where(is_open, probabilities, 0.0)
    if not probabilities.any():
        feasible = [action for action, keep in zip(actions, is_open, strict=True) if keep]
        raise TransQError(f"The exploration policy gives no chance to any feasible action ({few(feasible)}).")
    return probabilities / probabilities.sum()


def _listed(given: Any, actions: Sequence[Any]) -> Floats:
    probabilities = np.zeros(len(actions))
    for label, probability in given.items():
        position = find_label(label, actions)
        if position is None:
            known = few(dict.fromkeys(actions), 10)
            raise TransQError(
                f"The exploration policy gives {show(label)[:80]}, but the actions are {known}."
            )
        probabilities[position] += check_number(f"The probability of action {show(label)}", probability, 0, 1)
    if abs(probabilities.sum() - 1) > 1e-6:
        raise TransQError(
            f"The exploration policy's probabilities must sum to 1, not {probabilities.sum():g}."
        )
    return probabilities
