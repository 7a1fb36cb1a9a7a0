"""Warnings of censoring and drop-out that the weights cannot make up for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Bools, Ints
from ..errors import count, few, show, warn
from ..formula.parse import Term
from .follow_up import Exposure, FollowUp
from .hazards import DropOut, Hazard
from .prepared import Prepared
from .strata import FEWEST_IN_STRATUM, arms
from .survival import Survival

_HEAVY = 20  # a row with a greater weight had under a 5% chance of being seen, the usual bound for positivity
_UNREPRESENTED = 0.01  # the share of a stage's rows from which certain drop-out biases a mean noticeably
_LEVEL = 0.001  # the probability of a false alarm that covariates predict censoring
# An arm's follow-up is too short if the unseen area under its curve is over this many times `tau / sqrt(n)`, which is
# about a standard error of its mean; or if the curve ends above this height.
_UNSEEN_AREA, _UNSEEN_SHARE = 0.3, 0.3


def _places(prepared: Prepared, cases: Iterable[tuple[int, int]]) -> str:
    """Such as `stage 2 of 'rural'`, from stages and tasks."""
    layout = prepared.trajectories.layout
    names = [
        f"stage {show(layout.stages[t])}" + (f" of {show(layout.tasks[task])}" if layout.task else "")
        for t, task in dict.fromkeys(cases)
    ]
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def warn_of_certain_loss(prepared: Prepared, exposures: list[Exposure]) -> None:
    shares = [(e.t, e.task, e.model.unrepresented) for e in exposures if isinstance(e.model, DropOut)]
    if certain := {(t, task): share for t, task, share in shares if share > _UNREPRESENTED}:
        warn(
            f"At {_places(prepared, certain)}, up to {max(certain.values()):.0%} of the subjects were all but "
            "certain to drop out, so nobody can stand for them. If they finished instead, as responders may, give "
            "each a last row with no action, and with whatever they earned afterwards."
        )


def warn_of_stale_lags(terms: list[Term], stops: Bools) -> None:
    """Without a next row the loss is modelled on this one, where `lag(y)` is not the latest y."""
    variables = [v for term in terms for f in term for v in f.variables]
    stale = {v.name for v in variables if v.lag == 1} - {v.name for v in variables if not v.lag}
    if stale and stops.any():
        name = min(stale)
        warn(
            f"A subject who does not come back is modelled on the last row seen, where lag({name}) is the value "
            f"before the latest. If the loss depends on the latest, add {name} to censoring=."
        )


def warn_of_short_follow_up(prepared: Prepared, survival: Survival, follow_up: FollowUp) -> None:
    """Of a tau beyond the follow-up of some arm, or of a task whose arms are all small."""
    task, short = prepared.trajectories.task, []
    for t, coding in enumerate(prepared.codings):
        at_risk, arm = np.isfinite(survival.time[:, t]) & (prepared.weights[:, t] > 0), arms(prepared, t)
        for k in np.unique(task[at_risk & survival.is_censored[:, t]]).tolist():
            own = at_risk & (task == k)
            large = [a for a in np.unique(arm[own]) if np.sum(own & (arm == a)) >= FEWEST_IN_STRATUM]
            for a in large or [None]:
                subjects = np.flatnonzero(own if a is None else own & (arm == a))
                if (found := _end_of_follow_up(prepared, survival, t, subjects)) is not None:
                    who = "" if a is None else _of_arm(coding.labels, int(a))
                    short.append((*found, f"{who}at {_places(prepared, [(t, k)])}"))
    if not short:
        return
    end, share, where = min(short)
    outcome = (
        "They count as alive until tau, as in R's survfit, so survival is overestimated there"
        if follow_up.is_extended.any()
        else "No weight can stand for them, so survival is underestimated there"
    )
    others = f" The same holds for {count(len(short) - 1, 'other group')}." if len(short) > 1 else ""
    warn(
        f"Follow-up {where} ends at {end:.4g}, before tau={survival.tau:g}, with {share:.0%} still without an event. "
        f"{outcome}, and the advice may be wrong.{others} Use a smaller tau: the latest that all support is "
        f"{_rounded_down(end):g}."
    )


def _of_arm(labels: Sequence[Any], arm: int) -> str:
    return "without an action " if arm < 0 else f"in arm {show(labels[arm])} "


def _end_of_follow_up(
    prepared: Prepared, survival: Survival, t: int, subjects: Ints
) -> tuple[float, float] | None:
    """The time since entry at which these rows' Kaplan-Meier curve ends, and its height there, if that matters."""
    time, is_lost, w = (
        survival.time[subjects, t],
        survival.is_censored[subjects, t],
        prepared.weights[subjects, t],
    )
    last = is_lost & (time == time.max())
    if not last.any():
        return None
    weights = Hazard(time, is_lost, np.zeros((len(w), 0)), w).weights
    share, end = 1 - np.average(weights, weights=w), (survival.elapsed[subjects, t] + time)[last].max()
    unseen = share * (1 - end / survival.tau)
    return (
        (float(end), float(share))
        if unseen > _UNSEEN_AREA / np.sqrt(len(w)) or share > _UNSEEN_SHARE
        else None
    )


def _rounded_down(value: float) -> float:
    """To three digits."""
    step = 10 ** (np.floor(np.log10(value)) - 2) if value > 0 else 1.0
    return float(np.floor(value / step + 1e-9) * step)


def warn_of_heavy_weights(prepared: Prepared, follow_up: FollowUp) -> None:
    subjects, stages = np.nonzero(follow_up.own > _HEAVY)
    if subjects.size:
        places = _places(
            prepared, zip(stages.tolist(), prepared.trajectories.task[subjects].tolist(), strict=True)
        )
        warn(
            f"At {places}, the censoring weights of {count(len(subjects), 'row')} exceed {_HEAVY} (up to "
            f"{follow_up.own.max():.3g}), so a few subjects stand for many. Use a smaller tau, or fewer "
            "covariates in censoring=."
        )


def warn_of_dependent_censoring(prepared: Prepared, exposures: list[Exposure]) -> None:
    """By score tests of each state column within the arms, summed over the tasks."""
    stages = []
    for t, stage in enumerate(prepared.arrays.stages):
        score = variance = np.zeros(stage.design.states.shape[1])
        for exposure in (each for each in exposures if each.t == t and not each.is_fallback):
            assert isinstance(exposure.model, Hazard)
            rows = np.searchsorted(prepared.subjects[t], exposure.subjects)
            is_coded = np.asarray(stage.allowed[rows].any(axis=1))
            if is_coded.any():
                x = stage.design.states[rows]
                x = np.where(
                    is_coded[:, None] & (np.ptp(x[is_coded], axis=0) > 0), x - x[is_coded].mean(axis=0), 0
                )
                more = exposure.model.score_test(x)
                score, variance = score + more[0], variance + more[1]
        statistic = np.max(score**2 / np.maximum(variance, 1e-300))
        if special.chdtrc(1, statistic) * len(score) * len(prepared.subjects) < _LEVEL:
            stages.append(prepared.trajectories.layout.stages[t])
    if stages:
        action = prepared.codings[0].model.action[0]
        warn(
            f"The covariates predict censoring at stage {few(stages)}, which each arm's Kaplan-Meier curve does not "
            f"allow for. Give censoring= a formula with them and the action, such as '~ age + {action}'."
        )
