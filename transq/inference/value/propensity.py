"""The probability of the action that each subject took: given, or fitted from a formula."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ...errors import TransQError
from ...formula import Scope
from ...methods import Assignment
from ...methods.logit import orthonormal
from ...study.propensities import Decisions, read_propensity


@dataclass(frozen=True)
class Propensity:
    taken: Floats  # NaN where a covariate is missing
    by_action: Floats | None  # rows by actions, where all are known
    scores: Floats  # rows by fitted parameters
    given: Assignment | None = None  # if they were not fitted

    def at_most(self, chosen: Ints, action: Ints) -> Floats:
        """The probability of the chosen actions, or an upper bound on it."""
        if self.by_action is not None:
            return self.by_action[np.arange(len(chosen)), chosen]
        return np.where(chosen == action, self.taken, 1 - self.taken)


def propensity(given: Any, decisions: Decisions, scope: Scope) -> Propensity:
    """Read or fit one stage's propensities. Without any, they are the actions' frequencies."""
    n = len(decisions.action)
    found = read_propensity(given, decisions, scope) if given is not None else None
    if found is not None and found.taken is not None:
        return Propensity(found.taken, found.chances, np.zeros((n, 0)), found)
    return _fitted(
        np.ones((n, 1)) if found is None or found.covariates is None else found.covariates, decisions
    )


def _fitted(x: Floats, decisions: Decisions) -> Propensity:
    """A multinomial logit for each set of feasible actions."""
    n, complete = len(x), ~np.isnan(x).any(axis=1)
    by_action, scores = np.zeros(decisions.allowed.shape), [np.zeros((n, 0))]
    by_action[~complete] = np.nan
    pattern = np.unique(decisions.allowed, axis=0, return_inverse=True)[1].ravel()
    for group in np.unique(pattern[complete]):
        rows = np.flatnonzero(complete & (pattern == group))
        seen, taken = np.unique(decisions.action[rows], return_inverse=True)
        basis = orthonormal(x[rows])
        if basis.shape[1] > 1 and basis.shape[1] * (len(seen) - 1) > len(rows) / 2:
            raise TransQError(
                f"The propensity formula has too many terms ({basis.shape[1]}) for {len(rows)} subjects."
            )
        fitted = _multinomial(basis, taken, len(seen))
        by_action[np.ix_(rows, seen)] = fitted
        residual = (np.eye(len(seen))[taken] - fitted)[:, 1:]
        scores.append(np.zeros((n, basis.shape[1] * residual.shape[1])))
        scores[-1][rows] = (residual[:, :, None] * basis[:, None, :]).reshape(len(rows), -1)
    return Propensity(by_action[np.arange(n), decisions.action], by_action, np.hstack(scores))


def _multinomial(x: Floats, taken: Ints, n_actions: int) -> Floats:
    if n_actions == 1 or x.shape[1] == 1:
        return np.tile(np.bincount(taken) / len(taken), (len(taken), 1))
    from statsmodels.discrete.discrete_model import MNLogit

    # Separation shows as poor overlap, which has its own warning.
    quiet = {"disp": 0, "warn_convergence": False}
    with np.errstate(all="ignore"):
        result = MNLogit(taken, x).fit(method="bfgs", maxiter=500, gtol=1e-7, skip_hessian=True, **quiet)
    return special.softmax(np.column_stack([np.zeros(len(x)), x @ result.params]), axis=1)


def looks_confounded(states: Floats, decisions: Decisions, fitted: Propensity) -> bool:
    """Whether some covariate predicts the action, at a Bonferroni level of 0.001."""
    assert fitted.by_action is not None
    residual = np.eye(fitted.by_action.shape[1])[decisions.action] - fitted.by_action
    centred = states - states.mean(axis=0)
    variance = (centred**2).T @ (fitted.by_action * (1 - fitted.by_action))
    varying = (np.ptp(states, axis=0) > 0)[:, None] & (variance > 0)
    z = np.abs(centred.T @ residual)[varying] / np.sqrt(variance[varying])
    return bool(z.size and z.max() > -special.ndtri(0.0005 / z.size))
