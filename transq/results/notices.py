"""What the analyst should be told about a fit: warnings, and notes for its summary."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..arrays import Bools, any_of
from ..errors import Notice, count, few, show
from ..induction import ENDED, Stage
from ..methods.lasso import Penalised
from ..solvers import TOLERANCE
from ..study import Cause, Prepared, Why, recording_notices
from ..study.follow_up import FollowUp
from ..study.imputing import fillable_columns
from ..study.lost_effects import lost_effects
from ..study.strata import FEWEST_IN_STRATUM
from .events import scarce_outcomes, separates
from .imputed_notices import lacked_columns
from .policy import Policy
from .record import StageRecord
from .training import Training

NO_TARGET_ROWS = "no target rows"  # the topic of that warning
_TINY_TARGET = 5  # subjects; with no more, even the noise level is a guess


def warnings_on(training: Training, stages: Sequence[StageRecord]) -> list[Notice]:
    return (
        _lost_rows(training)
        + _thin_tasks(training, stages)
        + recording_notices(training.prepared, training.methods)
        + lacked_columns(training)
        + from_methods(training.policy)
        + _lost_effects(training)
        + (_events(training) if training.policy.is_binomial else [])
    )


def _at(labels: Sequence[Any]) -> str:
    return f"{'stage' if len(labels) == 1 else 'stages'} {few(labels, 6)}"


def _lost_rows(training: Training) -> list[Notice]:
    counts: Counter[Cause] = Counter()
    for t in range(len(training.learnt)):
        counts.update({cause: n for cause, n in training.left_out(t).items() if cause.is_loss})
    if not counts:
        return []
    text = f"Rows were left out of the fit ({'; '.join(f'{c}: {n:,}' for c, n in counts.most_common())})."
    text += _never_recorded(training.prepared, counts)
    if not training.prepared.fillings and _can_be_filled(training.prepared, counts):
        text += ' missing="impute" fills in covariates, and keeps their rows.'
    if _is_selective(training):
        text += (
            " Subjects who stop, or make no further decision, are lost at a different rate from those who go "
            "on, which biases earlier stages even if values are missing at random: consider imputing them."
        )
    return [Notice(text, f"left out: {', '.join(sorted(map(str, counts)))}")]


def _can_be_filled(prepared: Prepared, causes: Iterable[Cause]) -> bool:
    models = [coding.model for coding in prepared.codings]
    fillable = fillable_columns(models, prepared.trajectories.layout.is_long)
    names = {*fillable, *(f"lag({name})" for name in fillable)}
    return any(cause.why is Why.MISSING and cause.name in names for cause in causes)


def _never_recorded(prepared: Prepared, causes: Iterable[Cause]) -> str:
    """A sentence for each column that some tasks lack altogether."""
    found, sentences = prepared.trajectories, []
    for name in (cause.name for cause in causes if cause.why is Why.MISSING and cause.name in found.table):
        is_recorded = ((found.positions >= 0) & ~found.table.column(name).missing[found.positions]).any(
            axis=1
        )
        if lacking := np.setdiff1d(found.task, found.task[is_recorded]).tolist():
            sentences.append(f" Task {few(found.layout.tasks[k] for k in lacking)} never recorded {name}.")
    return "".join(sentences[:3])


def _is_selective(training: Training) -> bool:
    """Whether missing values fall on some of the paths that a subject can take, and not on others."""
    prepared = training.prepared
    for t, (stage, later) in enumerate(itertools.pairwise(prepared.arrays.stages)):
        loses_futures = Cause(Why.NO_FUTURE) in training.left_out(t)
        has_other_paths = later.passive.any() or _endings(stage).any()
        # A row with neither action nor reward may be one that had no decision to make.
        lacks_actions = Cause(Why.MISSING, prepared.codings[t + 1].model.action[0]) in prepared.reasons[t + 1]
        if (loses_futures and has_other_paths) or (lacks_actions and later.passive.any()):
            return True
    return False


def _thin_tasks(training: Training, stages: Sequence[StageRecord]) -> list[Notice]:
    """Tasks that have no rows at a stage, and a target with very few."""
    layout, codings = training.prepared.trajectories.layout, training.prepared.codings
    used = {label: s.used for label, s, c in zip(layout.stages, stages, codings, strict=True) if c.encoder}
    notices = []
    if absent := [label for label, counts in used.items() if not counts[0]]:
        outcome = "; there the fit rests on the sources alone" if training.uses_sources else ""
        text = f"The target {show(layout.tasks[0])} has no rows to fit at {_at(absent)}{outcome}."
        notices.append(Notice(text, NO_TARGET_ROWS))
    if tiny := {label: counts[0] for label, counts in used.items() if 0 < counts[0] <= _TINY_TARGET}:
        size = count(max(tiny.values()), "subject") + (" or fewer" if len(set(tiny.values())) > 1 else "")
        notices.append(
            Notice(f"The target has only {size} at {_at(list(tiny))}: too few to rely on.", "tiny")
        )
    used = {
        label: used[label]
        for label, m in zip(layout.stages, training.methods, strict=True)
        if m.uses_sources and label in used
    }
    if sources := [task for k, task in enumerate(layout.tasks) if k and not all(n[k] for n in used.values())]:
        where = _at([label for label, counts in used.items() if not all(counts[1:])])
        text = f"Source {few(sources)} has no rows to fit at {where}."
        present = np.array([stage.present[1:] for stage in stages]) > 0  # stages by sources
        if (present[:-1] & ~present[1:]).any():
            text += " A trajectory that stops is read as ended, with no further reward."
        notices.append(Notice(text, "no source rows"))
    return notices


def _lost_effects(training: Training) -> list[Notice]:
    prepared = training.prepared
    layout, stages = prepared.trajectories.layout, lost_effects(prepared, training.learnt)
    stages = [t for t in stages if not all(later.hands_back_regret for later in training.learnt[t + 1 :])]
    if not stages:
        return []
    is_recovered = all(training.learnt[t].fit.details.effects.get("unexplained") for t in stages)
    outcome = (
        "The advice takes that part of its effect from those residuals, which is less precise"
        if is_recovered
        else "That part of its effect is lost to the advice"
    )
    action = prepared.codings[stages[0]].model.action[0]
    term = f"lag({action})" if layout.is_long else action
    text = (
        f"The action at {_at([layout.stages[t] for t in stages])} predicts the residuals of a later stage whose "
        f"formula leaves it out. {outcome}. Add {term} to the later formulas, with the covariates that "
        "decided it or modify it. A covariate that it changes may also need a curve."
    )
    return [Notice(text, "lost effect")]


def _events(training: Training) -> list[Notice]:
    labels, notices = training.prepared.trajectories.layout.stages, []
    if scarce := scarce_outcomes(training):
        outcome = (
            "it says little of how it differs from the sources"
            if training.uses_sources
            else "the fit is rough"
        )
        text = (
            f"Events are rare: at {_at([labels[t] for t in scarce])} the target has the rarer outcome "
            f"{count(min(scarce.values()), 'time')}, so {outcome}, and intervals are unreliable."
        )
        notices.append(Notice(text, "rare events"))
    if separated := [
        label for label, learnt in zip(labels, training.learnt, strict=True) if separates(learnt)
    ]:
        text = (
            f"At {_at(separated)} there is separation: the terms tell some outcomes for certain, as when a group "
            "has no events. A weak prior or the penalty keeps the coefficients finite, so their size says little."
        )
        notices.append(Notice(text, "separation"))
    return notices


def from_methods(policy: Policy) -> list[Notice]:
    """What the stages' methods warn of, each with the stages that it holds at."""
    found = defaultdict(list)
    for label, rule in zip(policy.layout.stages, policy.rules, strict=True):
        details = rule.fit.details
        for message in details.warnings if rule.coding.encoder else ():
            found[Notice(message, "a method's caveat" if rule.fit.is_fitted else message)].append(label)
        if (details.violation or 0) > TOLERANCE:
            message = f"the solution is not certified: optimality is violated by {details.violation:.1e}"
            found[
                Notice(f"{message}. Rescale the covariates, or drop near-duplicates", "uncertified")
            ].append(label)
    return [Notice(f"At {_at(labels)}, {text}.", topic) for (text, topic), labels in found.items()]


def _endings(stage: Stage) -> Bools:
    """The rows after which nothing more is earned, as against those after which it is not known."""
    return (stage.successor == ENDED) & (True if stage.follow_up is None else stage.follow_up > 0)


def _ended_yet_exposed(follow_up: FollowUp) -> int:
    """The subjects whose ending is weighted up noticeably for the chance that it had been missed."""
    if follow_up.tau is not None:
        return 0
    weights = follow_up.own[:, :-1][follow_up.is_passive[:, 1:] & ~follow_up.is_passive[:, :-1]]
    return len(weights) if weights.size and weights.mean() > 1.05 else 0


def _censoring_model(follow_up: FollowUp, has_covariates: bool) -> str:
    is_stratified = any(getattr(each.model, "stratum", None) is not None for each in follow_up.exposures)
    if has_covariates:
        return "a stratified Cox model" if is_stratified else "a Cox model"
    return "each arm's or stratum's Kaplan-Meier curve" if is_stratified else "one Kaplan-Meier curve"


def _on_censoring(prepared: Prepared) -> list[str]:
    follow_up = prepared.follow_up
    if follow_up is None:
        return []
    is_lost = np.asarray((follow_up.is_censored | follow_up.is_extended).any(axis=1))
    is_target = prepared.trajectories.task == 0
    has_covariates = any(exposure.model.x.size for exposure in follow_up.exposures)
    if follow_up.tau is not None:
        notes = ["Q-values and values are restricted mean survival times: the time lived before tau."]
        verb, model = "were censored", _censoring_model(follow_up, has_covariates)
    else:
        notes, verb, model = (
            [],
            "dropped out",
            "a logistic model" if has_covariates else "the share that stayed",
        )
    text = f"{is_lost[is_target].sum():,} of the target's {count(int(is_target.sum()), 'subject')} {verb}"
    text += (
        "."
        if is_target.all()
        else f", and {is_lost[~is_target].sum():,} of the sources' {(~is_target).sum():,}."
    )
    if is_lost.any():
        text += (
            f" The others are weighted to stand for them, by {model} within each task and stage; the largest "
            f"weight is {follow_up.own.max():.3g}. That assumes that the loss says nothing"
            f"{' more' if has_covariates else ''} of the outcome."
        )
    notes.append(text)
    if n_extended := int(follow_up.is_extended.sum()):
        notes.append(
            f"{count(n_extended, 'subject')} had the longest follow-up of their arm or stratum and were censored. As "
            "in R's survfit, they count as alive until tau."
        )
    if n_pooled := sum(int(each.applies.sum()) for each in follow_up.exposures if each.is_fallback):
        notes.append(
            f"An arm or stratum with under {FEWEST_IN_STRATUM} rows takes the censoring curve of its whole task and "
            f"stage. That holds for {count(n_pooled, 'row')}."
        )
    if n_ended := _ended_yet_exposed(follow_up):
        notes.append(
            f"{count(n_ended, 'subject')} ended with a row that has no action. They stand for drop-outs too, as if "
            "some of those had ended alike. If an ending is never missed, as with deaths from a registry, put a "
            "column that marks it in censoring=."
        )
    if prepared.n_beyond:
        notes.append(f"{count(prepared.n_beyond, 'row')} began after tau, and so went unused.")
    return notes


def _on_learner(training: Training) -> list[str]:
    if training.learner is None:
        return []
    notes = [
        "The learnt terms are cross-fitted functions of the covariates. The other coefficients are corrections to "
        "them, and no longer the covariates' own effects. Their intervals take the learnt functions as given."
    ]
    prepared = training.prepared
    masks = (stage.left_out for stage in prepared.arrays.stages if stage.left_out is not None)
    if refuted := list(
        itertools.compress(prepared.trajectories.layout.tasks, any_of(masks, prepared.arrays.n_tasks))
    ):
        notes.append(
            f"The target did not confirm the effects learnt from source {few(refuted)}, which is not used."
        )
    return notes


def notes_on(training: Training, stages: Sequence[StageRecord], has_propensities: bool) -> list[str]:
    """What the summary should say that needs no warning."""
    prepared = training.prepared
    found, labels = prepared.trajectories, prepared.trajectories.layout.stages
    notes = [
        f"Dropped at stage {show(label)}, which has no earlier row: {few(coding.model.dropped)}."
        for label, coding in zip(labels, prepared.codings, strict=True)
        if coding.model.dropped
    ]
    if len(found.layout.tasks) > 1 and not training.uses_sources:
        notes.append("This method uses the target alone.")
    if len(found.layout.tasks) == 1 and any(method.uses_sources for method in training.methods):
        notes.append("There are no sources, so nothing is transferred.")
    if has_propensities and not any(method.uses_propensities for method in training.methods):
        notes.append("This method does not use propensity=; evaluate() and compare() do.")
    if any(isinstance(m, Penalised) and m.separate_contrasts and not m.team for m in training.methods):
        notes.append(
            "With these settings one lasso fits all the terms, so the contrasts are not guarded against confounding."
        )
    notes += _on_learner(training) + _on_censoring(prepared)
    endings = [int(_endings(stage).sum()) for stage in prepared.arrays.stages[:-1]]
    if early := sum(endings):
        notes.append(f"{count(early, 'subject')} ended before the last stage; their future reward is 0.")
    first_reward = next(t for t, coding in enumerate(prepared.codings) if coding.model.response)
    if unrewarded := sum(endings[:first_reward]):
        notes.append(
            f"{count(unrewarded, 'subject')} ended before any reward, so their outcome counts as 0. If it "
            "is unknown instead, give censoring=."
        )
    if late := int(np.sum(found.positions[:, 0] < 0)):
        notes.append(f"{count(late, 'subject')} began after the first stage.")
    if found.n_blank:
        notes.append(f"{count(found.n_blank, 'blank row')} ignored.")
    if tied := [label for label, stage in zip(labels, stages, strict=True) if stage.tied > 0]:
        notes.append(f"Actions tie for some subjects at {_at(tied)}; the first of them is recommended.")
    if not all(method.retarget for method in training.methods):
        notes.append("Source rows carry their own task's future value, not the target's (no re-targeting).")
    if failed := [label for label, s in zip(labels, training.learnt, strict=True) if s.fit.details.stand_ins]:
        notes.append(f"cvxpy failed at {_at(failed)}, so the solution from the lasso path is used instead.")
    return notes
