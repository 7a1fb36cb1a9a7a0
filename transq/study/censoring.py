"""Finding who is censored or has dropped out, and weighting the others to stand for them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, count, few, show, warn
from ..formula.parse import Term
from ..methods.logit import orthonormal
from .by_stage import ByStage, covariates, is_formula, terms_at
from .causes import Cause, Why
from .endings import ends_by_event, warn_of_endings
from .follow_up import Exposure, FollowUp
from .hazards import DropOut, Hazard
from .prepared import Prepared
from .survival import is_survival, read_survival

_HEAVY = 20  # a row with a greater weight had under a 5% chance of being seen, the usual bound for positivity
_UNREPRESENTED = 0.01  # the share of a stage's rows from which a lack of follow-up biases a mean noticeably
_LEVEL = 0.001  # the chance of a false alarm that covariates predict censoring


def with_censoring(prepared: Prepared, given: ByStage | None) -> Prepared:
    """The study with its censoring weights: for `Surv()` always, and for other rewards if `censoring=` is given."""
    models = [coding.model for coding in prepared.codings]
    if given is None and not is_survival(models):
        return prepared
    if prepared.trajectories.layout.align == "end":
        raise TransQError(
            "With align='end' a row's stage depends on when its subject was lost. Use align='start'."
        )
    for text in given.by_stage if given else ():
        if text is not None and not is_formula(text):
            raise TransQError(
                f"censoring must be a formula such as '~ age + a', or a list with one for each stage, not "
                f"{show(text)[:80]}. For a loss that depends on nothing, write '~ 1'."
            )
    losses = _Losses(prepared, given)
    if is_survival(models):
        if prepared.arrays.gamma != 1:
            raise TransQError(
                "Surv() gives restricted mean survival times, which are not discounted. Leave gamma at 1."
            )
        losses.find_censored()
    else:
        losses.find_drop_outs()
    follow_up = FollowUp(
        losses.exposures, losses.is_censored, losses.is_unknown, losses.is_passive, losses.tau
    )
    _warn_of_heavy_weights(prepared, follow_up)
    return _weighted(prepared, follow_up)


@dataclass
class _Losses:
    """Arrays are subjects by stages."""

    prepared: Prepared
    given: ByStage | None
    exposures: list[Exposure] = field(default_factory=list)
    tau: float | None = None

    def __post_init__(self) -> None:
        stages = self.prepared.arrays.stages
        self.is_censored, self.is_unknown = np.zeros((2, *self.prepared.weights.shape), bool)
        self.is_passive = self.prepared.by_subject([stage.passive for stage in stages], False)

    def find_censored(self) -> None:
        """Each stage has its own clock."""
        prepared = self.prepared
        survival = read_survival(prepared.trajectories, [coding.model for coding in prepared.codings])
        self.tau = survival.tau
        for t in range(len(prepared.subjects)):
            terms = self._terms(t)
            if len(known := self._without(terms, self._outcome(t))) < len(terms):
                name = ":".join(f.name for f in next(term for term in terms if term not in known))
                raise TransQError(
                    f"The censoring formula uses {name}, which is not known when the stage begins. That is assumed of "
                    "each column of Surv() that the formula's right side lacks."
                )
            time, x = survival.time[:, t], self._design(t, terms)
            self._expose(t, np.isfinite(time), survival.is_censored[:, t], x, partial(_hazard, time))
        _warn_of_short_follow_up(prepared, self.exposures, survival.tau)
        if self.given is None:
            _warn_of_dependent_censoring(prepared, self.exposures)

    def find_drop_outs(self) -> None:
        """After a decision, a subject may be lost before the reward, before the next row, or before acting on that.

        Each of these has a model of its own, on the terms that are known by then.
        """
        prepared, n_stages = self.prepared, len(self.prepared.subjects)
        lacking = [coding.model.lacks_action(prepared.rows(t)) for t, coding in enumerate(prepared.codings)]
        acts = ~prepared.by_subject(lacking, True)
        earns = prepared.by_subject([np.isfinite(stage.reward) for stage in prepared.arrays.stages], False)
        stays = acts | self.is_passive
        for t in range(n_stages):
            terms = self._terms(t)
            before_reward = self._design(t, self._without(terms, self._outcome(t)))
            self._expose(t, acts[:, t], ~earns[:, t], before_reward, _drop_out)
            if t + 1 == n_stages:
                continue
            next_terms = self._terms(t + 1)
            later = self._without(next_terms, {*self._outcome(t + 1), *prepared.codings[t + 1].model.action})
            x, next_state = self._design(t, terms), self._design(t + 1, later)
            goes_on = stays[:, t + 1]
            arrives = goes_on | np.isfinite(next_state).all(axis=1)
            is_due = acts[:, t] & earns[:, t] & ~ends_by_event(prepared, t, stays)
            warn_of_endings(prepared, t, is_due & goes_on, is_due & ~goes_on)
            _warn_of_stale_lags([*terms, *next_terms], is_due & ~arrives)
            self._expose(t, is_due, ~arrives, x, _drop_out)
            self._expose(t, is_due & arrives, ~goes_on, np.hstack([x, next_state]), _drop_out)
            self.is_censored[:, t + 1] |= (prepared.trajectories.positions[:, t + 1] >= 0) & ~goes_on
        _warn_of_certain_loss(prepared, self.exposures)

    def _terms(self, t: int) -> list[Term]:
        if self.given is None or self.given.by_stage[t] is None:
            return []
        prepared, scope = self.prepared, self.given.scope
        terms = terms_at("censoring", self.given.by_stage[t], t, prepared.rows(t), scope)
        ahead = set() if prepared.trajectories.layout.is_long else self._ahead(t)
        for factor in (factor for term in terms for factor in term):
            if factor.is_final or factor.current() & ahead:
                raise TransQError(
                    f"At stage {show(prepared.trajectories.layout.stages[t])} the censoring formula uses "
                    f"{factor.name}, which comes later. Give censoring= a list, with a formula for each stage."
                )
        return terms

    def _outcome(self, t: int) -> set[str]:
        """The columns of a stage's reward that its decision does not know."""
        model = self.prepared.codings[t].model
        known = set(model.action).union(*(expression.current() for expression in model.inputs))
        return model.response.current() - known if model.response else set()

    def _ahead(self, t: int) -> set[str]:
        """In wide data, the later stages' actions and outcomes."""
        later = range(t + 1, len(self.prepared.codings))
        names = {name for u in later for name in (*self._outcome(u), *self.prepared.codings[u].model.action)}
        return names - self._outcome(t)

    @staticmethod
    def _without(terms: list[Term], columns: set[str]) -> list[Term]:
        return [term for term in terms if not any(factor.current() & columns for factor in term)]

    def _design(self, t: int, terms: list[Term]) -> Floats:
        """By subject; NaN for one who has no row, or lacks a covariate."""
        values = covariates(terms, self.prepared.rows(t))
        design = np.full((len(self.is_censored), values.shape[1]), np.nan)
        design[self.prepared.subjects[t]] = values
        return design

    def _expose(
        self, t: int, at_risk: Bools, is_lost: Bools, x: Floats, model: Callable[..., Hazard | DropOut]
    ) -> None:
        """Fit a model within each task that lost anyone."""
        found, weights = self.prepared.trajectories, self.prepared.weights[:, t]
        at_risk = at_risk & (weights > 0)
        self.is_censored[:, t] |= at_risk & is_lost
        is_known = np.isfinite(x).all(axis=1)
        for task in np.unique(found.task[at_risk & is_lost]).tolist():
            own = at_risk & (found.task == task)
            self.is_unknown[:, t] |= own & ~is_known
            subjects = np.flatnonzero(own & is_known)
            if not is_lost[subjects].any():
                raise TransQError(
                    f"At stage {show(found.layout.stages[t])}, everyone who was lost lacks a covariate of the "
                    f"censoring formula ({found.table.describe(found.positions[own & is_lost, t])}). Use "
                    "covariates that are recorded before the loss, such as lag(x)."
                )
            w = weights[subjects] / weights[subjects].mean()
            fitted = model(subjects, is_lost[subjects], orthonormal(x[subjects])[:, 1:], w)
            self.exposures.append(Exposure(t, task, subjects, fitted))


def _hazard(time: Floats, subjects: Ints, is_lost: Bools, x: Floats, w: Floats) -> Hazard:
    return Hazard(time[subjects], is_lost, x, w)


def _drop_out(subjects: Ints, is_lost: Bools, x: Floats, w: Floats) -> DropOut:
    return DropOut(is_lost, x, w)


def _weighted(prepared: Prepared, follow_up: FollowUp) -> Prepared:
    """A censored row has no known reward, and is not also counted among the rows with a missing value."""
    stages, reasons = [], []
    for t, (stage, subjects) in enumerate(zip(prepared.arrays.stages, prepared.subjects, strict=True)):
        weights, is_unknown = follow_up.weights[subjects, t], follow_up.is_unknown[subjects, t]
        reward = np.where(follow_up.own[subjects, t] > 0, stage.reward, np.nan)
        stages.append(replace(stage, reward=reward, weights=stage.weights * weights, follow_up=weights))
        is_censored = (weights == 0) & (~is_unknown | follow_up.is_censored[subjects, t])
        causes = {cause: rows & ~is_censored for cause, rows in prepared.reasons[t].items()}
        causes |= {
            Cause(Why.CENSORED): is_censored,
            Cause(Why.MISSING, "a covariate of censoring="): is_unknown,
        }
        reasons.append({cause: rows for cause, rows in causes.items() if rows.any()})
    arrays = replace(prepared.arrays, stages=stages)
    return replace(prepared, arrays=arrays, reasons=reasons, follow_up=follow_up)


def _places(prepared: Prepared, cases: Iterable[tuple[int, int]]) -> str:
    """Such as `stage 2 of 'rural'`, from stages and tasks."""
    layout = prepared.trajectories.layout
    names = [
        f"stage {show(layout.stages[t])}" + (f" of {show(layout.tasks[task])}" if layout.task else "")
        for t, task in dict.fromkeys(cases)
    ]
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _unrepresented(exposures: list[Exposure]) -> dict[tuple[int, int], float]:
    """By stage and task, the share of the rows that no weight stands for, where that matters."""
    shares = (((each.t, each.task), each.model.unrepresented) for each in exposures)
    return {place: share for place, share in shares if share > _UNREPRESENTED}


def _warn_of_certain_loss(prepared: Prepared, exposures: list[Exposure]) -> None:
    if certain := _unrepresented(exposures):
        warn(
            f"At {_places(prepared, certain)}, up to {max(certain.values()):.0%} of the subjects were all but "
            "certain to drop out, so nobody can stand for them. If they finished instead, as responders may, give "
            "each a last row with no action, and with whatever they earned afterwards."
        )


def _warn_of_stale_lags(terms: list[Term], stops: Bools) -> None:
    """Without a next row the loss is modelled on this one, where `lag(y)` is not the latest y."""
    variables = [v for term in terms for f in term for v in f.variables]
    stale = {v.name for v in variables if v.lag == 1} - {v.name for v in variables if not v.lag}
    if stale and stops.any():
        name = min(stale)
        warn(
            f"A subject who does not come back is modelled on the last row seen, where lag({name}) is the value "
            f"before the latest. If the loss depends on the latest, add {name} to censoring=."
        )


def _warn_of_short_follow_up(prepared: Prepared, exposures: list[Exposure], tau: float) -> None:
    if short := _unrepresented(exposures):
        warn(
            f"At {_places(prepared, short)}, those who were followed longest were all censored before "
            f"tau={tau:g}. No weight can stand for them (up to {max(short.values()):.0%} of the rows), so survival "
            "is underestimated. Use a smaller tau."
        )


def _warn_of_heavy_weights(prepared: Prepared, follow_up: FollowUp) -> None:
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


def _warn_of_dependent_censoring(prepared: Prepared, exposures: list[Exposure]) -> None:
    """By score tests of each state column and each action, summed over the tasks."""
    stages = []
    for t, stage in enumerate(prepared.arrays.stages):
        score = variance = np.zeros(stage.design.states.shape[1] + stage.design.n_actions)
        for exposure in (each for each in exposures if each.t == t):
            assert isinstance(exposure.model, Hazard)
            rows = np.searchsorted(prepared.subjects[t], exposure.subjects)
            is_coded = np.asarray(stage.allowed[rows].any(axis=1))
            if is_coded.any():
                x = np.hstack(
                    [stage.design.states[rows], np.eye(stage.design.n_actions)[stage.design.action[rows]]]
                )
                x = np.where(
                    is_coded[:, None] & (np.ptp(x[is_coded], axis=0) > 0), x - x[is_coded].mean(axis=0), 0
                )
                more = exposure.model.score_test(x)
                score, variance = score + more[0], variance + more[1]
        statistic = np.max(score**2 / np.maximum(variance, 1e-300))
        if special.chdtrc(1, statistic) * len(score) * len(prepared.subjects) < _LEVEL:
            stages.append(prepared.trajectories.layout.stages[t])
    if stages:
        warn(
            f"The covariates or the action predict censoring at stage {few(stages)}, which Kaplan-Meier weights do "
            "not allow for. Give censoring= a formula, such as '~ age + a'."
        )
