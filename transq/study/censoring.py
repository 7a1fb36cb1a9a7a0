"""Finding who is censored or has dropped out, and weighting the others to stand for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, show
from ..formula.parse import Term
from ..methods.logit import orthonormal
from .by_stage import ByStage, covariates, is_formula, terms_at
from .causes import Cause, Why
from .endings import ends_by_event, warn_of_endings
from .follow_up import Exposure, FollowUp
from .follow_up_checks import (
    warn_of_certain_loss,
    warn_of_dependent_censoring,
    warn_of_heavy_weights,
    warn_of_short_follow_up,
    warn_of_stale_lags,
)
from .hazards import DropOut, Hazard
from .prepared import Prepared
from .strata import FEWEST_IN_STRATUM, arms, strata, stratifies
from .survival import Survival, is_survival, read_survival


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
    if not is_survival(models):
        losses.find_drop_outs()
        follow_up = losses.follow_up()
    elif prepared.arrays.gamma != 1:
        raise TransQError(
            "Surv() gives restricted mean survival times, which are not discounted. Leave gamma at 1."
        )
    else:
        survival = read_survival(prepared.trajectories, models)
        losses.find_censored(survival)
        follow_up = losses.follow_up(survival.tau)
        prepared = _extended(prepared, survival, follow_up.is_extended)
        warn_of_short_follow_up(prepared, survival, follow_up)
        if given is None:
            warn_of_dependent_censoring(prepared, follow_up.exposures)
    warn_of_heavy_weights(prepared, follow_up)
    return _weighted(prepared, follow_up)


@dataclass
class _Losses:
    """Arrays are subjects by stages."""

    prepared: Prepared
    given: ByStage | None
    exposures: list[Exposure] = field(default_factory=list)

    def __post_init__(self) -> None:
        stages = self.prepared.arrays.stages
        self.is_censored, self.is_extended, self.is_unknown = np.zeros(
            (3, *self.prepared.weights.shape), bool
        )
        self.is_passive = self.prepared.by_subject([stage.passive for stage in stages], False)

    def follow_up(self, tau: float | None = None) -> FollowUp:
        return FollowUp(
            self.exposures, self.is_censored, self.is_extended, self.is_unknown, self.is_passive, tau
        )

    def find_censored(self, survival: Survival) -> None:
        """Each stage has its own clock. Without a formula, each arm has its own curve."""
        prepared = self.prepared
        for t, coding in enumerate(prepared.codings):
            terms = self._terms(t)
            if len(known := self._without(terms, self._outcome(t))) < len(terms):
                name = ":".join(f.name for f in next(term for term in terms if term not in known))
                raise TransQError(
                    f"The censoring formula uses {name}, which is not known when the stage begins. That is assumed of "
                    "each column of Surv() that the formula's right side lacks."
                )
            stratifiers = [term for term in terms if stratifies(term, coding.model.action)]
            is_default = self.given is None or self.given.by_stage[t] is None
            stratum = arms(prepared, t) if is_default else strata(prepared, t, stratifiers)
            x = self._design(t, [term for term in terms if term not in stratifiers])
            time, is_lost = survival.time[:, t], survival.is_censored[:, t]
            for task, subjects in self._exposed(t, np.isfinite(time), is_lost, np.column_stack([x, stratum])):
                hazard = Hazard(time[subjects], is_lost[subjects], *self._covariates(t, subjects, x))
                if is_default or stratifiers:
                    self._add_strata(Exposure.of(t, task, subjects, hazard), hazard, stratum[subjects])
                else:
                    self.exposures.append(Exposure.of(t, task, subjects, hazard))

    def _add_strata(self, whole: Exposure, hazard: Hazard, stratum: Floats) -> None:
        """Give the large strata their own baselines, and the small ones that of the whole task.

        Where a large stratum's longest time is censored, nobody could stand for that row. So it counts as alive until
        tau, which is what carrying the Kaplan-Meier curve forward does.
        """
        _, code, sizes = np.unique(stratum, return_inverse=True, return_counts=True)
        is_large = sizes[code] >= FEWEST_IN_STRATUM
        if not is_large.all():
            self.exposures.append(whole._replace(applies=~is_large, is_fallback=True))
        if not is_large.any():
            return
        longest = np.zeros(len(sizes))
        np.maximum.at(longest, code, hazard.time)
        is_extended = is_large & hazard.is_lost & (hazard.time == longest[code])
        self.is_extended[whole.subjects[is_extended], whole.t] = True
        self.is_censored[whole.subjects[is_extended], whole.t] = False
        rows, is_lost = np.flatnonzero(is_large), hazard.is_lost & ~is_extended
        if is_lost[rows].any():
            stratified = Hazard(hazard.time[rows], is_lost[rows], hazard.x[rows], hazard.w[rows], code[rows])
            self.exposures.append(Exposure.of(whole.t, whole.task, whole.subjects[rows], stratified))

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
            self._expose(t, acts[:, t], ~earns[:, t], before_reward)
            if t + 1 == n_stages:
                continue
            next_terms = self._terms(t + 1)
            later = self._without(next_terms, {*self._outcome(t + 1), *prepared.codings[t + 1].model.action})
            x, next_state = self._design(t, terms), self._design(t + 1, later)
            goes_on = stays[:, t + 1]
            arrives = goes_on | np.isfinite(next_state).all(axis=1)
            is_due = acts[:, t] & earns[:, t] & ~ends_by_event(prepared, t, stays)
            warn_of_endings(prepared, t, is_due & goes_on, is_due & ~goes_on)
            warn_of_stale_lags([*terms, *next_terms], is_due & ~arrives)
            self._expose(t, is_due, ~arrives, x)
            self._expose(t, is_due & arrives, ~goes_on, np.hstack([x, next_state]))
            self.is_censored[:, t + 1] |= (prepared.trajectories.positions[:, t + 1] >= 0) & ~goes_on
        warn_of_certain_loss(prepared, self.exposures)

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
        return model.response.outcome() - known if model.response else set()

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
        values = covariates(terms, self.prepared, t, slice(None))
        design = np.full((len(self.is_censored), values.shape[1]), np.nan)
        design[self.prepared.subjects[t]] = values
        return design

    def _expose(self, t: int, at_risk: Bools, is_lost: Bools, x: Floats) -> None:
        for task, subjects in self._exposed(t, at_risk, is_lost, x):
            model = DropOut(is_lost[subjects], *self._covariates(t, subjects, x))
            self.exposures.append(Exposure.of(t, task, subjects, model))

    def _covariates(self, t: int, subjects: Ints, x: Floats) -> tuple[Floats, Floats]:
        """These subjects' standardised covariates, and their weights."""
        weights = self.prepared.weights[subjects, t]
        return orthonormal(x[subjects])[:, 1:], weights / weights.mean()

    def _exposed(self, t: int, at_risk: Bools, is_lost: Bools, x: Floats) -> Iterator[tuple[int, Ints]]:
        """Mark who is lost, and who lacks a covariate. Gives each task that lost anyone, and its others at risk."""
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
            yield task, subjects


def _extended(prepared: Prepared, survival: Survival, is_extended: Bools) -> Prepared:
    """The study in which these rows earn all the time that was left before tau."""
    left, stages = survival.tau - survival.elapsed, []
    for t, (stage, subjects) in enumerate(zip(prepared.arrays.stages, prepared.subjects, strict=True)):
        is_earned = is_extended[subjects, t] & np.isfinite(stage.reward)
        stages.append(replace(stage, reward=np.where(is_earned, left[subjects, t], stage.reward)))
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages))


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
