"""The probability of the action that each subject took: given, or fitted from a formula."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...errors import TransQError, check_number, count, few, show
from ...formula import Scope, Vocabulary, learn_encoder, parse_formula
from ...study import StageCoding
from ...trajectories import Actions, Rows
from ...trajectories.weights import row_numbers


@dataclass(frozen=True)
class Decisions:
    """The decisions made at one stage by the subjects being scored."""

    t: int
    coding: StageCoding
    rows: Rows
    action: Ints
    allowed: Bools


@dataclass(frozen=True)
class Propensity:
    taken: Floats  # NaN where a covariate is missing
    by_action: Floats | None  # rows by actions, where all are known
    scores: Floats  # rows by fitted parameters

    def at_most(self, chosen: Ints, action: Ints) -> Floats:
        """The probability of the chosen actions, or an upper bound on it."""
        if self.by_action is not None:
            return self.by_action[np.arange(len(chosen)), chosen]
        return np.where(chosen == action, self.taken, 1 - self.taken)


def propensity(given: Any, decisions: Decisions, scope: Scope) -> Propensity:
    """Read or fit one stage's propensities. A row with one feasible action takes it for certain."""
    action, labels, n = decisions.action, decisions.coding.labels, len(decisions.action)
    if given is None or (isinstance(given, str) and "~" in given and given not in decisions.rows.table):
        return _fitted(np.ones((n, 1)) if given is None else _design(given, decisions, scope), decisions)
    by_action = None
    if isinstance(given, Mapping):
        assert decisions.coding.encoder is not None
        known = {decisions.coding.encoder.actions.index(label): p for label, p in given.items()}
        lacking = [labels[a] for a in np.unique(action) if a not in known]
        if lacking:
            raise TransQError(f"propensity has no probability for the action {few(lacking)}.")
        by_action = decisions.allowed * [
            check_number("propensity", known.get(a, 0), 0, 1) for a in range(len(labels))
        ]
        total = sum(p for a, p in known.items() if a >= 0)
        if total > 1.001:
            raise TransQError(
                f"The propensities add up to more than 1: {given}. To give them by stage, use a list."
            )
        # What the infeasible actions would have had goes to the others.
        by_action *= total / np.maximum(by_action.sum(axis=1, keepdims=True), 1e-300)
        taken = by_action[np.arange(n), action]
    elif isinstance(given, numbers.Real):
        taken = np.full(n, check_number("propensity", given, 0, 1))
        open_actions = decisions.allowed.sum(axis=1)
        if (np.abs(taken * open_actions - 1)[open_actions > 1] > 0.02).any():
            raise TransQError(
                f"propensity={given} would give each of {open_actions.max()} actions that probability. For unequal "
                "ones give a dict by action, such as {0: 0.7, 1: 0.3}, or a column."
            )
    else:
        taken = row_numbers(decisions.rows.table, given, "propensity")[decisions.rows.positions]
    taken = np.where(decisions.allowed.sum(axis=1) == 1, 1.0, taken)
    bad = (taken <= 0) | (taken > 1)
    if bad.any():
        raise TransQError(
            f"The probability of the action taken must be above 0 and at most 1, but is not in "
            f"{count(int(bad.sum()), 'row')} ({decisions.rows.describe(bad)})."
        )
    return Propensity(taken, by_action, np.zeros((n, 0)))


def _design(text: str, decisions: Decisions, scope: Scope) -> Floats:
    """The formula's design, NaN in incomplete rows. Its left side is taken to be the action."""
    rows, model = decisions.rows, decisions.coding.model
    right = "~" + text.partition("~")[2]
    formula = parse_formula(right, rows.table.names, scope, "Name the propensity's covariates.")
    Vocabulary.learn(rows.table, formula.factors)
    terms = [term for term in formula.terms if not any(factor.is_void(decisions.t) for factor in term)]
    complete = np.ones(len(rows), bool)
    for factor in (factor for term in terms for factor in term):
        reward = model.response.current() if model.response else set()
        if factor.current() & set(model.action) or (reward and reward <= factor.current()):
            raise TransQError(
                f"The propensity formula uses {factor.name}, which is not known before the action."
            )
        if factor.absent_rows(rows).any():
            raise TransQError(
                f"{factor.name} in the propensity formula lacks an earlier row. Use lag(x, fill=0)."
            )
        for missing in factor.missing_inputs(rows).values():
            complete &= ~missing
    if not complete.any():
        raise TransQError(f"No row has all the covariates of the propensity formula {show(text)}.")
    encoder = learn_encoder(terms, rows.take(complete), Actions((0,), {}), len(rows))
    encoded = encoder.encode(rows, strict=False)
    return np.where(encoded.complete[:, None], encoded.design.dense(), np.nan)


def _fitted(x: Floats, decisions: Decisions) -> Propensity:
    """A multinomial logit for each set of feasible actions."""
    n, complete = len(x), ~np.isnan(x).any(axis=1)
    by_action, scores = np.zeros(decisions.allowed.shape), [np.zeros((n, 0))]
    by_action[~complete] = np.nan
    pattern = np.unique(decisions.allowed, axis=0, return_inverse=True)[1].ravel()
    for group in np.unique(pattern[complete]):
        rows = np.flatnonzero(complete & (pattern == group))
        seen, taken = np.unique(decisions.action[rows], return_inverse=True)
        basis = _orthonormal(x[rows])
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


def _orthonormal(x: Floats) -> Floats:
    """Well-conditioned columns with the span of `x` and a constant."""
    centred = x - x.mean(axis=0)
    varying = np.ptp(x, axis=0) > 0
    u, s, _ = np.linalg.svd(centred[:, varying] / centred[:, varying].std(axis=0), full_matrices=False)
    return np.column_stack([np.ones(len(x)), u[:, s > 1e-8 * s.max(initial=0)] * np.sqrt(len(x))])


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
