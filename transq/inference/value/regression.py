"""The linear algebra of one stage of fitted Q evaluation.

The *noise* of a regression is the variance of its prediction at the policy's action, averaged over the rows, as a
share of the variance of one response. Predictions are the responses of the stage before, so a noise above 1 grows
from stage to stage, and twenty stages of it give any value at all.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from ...arrays import Bools, Floats, effective_size
from ...methods import Structure
from ...methods.basis import CONSTANT, evenly_treated, standard_basis
from ...solvers import Design

MOST_NOISE = 0.5  # noise then at most doubles over any horizon, as 1 + 1/2 + 1/4 + ...
NEGLIGIBLE = 1e-7  # of a standardised column's length; what is shorter is rounding error


@dataclass(frozen=True)
class Columns:
    """A stage's working columns, which do not depend on units, origins or reference levels."""

    design: Design
    constant: Bools
    levels: Bools  # the actions' own terms
    prognostic: Bools  # the terms without the action

    @classmethod
    def of(cls, design: Design, structure: Structure, weights: Floats) -> Columns:
        """Standardise as if every row had taken every action, so that a rare one is on the others' scale."""
        if not weights.any():
            return cls(design, *np.zeros((3, design.n_columns), bool))
        basis = standard_basis(structure, evenly_treated([design], [weights]), is_even=True)
        blocks = list(enumerate(structure.blocks))
        levels = basis.columns_of(b for b, block in blocks if block.action_only)
        prognostic = basis.columns_of(b for b, block in blocks if not block.uses_action)
        return cls(basis.design(design), basis.columns_of([CONSTANT]), levels, prognostic)


def gram_root(design: Design, weights: Floats) -> Floats:
    """A matrix R with `R'R = X'WX / sum(W)`. It has few rows, however many the design has."""
    q, parts = design.states.shape[1], [np.zeros((0, design.n_columns))]
    for a in np.unique(design.action[weights > 0]):
        rows = (design.action == a) & (weights > 0)
        states = design.states[rows] * np.sqrt(weights[rows] / weights.sum())[:, None]
        parts.append(np.linalg.qr(states, mode="r") @ design.maps[a * q : (a + 1) * q])
    return np.vstack(parts)


def principal_directions(root: Floats) -> tuple[Floats, Floats]:
    """The directions in which the columns vary, one to a column, and the standard deviation along each."""
    try:
        _, lengths, directions = np.linalg.svd(root, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick algorithm can fail when many lengths are 0
        _, lengths, directions = linalg.svd(root, full_matrices=False, lapack_driver="gesvd")
    varies = lengths > NEGLIGIBLE
    return directions[varies].T, lengths[varies]


@dataclass
class Regressors:
    """The rows of one regression, and what can be worked out from them without a response or a policy."""

    columns: Columns
    weights: Floats
    allowed: Bools  # rows by actions
    _whiteners: dict[bytes, Floats] = field(default_factory=dict)
    _beyond: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def root(self) -> Floats:
        return gram_root(self.columns.design, self.weights)

    @cached_property
    def action_roots(self) -> list[Floats]:
        """For each action that was taken, the root of the rows that could have taken it, had they done so."""
        design = self.columns.design
        taken = np.unique(design.action[self.weights > 0])
        return [gram_root(design.under(a), self.weights * self.allowed[:, a]) for a in taken]

    @cached_property
    def variances(self) -> Floats:
        """Of the columns, in these rows. With equal chances of each action they would be 1."""
        means = self.columns.design.tdot(self.weights) / self.weights.sum()
        return np.sum(self.root**2, axis=0) - means**2

    @cached_property
    def n(self) -> float:
        return effective_size(self.weights)

    def whitener(self, core: Bools) -> Floats:
        """A matrix K, zero outside the core, such that the columns of XK are orthonormal and span the core.

        KK' is the pseudo-inverse of the core's Gram matrix.
        """
        if core.tobytes() not in self._whiteners:
            directions, lengths = principal_directions(self.root[:, core])
            matrix = np.zeros((len(core), len(lengths)))
            matrix[core] = directions / lengths
            self._whiteners[core.tobytes()] = matrix
        return self._whiteners[core.tobytes()]

    def noise(self, core: Bools, policy_root: Floats) -> float:
        """That of least squares on the core: the mean of `x' (X'X)^-1 x` over the policy's rows x."""
        return float(np.sum((policy_root @ self.whitener(core)) ** 2)) / self.n

    def beyond(self, core: Bools) -> tuple[Floats, Floats]:
        """The principal directions of what the core leaves of the other columns, and their lengths."""
        if core.all():
            return np.zeros((len(core), 0)), np.zeros(0)
        if core.tobytes() not in self._beyond:
            whitener = self.whitener(core)
            whitened = self.root @ whitener
            on_core = whitened.T @ self.root
            directions, lengths = principal_directions((self.root - whitened @ on_core) * ~core)
            self._beyond[core.tobytes()] = directions - whitener @ (on_core @ directions), lengths
        return self._beyond[core.tobytes()]

    def solve(self, core: Bools, y: Floats) -> Floats:
        """The least squares coefficients on the core."""
        whitener = self.whitener(core)
        return whitener @ (whitener.T @ self.columns.design.tdot(self.weights * y)) / self.weights.sum()

    def leverage(self, core: Bools) -> Floats:
        design, out = self.columns.design, np.zeros(len(self.weights))
        for a, whitener in enumerate(design.state_coef(self.whitener(core))):
            rows = design.action == a
            narrow = np.asarray(np.linalg.qr(whitener.T, mode="r")).T  # the same lengths from fewer columns
            out[rows] = np.sum((design.states[rows] @ narrow) ** 2, axis=1)
        return out * self.weights / self.weights.sum()

    def balancing_weights(self, core: Bools, penalty: float, policy_root: Floats, totals: Floats) -> Floats:
        """Weights on the rows under which the columns add up to `totals`: the core's exactly, the rest nearly.

        They are `W X (X'WX + lambda D)^-1 totals`, where D marks the columns outside the core. A weighted sum of
        responses is then the prediction at `totals` of a ridge regression that leaves the core unpenalised.
        lambda is `penalty`, or more if its noise would exceed MOST_NOISE.
        """
        whitener = self.whitener(core)
        coef = whitener @ (whitener.T @ totals)
        spare = MOST_NOISE - self.noise(core, policy_root)
        if spare > 0:
            directions, lengths = self.beyond(core)
            demand = np.sum((policy_root @ directions) ** 2, axis=0) / self.n
            penalty = max(penalty, _least_penalty(lengths, demand, spare))
            coef += directions @ (totals @ directions / (lengths**2 + penalty))
        return self.weights * self.columns.design.dot(coef) / self.weights.sum()


def _least_penalty(lengths: Floats, demand: Floats, spare: float) -> float:
    """The least lambda for which `sum(demand * (lengths / (lengths^2 + lambda))^2)` is at most `spare`."""

    def excess(penalty: float) -> float:
        return float(demand @ (lengths / (lengths**2 + penalty)) ** 2) - spare

    if excess(0.0) <= 0:
        return 0.0
    ample = 2 * np.sqrt(demand @ lengths**2 / spare)
    return float(optimize.brentq(excess, 0.0, ample, xtol=1e-15))
