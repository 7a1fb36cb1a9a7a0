"""Each row's chances: those that the user gave, or else fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...solvers import times_sparse
from ..base import Sample
from ..logit import orthonormal
from .columns import Columns
from .propensity import Choices, Fitted, compact, fit_propensities, is_contradicted


@dataclass(frozen=True)
class Chances:
    """How one stage's actions were assigned. Rows are all of the sample's; those not in use have no chances."""

    by_action: Floats
    weights: Floats  # under which the rows followed those chances
    kind: str  # see `Details.propensities`
    is_contradicted: bool  # the chances were given, and the actions do not bear them out
    # From the logit on the formula's covariates, which is fitted in any case:
    confounders: Bools
    logits: Floats  # see `Fitted`
    frequencies: Floats | None = None  # the chances if the actions were randomised, where they may not be


def find_chances(samples: Sequence[Sample], columns: Sequence[Columns], orthogonal: bool) -> list[Chances]:
    """For stages of one shape. Without `orthogonal`, actions count as randomised within each task."""
    rows = [np.flatnonzero(sample.weights) for sample in samples]
    choices = [
        Choices(
            times_sparse(c.covariates.states[compact(r)], c.covariates.maps),
            s.design.action[r],
            s.open_actions[r],
            s.weights[r],
            s.task[r],
        )
        for s, c, r in zip(samples, columns, rows, strict=True)
    ]
    fitted = fit_propensities(choices, "tested")
    found = (
        [_as_given(*stage) for stage in zip(samples, rows, choices, fitted, strict=True)]
        if orthogonal
        else []
    )
    if orthogonal and all(each.kind == "frequencies" for each in found):
        return found
    plain = [
        _laid_out(sample, r, replace(frequencies, logits=f.logits))
        for sample, r, frequencies, f in zip(
            samples, rows, fit_propensities(choices, "none"), fitted, strict=True
        )
    ]
    if not orthogonal:
        return plain
    return [
        replace(each, frequencies=other.by_action) if each.kind != "frequencies" else each
        for each, other in zip(found, plain, strict=True)
    ]


def _laid_out(sample: Sample, rows: Ints, fitted: Fitted) -> Chances:
    by_action = np.zeros(sample.open_actions.shape)
    by_action[rows] = fitted.chances
    kind = "fitted" if fitted.confounders.any() else "frequencies"
    return Chances(by_action, sample.weights, kind, False, fitted.confounders, fitted.logits)


def _as_given(sample: Sample, rows: Ints, choices: Choices, fitted: Fitted) -> Chances:
    given, found = sample.assignment, _laid_out(sample, rows, fitted)
    if given is None:
        return found
    weights = sample.weights.copy()
    if given.covariates is not None:
        own = replace(choices, covariates=orthonormal(given.covariates[rows]))
        found.by_action[rows] = fit_propensities([own], "all")[0].chances
        return replace(found, kind="fitted")
    if given.chances is not None:
        chances = given.chances[rows] * choices.is_open
    else:  # inverse weights make the open actions equally likely
        assert given.taken is not None
        chances = choices.is_open.astype(float)
        weights[rows] /= given.taken[rows] * chances.sum(axis=1)
    if given.tilt is not None:  # under the rows' weights, an action is commoner where it weighs more
        chances *= given.tilt[rows]
    chances /= chances.sum(axis=1, keepdims=True)
    found.by_action[rows] = chances
    is_wrong = is_contradicted(replace(choices, weights=weights[rows]), chances)
    return replace(found, weights=weights, kind="given", is_contradicted=is_wrong)
