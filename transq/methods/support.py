"""Keeping out of the advice an action that the data do not support."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..solvers import Design
from .logit import probabilities_of

# By default an action is rare below this propensity, the usual bound in off-policy learning; or, where many actions
# are open, below this share of an equal probability, so that no arm of a balanced trial is.
RARE, RARE_SHARE = 0.05, 0.5


@dataclass(frozen=True)
class Support:
    """An action is rare in a state if its propensity pi there is below a threshold, and it is not the likeliest.
    pi is the larger of the target's and that of all tasks together.

    Its Q-value there rests on the formula, not on subjects like this one. A threshold that the user gave bars it.
    By default it is supported if it beats the best action that is not rare by

        sqrt(2 log k) + log10(threshold / pi)

    standard errors, where k actions are rare. The first term is how far luck takes the best of k, and the second
    asks for one standard error more at each tenfold step away from the data. An outright bar costs much where
    confounding makes the best action the rare one.
    """

    threshold: float | None  # None for the default
    logits: list[Floats]  # state columns by actions: of all tasks together, and of the target
    errors: sparse.csc_array  # a difference d of design rows has the standard error |d @ errors|

    def unsupported(self, design: Design, q: Floats) -> Bools:
        """Rows by actions: the rare ones that would be preferred, but for their lack of support. NaN closes one."""
        is_open = ~np.isnan(q)
        propensities = np.max(
            [probabilities_of(np.where(is_open, design.states @ each, -1e300)) for each in self.logits],
            axis=0,
        )
        threshold = self.threshold or np.minimum(
            RARE, RARE_SHARE / np.maximum(is_open.sum(axis=1, keepdims=True), 1)
        )
        is_rare = is_open & (
            propensities < np.minimum(threshold, propensities.max(axis=1, keepdims=True) - 1e-9)
        )
        usual = np.argmax(np.where(is_open & ~is_rare, q, -np.inf), axis=1)
        advantage = q - q[np.arange(len(q)), usual][:, None]
        barred = is_rare & (advantage >= 0)
        if self.threshold is None and barred.any():
            rows, rare = np.nonzero(barred)
            rarity = np.log10(threshold / np.maximum(propensities, 1e-300))[rows, rare]
            margin = np.sqrt(2 * np.log(is_rare[rows].sum(axis=1))) + rarity
            barred[rows, rare] = advantage[rows, rare] <= margin * self._errors(
                design, rows, rare, usual[rows]
            )
        return barred

    def _errors(self, design: Design, rows: Ints, first: Ints, second: Ints) -> Floats:
        """The standard error of each row's difference between two actions."""
        out, width = np.zeros(len(rows)), design.states.shape[1]
        maps = sparse.csr_array(design.maps @ self.errors)
        under = [maps[a * width : (a + 1) * width].toarray() for a in range(design.n_actions)]
        pairs = first * design.n_actions + second
        for pair in np.unique(pairs).tolist():
            a, b = divmod(pair, design.n_actions)
            gap, states = under[a] - under[b], design.states[rows[pairs == pair]]
            out[pairs == pair] = np.sqrt(np.maximum(((states @ (gap @ gap.T)) * states).sum(axis=1), 0))
        return out
