"""One task's propensities at one stage, from its own rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...methods.contrasts.weights import among, balanced
from ...methods.logit import FLAT_PRIOR, fit_logit, open_logits, orthonormal, probabilities_of
from .study import StageRows

# The level of the test that some covariate predicts the action. It is lenient, since a needless logit costs little.
CONFOUNDING_LEVEL = 0.05
ROWS_PER_CONFOUNDER = 10  # the logit takes no more covariates than this allows, the most predictive first
# The prior variance of a standardised slope, and the most for all of them together. It keeps a small task's
# propensities away from 0 and 1.
SLOPE_PRIOR, TOTAL_PRIOR = 4.0, 9.0
# Below this propensity a subject's own outcome counts for less and less, and the formula's contrasts take its place.
LEAST_PROPENSITY = 0.05


@dataclass(frozen=True)
class Propensities:
    """Arrays are by the task's rows. Those that made no decision have the propensity 1."""

    taken: Floats
    by_action: Floats | None  # None if only the taken action's was given
    balance: Floats  # weights under which the action is independent of the state
    frequencies: Floats  # of the actions under those weights, for each row among its open ones
    confounders: Ints  # state columns
    scores: Floats  # of the logit's slopes, rows by parameters
    kind: str  # given, fitted or frequencies

    def inverse(self, action: Ints, wanted: Ints | int, *others: int) -> Floats:
        """`1 / pi` in the rows that took the wanted action, faded out where it or one of the others is rare."""
        fade: Floats | float = 1.0
        if self.by_action is not None:
            rows = np.arange(len(action))
            rarest = np.min([self.by_action[rows, each] for each in (wanted, *others)], axis=0)
            fade = np.minimum(rarest / min(LEAST_PROPENSITY, 0.5 / self.by_action.shape[1]), 1)
        return (action == wanted) * fade / np.maximum(self.taken, 1e-12)


def task_propensities(decisions: StageRows, rows: Ints) -> Propensities:
    stage, given = decisions.stage, decisions.stage.assignment
    w, action = decisions.weights[rows], stage.design.action[rows]
    is_open = stage.allowed[rows] & (np.bincount(action, w, stage.design.n_actions) > 0)
    none, no_scores = np.zeros(0, np.int64), np.zeros((len(rows), 0))
    if given is not None and given.taken is not None:
        taken = np.where(np.isfinite(given.taken[rows]), given.taken[rows], 1)
        even = among(np.ones(is_open.shape[1]), is_open)
        return Propensities(taken, None, 1 / taken, even, none, no_scores, given.kind(rows))

    by_action, confounders, scores, kind = is_open * 1.0, none, no_scores, "given"
    if given is not None and given.chances is not None:
        by_action = among(np.nan_to_num(given.chances[rows], nan=1.0), is_open)
        kind = given.kind(rows)
    else:
        if given is not None and given.covariates is not None:
            x = given.covariates[rows]
        else:
            confounders = _confounders(decisions, rows[w > 0])
            x = stage.design.states[rows][:, confounders]
        made = np.flatnonzero((w > 0) & np.isfinite(x).all(axis=1))
        by_action[made], own = _logit(x[made], action[made], is_open[made], w[made] / w[made].mean())
        scores, kind = np.zeros((len(rows), own.shape[1])), "fitted" if own.size else "frequencies"
        scores[made] = own
    has_decided, balance = w > 0, np.zeros(len(rows))
    balance[has_decided], frequencies = balanced(
        action[has_decided], is_open[has_decided], by_action[has_decided], w[has_decided]
    )
    taken = np.where(has_decided, by_action[np.arange(len(rows)), action], 1)
    return Propensities(taken, by_action, balance, among(frequencies, is_open), confounders, scores, kind)


def _confounders(decisions: StageRows, rows: Ints) -> Ints:
    """None if the actions look randomised. Those that the fit found, in any task, come first."""
    design, w = decisions.stage.design, decisions.weights[rows]
    varying = np.flatnonzero(np.ptp(design.states[rows], axis=0) > 0)
    x, taken = design.states[rows][:, varying], np.eye(design.n_actions)[design.action[rows]]
    x, taken = x - np.average(x, axis=0, weights=w), taken - np.average(taken, axis=0, weights=w)
    variances = (x**2).T @ (w[:, None] * taken) ** 2
    z_squared = ((x.T @ (w[:, None] * taken)) ** 2 / np.maximum(variances, 1e-300)).max(axis=1, initial=0)
    found = decisions.learnt.fit.confounders
    is_known = np.isin(varying, [] if found is None else found.indices)
    n_tests = len(varying) * max(design.n_actions - 1, 1)
    if (
        not is_known.any()
        and special.chdtrc(1, z_squared.max(initial=0)) * max(n_tests, 1) > CONFOUNDING_LEVEL
    ):
        return varying[:0]
    room = len(rows) // (ROWS_PER_CONFOUNDER * max(design.n_actions - 1, 1))
    return np.sort(varying[np.lexsort([-z_squared, ~is_known])[: max(room, 1)]])


def _logit(x: Floats, action: Ints, is_open: Bools, w: Floats) -> tuple[Floats, Floats]:
    """The fitted propensities, and the slopes' scores."""
    columns, taken, offset = orthonormal(x), np.eye(is_open.shape[1])[action], open_logits(is_open)
    n_slopes = columns.shape[1] - 1
    if not n_slopes and (is_open == is_open[0]).all():
        return np.tile(np.average(taken, axis=0, weights=w), (len(w), 1)), columns[:, :0]
    prior = np.append(FLAT_PRIOR, np.full(n_slopes, min(SLOPE_PRIOR, TOTAL_PRIOR / max(n_slopes, 1))))
    fitted = probabilities_of(offset + columns @ fit_logit(columns, taken, w, offset, prior, 1e-6))
    residuals = (w[:, None] * (taken - fitted))[:, 1:]
    return fitted, (residuals[:, :, None] * columns[:, None, 1:]).reshape(len(w), -1)
