"""What an evaluation says beside its numbers: its assumptions, and the reasons to doubt it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import few
from ...report.document import number
from ...study.by_stage import is_formula
from .bounds import Bounds
from .scoring import Scored
from .valuer import Valued

# Of a stage's choices. Each that was followed counts 50 times over, so a few decide the value.
RARE_SHARE = 0.01
UNSUPPORTED_SHARE = 0.05  # of all choices, in fitted Q evaluation, where each counts only once
FEWEST_EFFECTIVE = 15  # a smaller effective sample cannot support a t interval
# Stages. With fewer, poor overlap comes from rare actions, not from multiplying their propensities.
LONG_HORIZON = 3

_USE_FQE = (
    'use estimator="fqe": it multiplies no weights, but relies on the formulas being right for the '
    "policy's Q-functions."
)


def assumptions(scored: Scored, estimator: str) -> str:
    if estimator == "fqe":
        text = (
            "It uses no propensities. It assumes that the formulas hold every confounder, and are right for "
            "each policy's Q-functions; if they are not, the value is biased and its interval does not allow for that."
        )
        if not scored.is_present[:, 0].all():
            text += " Subjects enter at different stages, and it assumes that no policy would change where."
        return text
    if scored.given is None:
        return "The propensities are the actions' frequencies, which assumes that actions were randomised."
    parts = scored.given if isinstance(scored.given, list) else [scored.given]
    if any(map(is_formula, parts)):
        return "The propensities are fitted, which assumes no unmeasured confounding."
    return "The propensities are taken as known."


def attrition(scored: Scored) -> list[str]:
    """Notes on weights that change from stage to stage."""
    notes = []
    if scored.reading:
        notes.append(f"The weights change from stage to stage. By the look of them, each {scored.reading}.")
    if scored.prepared.follow_up is not None and not scored.is_seen.all():
        notes.append(
            f"{(~scored.is_seen).sum():,} of them were lost to follow-up. They count until then, the others are "
            "weighted to stand for them after it, and the standard errors allow for estimating those weights."
        )
    return notes


def shrinkage(found: Mapping[str, Valued]) -> list[str]:
    """A note if fitted Q evaluation was not plain least squares."""
    if not any(each.is_shrunk for each in found.values()):
        return []
    return [
        "At some stages there are too few rows for least squares on every term, so the less evident terms are "
        "shrunk. That draws the values toward an average policy's, which the intervals allow for only roughly."
    ]


def spread_of_splits(values: Mapping[str, Sequence[float]]) -> list[str]:
    """A note on how far each policy's value moved between the splits, if any did."""
    moved = {name: each for name, each in values.items() if np.ptp(each) > 0}
    if not moved:
        return []
    spreads = "; ".join(f"{name} {number(float(np.std(each, ddof=1)), 2)}" for name, each in moved.items())
    n_splits = len(next(iter(moved.values())))
    return [
        f"Averaged over {n_splits} random splits, with the spread counted in the standard error. The standard "
        f"deviation between splits: {spreads}."
    ]


def doubts(found: Mapping[str, Valued], scored: Scored, estimator: str, bounds: Bounds) -> list[str]:
    """The warnings about these values."""
    messages = _outside(found, estimator, bounds)
    messages += _unsupported(found, scored) if estimator == "fqe" else _poor_overlap(found, scored)
    if uneventful := [name for name, each in found.items() if each.is_uneventful]:
        messages.append(
            f"All who followed {few(uneventful)} earned the same, as when there are no events. The interval allows "
            "for outcomes that so few subjects could have missed; there is none if their size is unknown."
        )
    return messages


def _outside(found: Mapping[str, Valued], estimator: str, bounds: Bounds) -> list[str]:
    far = [name for name, each in found.items() if bounds.is_far_from(each.value)]
    if not far:
        return []
    if estimator == "fqe":
        cause = (
            "The regressions extrapolate beyond the subjects' rows. Use simpler formulas, more subjects, or a "
            "policy closer to what was done."
        )
    elif estimator == "ipw":
        cause = (
            'Its weights do not average 1. Check propensity=, or use estimator="dr". If few subjects follow the '
            f"policy, as over many stages, {_USE_FQE}"
        )
    else:
        cause = (
            "A few subjects have huge weights, or the fitted Q-values are far off. Check propensity=. If few "
            f"subjects follow the policy, as over many stages, {_USE_FQE}"
        )
    return [
        f"No value is given for {few(far, 12)}: the estimate fell far outside what the observed rewards allow "
        f"({number(bounds.low)} to {number(bounds.high)}). {cause}"
    ]


def _is_thin(each: Valued, scored: Scored) -> bool:
    return each.ess < min(FEWEST_EFFECTIVE, 0.99 * scored.ess)  # a small sample alone is not poor overlap


def _listed(found: Mapping[str, Valued], scored: Scored, most_rare: float) -> dict[str, str]:
    """The policies with poor overlap, each with its figures."""
    poor = {}
    for name, each in found.items():
        if each.rare > most_rare:
            poor[name] = f"{name} (effective n {each.ess:.0f}, {each.rare:.0%} rarely taken)"
        elif _is_thin(each, scored):
            poor[name] = f"{name} (effective n {each.ess:.0f})"
    return poor


def _poor_overlap(found: Mapping[str, Valued], scored: Scored) -> list[str]:
    poor = _listed(found, scored, RARE_SHARE)
    if not poor:
        return []
    text = (
        "Poor overlap: few subjects were treated as the policy would treat them, so the value and its "
        f"interval are unreliable for {'; '.join(poor.values())}."
    )
    n_decisions = sum(made.rows.size > 0 for made in scored.made)
    if n_decisions >= LONG_HORIZON and any(found[name].is_thinned for name in poor):
        text += f" The weights multiply over {n_decisions} stages. For so long a horizon, {_USE_FQE}"
    return [text]


def _unsupported(found: Mapping[str, Valued], scored: Scored) -> list[str]:
    poor = _listed(found, scored, UNSUPPORTED_SHARE)
    if not poor:
        return []
    return [
        "Little support: few or none of the subjects were treated as the policy would treat them, so the value "
        f"is the formulas' extrapolation, and its interval is unreliable, for {'; '.join(poor.values())}. "
        "Use more subjects, or a policy that keeps to commoner actions."
    ]
