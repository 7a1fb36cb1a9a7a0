"""Each row's probabilities of the actions: those that the user gave, or else fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints
from ..base import Assignment, Sample
from ..logit import orthonormal
from ..overlap import Overlap
from ..propensity import Choices, Fitted, compact, fit_propensities
from .columns import Columns, split_columns


@dataclass(frozen=True)
class Propensities:
    """How one stage's actions were assigned. Rows are all of the sample's; those not in use have zeros."""

    by_action: Floats
    weights: Floats  # under which the rows followed those probabilities
    kind: str  # see `Details.propensities`
    # From the logit on the formula's covariates, which is fitted in any case:
    confounders: Bools
    logits: Floats  # see `Fitted`


def find_propensities(
    samples: Sequence[Sample], columns: Sequence[Columns], orthogonal: bool
) -> list[Propensities]:
    """For stages of one shape. Without `orthogonal`, actions count as randomised within each task."""
    rows = [np.flatnonzero(sample.weights) for sample in samples]
    choices = [
        Choices(
            c.covariates.take(compact(r)).dense(),
            s.design.action[r],
            s.open_actions[r],
            s.weights[r],
            s.task[r],
        )
        for s, c, r in zip(samples, columns, rows, strict=True)
    ]
    fitted = fit_propensities(choices, "tested")
    if orthogonal:
        return [_as_given(*stage) for stage in zip(samples, rows, choices, fitted, strict=True)]
    unconfounded = [replace(each, confounders=np.zeros_like(each.confounders)) for each in fitted]
    return [_laid_out(*stage) for stage in zip(samples, rows, unconfounded, strict=True)]


def _laid_out(sample: Sample, rows: Ints, fitted: Fitted) -> Propensities:
    by_action = np.zeros(sample.open_actions.shape)
    by_action[rows] = fitted.propensities
    kind = "fitted" if fitted.confounders.any() else "frequencies"
    return Propensities(by_action, sample.weights, kind, fitted.confounders, fitted.logits)


def _as_given(sample: Sample, rows: Ints, choices: Choices, fitted: Fitted) -> Propensities:
    given, found = sample.assignment, _laid_out(sample, rows, fitted)
    if given is None:
        return found
    weights = sample.weights.copy()
    if given.covariates is not None:
        own = replace(choices, covariates=orthonormal(given.covariates[rows]))
        found.by_action[rows] = fit_propensities([own], "all")[0].propensities
        return replace(found, kind="fitted")
    if given.chances is not None:
        known = given.chances[rows] * choices.is_open
    else:  # inverse weights make the open actions equally likely
        assert given.taken is not None
        known = choices.is_open.astype(float)
        weights[rows] /= given.taken[rows] * known.sum(axis=1)
    if given.tilt is not None:  # under the rows' weights, an action is commoner where it weighs more
        known *= given.tilt[rows]
    known /= known.sum(axis=1, keepdims=True)
    found.by_action[rows] = known
    return replace(found, weights=weights, kind=given.kind(rows))


def balancing_weights(sample: Sample) -> Floats | None:
    """The rows' weights times their `Overlap` weights; None if nothing seems to predict the action.

    Under these all actions are equally common in every state of every task. So in a plain regression, a column that is
    centred over the actions takes up nothing of a treatment-free part that the formula misses.
    """
    if sample.design.n_actions < 2 or not sample.weights.any():
        return None
    (found,) = find_propensities([sample], split_columns([sample], on_target=False), orthogonal=True)
    if found.kind == "frequencies":
        return None
    rows, weights = np.flatnonzero(sample.weights), found.weights.copy()
    given = Assignment(chances=found.by_action[rows])
    overlap = Overlap.of(sample.design.action[rows], sample.open_actions[rows], weights[rows], given)
    weights[rows] *= np.maximum(overlap.weights, 1e-6)
    return weights
