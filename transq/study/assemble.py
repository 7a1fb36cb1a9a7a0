"""Building each stage's arrays, and keeping account of every row that is left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import LARGEST, Bools, Floats, Ints, any_of
from ..errors import TransQError, count, few, show, warn
from ..formula import Vocabulary, learn_encoder
from ..imputation import Filling
from ..induction import ENDED, Stage, StudyArrays
from ..solvers import Design
from ..trajectories import Rows, Trajectories, read_actions
from ..trajectories.actions import OTHER_ACTION
from ..trajectories.codes import holds, missing_codes
from ..trajectories.subjects import aligned
from ..trajectories.weights import read_weights, weights_fall_to_zero
from .causes import Cause, Why
from .checks import warn_of_columns, warn_of_shape
from .imputing import filling_of, rewards_and_actions
from .ordering import subject_order
from .prepared import Prepared, StageCoding
from .repeats import warn_of_counts, warn_of_repeated_rewards
from .specification import Specification, StageModel
from .stage_names import aliases_by_stage, with_aliases
from .survival import is_survival, read_survival
from .survival_checks import warn_of_survival_columns


def prepare(
    found: Trajectories,
    models: Specification,
    weights: Any,
    gamma: float,
    seed: int,
    is_growing: bool,
    sign: int,
    imputes: bool,
) -> Prepared:
    """Learn each stage's coding and build its arrays. If the study `is_growing`, a label may be yet to come."""
    expressions = list(dict.fromkeys(e for model in models for e in model.expressions))
    vocabulary = Vocabulary.learn(found.table, expressions, growing=found.table.names if is_growing else ())
    warn_of_columns(found, models)
    prepared = _assemble(found, models, None, weights, gamma, seed, sign, imputes)
    prepared = replace(prepared, vocabulary=vocabulary)
    if not any(coding.encoder for coding in prepared.codings):
        raise TransQError(f"No row has an action: {few(models[0].action)} is missing throughout.")
    labels = list(dict.fromkeys(label for coding in prepared.codings for label in coding.labels))
    for model in models:
        model.feasibility.check_labels(labels)
    warn_of_shape(prepared)
    warn_of_repeated_rewards(prepared)
    warn_of_counts(prepared, weights)
    if not found.layout.is_long:
        pairs = zip(prepared.arrays.stages, aliases_by_stage(models), strict=True)
        stages = [
            replace(stage, structure=with_aliases(stage.structure, aliases)) for stage, aliases in pairs
        ]
        prepared = replace(prepared, arrays=replace(prepared.arrays, stages=stages))
    return prepared


def prepare_new(
    found: Trajectories, codings: Sequence[StageCoding], weights: Any, gamma: float, sign: int
) -> Prepared:
    """Build other subjects' arrays with a fit's coding."""
    models, imputes = [coding.model for coding in codings], any(coding.imputer for coding in codings)
    return _assemble(found, models, codings, weights, gamma, 0, sign, imputes)


def _assemble(
    found: Trajectories,
    models: Specification,
    codings: Sequence[StageCoding] | None,
    given_weights: Any,
    gamma: float,
    seed: int,
    sign: int,
    imputes: bool,
) -> Prepared:
    rewards = np.full(found.positions.shape, np.nan)
    for t, model in enumerate(models):
        subjects, rows = found.rows(t)
        rewards[subjects, t] = read_reward(model, rows)
    if is_survival(models):
        warn_of_survival_columns(found, models)
    if not found.layout.is_long:
        found, rewards = _wide_trajectories(found, models, rewards, given_weights)
    n_beyond = 0
    if is_survival(models):
        survival = read_survival(found, models)
        rewards, is_beyond = survival.time, survival.is_beyond
        found = replace(found, positions=np.where(is_beyond, -1, found.positions))
        n_beyond = int(is_beyond.sum())
    weights = read_weights(found, given_weights)
    order = subject_order(found, models, sign * rewards, weights)
    found = replace(found, positions=found.positions[order], task=found.task[order])
    rewards, weights = rewards[order], weights[order]

    learnt: list[StageCoding] = []
    stages, members, reasons, fillings = [], [], [], {}
    never_filled = rewards_and_actions(models, found.layout.is_long) if imputes else None
    for t, model in enumerate(models):
        subjects, rows = found.rows(t)
        successor = np.full(len(subjects), ENDED)
        if t + 1 < len(models):
            present = found.positions[:, t + 1] >= 0
            successor = np.where(present, np.cumsum(present) - 1, ENDED)[subjects]
        reward, w, task = rewards[subjects, t], weights[subjects, t], found.task[subjects]
        try:
            coding = (
                codings[t]
                if codings
                else learn_coding(model, rows, np.isfinite(reward) & (w > 0), never_filled)
            )
            if learnt and not codings:
                coding = coding.sharing(learnt[-1])
            if imputes and coding.encoder:
                action = coding.encoder.actions.find(rows)
                fillings[t] = filling_of(coding, models, t, rows, action, task, w > 0)
                coding = replace(coding, imputer=fillings[t].imputer)
            stage, why = encode_stage(
                coding, rows, reward, w, task, successor, strict=bool(codings), filling=fillings.get(t)
            )
        except TransQError as error:
            raise TransQError(f"Stage {show(found.layout.stages[t])}: {error}") from error.__cause__
        stages.append(stage)
        learnt.append(coding)
        members.append(subjects)
        reasons.append(why)
    return Prepared(
        StudyArrays(stages, len(found.layout.tasks), gamma, seed, sign),
        learnt,
        found,
        members,
        reasons,
        weights,
        n_beyond=n_beyond,
        fillings=fillings,
    )


def read_reward(model: StageModel, rows: Rows) -> Floats:
    if model.response is None:
        return np.zeros(len(rows))
    what = f"The reward {model.response.name}"
    column = model.response.evaluate(rows, []).column
    is_paired = model.response.is_survival and column.values.ndim == 2
    values = column.values[:, 0] if is_paired else column.require_numbers(what, model.response.name)
    if np.nanmax(np.abs(values), initial=0) > LARGEST:
        raise TransQError(f"{what} exceeds {LARGEST:g}, which cannot be squared safely.")
    return values


def _wide_trajectories(
    found: Trajectories, models: Specification, rewards: Floats, weights: Any
) -> tuple[Trajectories, Floats]:
    """Mark the stages that each subject of a wide frame never reached."""
    rows = found.rows(0)[1]
    acted = np.column_stack([~model.lacks_action(rows) for model in models])
    has_reward = np.array([model.response is not None for model in models])
    present = acted | (np.isfinite(rewards) & has_reward)
    earlier: set[str] = set()
    for t, model in enumerate(models):
        earlier.update(*(expression.current() for expression in model.inputs))
        if model.response and not model.response.is_column:
            recorded = {name: ~rows.get(name).missing for name in model.response.current()}
            present[:, t] |= np.all(list(recorded.values()), axis=0)  # undefined, as log(-1), is no ending
            in_part = ~present[:, t] & any_of(
                (v for name, v in recorded.items() if name not in earlier), len(rows)
            )
            if in_part.any():
                warn(
                    f"At stage {t + 1}, {count(int(in_part.sum()), 'subject')} with no action and only a part of "
                    f"the reward {model.response.name} ({rows.describe(in_part)}) count as ended, and earn nothing "
                    "there. If they earned it, fill in the other part."
                )
        earlier |= model.response.current() if model.response else set()
    # A responder passes through a stage that has no reward of its own, on the way to a final outcome.
    after = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    acts_later = np.logical_or.accumulate(acted[:, ::-1], axis=1)[:, ::-1]
    present |= after & ~acts_later & ~has_reward
    if not is_survival(models):  # Surv() says itself who is censored
        is_lost = _lost_by_weight(found, present, weights)
        present, rewards = present | is_lost, np.where(is_lost, np.nan, rewards)
    kept = present.any(axis=1)
    if not kept.any():
        raise TransQError("No row has an action or a reward.")
    if not kept.all():
        warn(
            f"{count(int((~kept).sum()), 'subject')} left out, with no action or reward "
            f"({rows.describe(~kept)})."
        )
    positions = np.where(present, found.positions, -1)[kept]
    found = replace(
        found, positions=positions, task=found.task[kept], n_blank=found.n_blank + int((~kept).sum())
    )
    if not np.array_equal(aligned(found), positions):
        raise TransQError(
            "align='end' needs long data, because each stage of wide data has columns of its own."
        )
    return found, np.where(present, rewards, np.nan)[kept]


def _lost_by_weight(found: Trajectories, present: Bools, weights: Any) -> Bools:
    """The blank stages of wide data that have the weight 0. That marks a censored subject, and not one who ended."""
    is_lost = weights_fall_to_zero(found, weights) & ~present
    is_lost[:, 1:] &= present[:, :-1]
    if (subjects := is_lost.any(axis=1)).any():
        warn(
            f"{count(int(subjects.sum()), 'subject')} with no action, no reward and the weight 0 at a stage "
            f"({found.rows(0)[1].describe(subjects)}) count as lost to follow-up there. For any who had ended "
            "instead, leave that weight missing."
        )
    return is_lost


def learn_coding(model: StageModel, rows: Rows, usable: Bools, never_filled: set[str] | None) -> StageCoding:
    """Learn the actions, levels and transforms from the usable rows that are complete.

    With imputation, a row need only have the terms' columns that are `never_filled`, and what `feasible=` reads.
    """
    absent = model.absent_actions(rows)
    if absent.all():
        return StageCoding(model, None)
    complete = usable & ~absent.any(axis=0)
    causes = {name: gone for name, gone in zip(model.action, absent, strict=True) if gone.any()}
    for name in model.action:  # a code for "missing" is no treatment, and must never be recommended
        if codes := missing_codes(rows.table.column(name)):
            causes[f"a known {name}"] = holds(rows.get(name), codes)
    if not usable.all():
        causes[f"{model.response.name} or a weight" if model.response else "a weight"] = ~usable
    for expression in model.inputs:
        unreachable = expression.absent_rows(rows) & ~absent.all(axis=0)
        if unreachable.any():
            raise TransQError(
                f"{expression.name} has no earlier row to read for {rows.describe(unreachable)}, who start "
                "at this stage. Say what to use instead, as in lag(x, fill=0)."
            )
        lacking = expression.missing_inputs(rows)
        if lacking and never_filled is not None and expression not in model.feasibility.expressions:
            _refuse_unrecorded({name: gone[complete] for name, gone in lacking.items()})
            needed = {v.cause for v in expression.variables if v.name in never_filled}
            lacking = {name: gone for name, gone in lacking.items() if name in needed}
        causes |= lacking
    for missing in causes.values():
        complete = complete & ~missing
    if not complete.any():
        worst = sorted(causes, key=lambda name: -causes[name].sum())
        counts = ", ".join(f"{causes[name].sum():,} lack {name}" for name in worst[:5])
        remedy = ', or fill in covariates with missing="impute"' if never_filled is None else ""
        raise TransQError(
            f"None of the {len(rows):,} rows is complete: {counts}. Give this stage its own formula{remedy}."
        )
    known = rows.take(complete)
    model.feasibility.check_row_wise(known)
    return StageCoding(model, learn_encoder(model.terms, known, read_actions(known, model.action), len(rows)))


def _refuse_unrecorded(lacking: dict[str, Bools]) -> None:
    for name in (name for name, gone in lacking.items() if gone.size and gone.all()):
        raise TransQError(
            f"No task recorded {name} at this stage, so there is nothing to impute it from. If it does not change, "
            "repeat it in each of a subject's rows. Otherwise give this stage its own formula."
        )


def encode_stage(
    coding: StageCoding,
    rows: Rows,
    reward: Floats,
    weights: Floats,
    task: Ints,
    successor: Ints,
    *,
    strict: bool,
    filling: Filling | None = None,
) -> tuple[Stage, dict[Cause, Bools]]:
    """One stage's arrays, and the rows that each cause keeps out of its regression.

    With `strict`, a level that the coding lacks is an error in any row that made a decision.
    """
    model, encoder, n = coding.model, coding.encoder, len(rows)
    absent = model.absent_actions(rows)
    passive: Bools = absent.all(axis=0) & np.isfinite(reward)
    missing = {model.response.name: np.isnan(reward)} if model.response else {}
    missing |= dict(zip(model.action, absent, strict=True))
    if encoder is None:
        design = Design(np.ones((n, 1)), np.zeros(n, np.int64), sparse.csc_array((1, 0)))
        allowed, unseen_by, is_other_action = np.zeros((n, 1), bool), {}, ~any_of(absent, n)
    else:
        action = encoder.actions.find(rows)
        encoded = filling.encoded if filling else encoder.encode(rows, action, strict=False)
        if strict and (~encoded.complete & ~passive).any():
            encoder.encode(rows.take(~encoded.complete & ~passive), strict=True)
        design = coding.terms.design(encoded.design) if coding.terms else encoded.design
        unseen_by, is_other_action = encoded.unseen_by, action == OTHER_ACTION
        ready = encoded.complete & ~passive
        allowed, is_unknown = coding.open_actions(rows, ready)
        missing |= encoded.missing_by | {"feasibility": is_unknown}
        barred = ready & ~is_unknown & (action >= 0) & ~allowed[np.arange(n), design.action]
        if barred.any():
            raise TransQError(
                f"{count(int(barred.sum()), 'row')} took an action that feasible= rules out "
                f"({rows.describe(barred)}; action "
                f"{few(coding.labels[a] for a in np.unique(action[barred]))}). Correct the rule or the rows."
            )
    reasons = {Cause(Why.NO_DECISION): passive}
    reasons |= {Cause(Why.MISSING, name): gone & ~passive for name, gone in missing.items()}
    reasons |= {Cause(Why.UNSEEN_LEVEL, name): unseen & ~passive for name, unseen in unseen_by.items()}
    reasons[Cause(Why.UNSEEN_ACTION)] = is_other_action & ~any_of(reasons.values(), n)
    if filling:
        reasons[Cause(Why.IMPUTED_CONFOUNDER)] = filling.is_unadjusted
    reasons[Cause(Why.ZERO_WEIGHT)] = weights == 0
    reasons = {cause: where for cause, where in reasons.items() if where.any()}
    reward = np.where(passive & (weights == 0), np.nan, reward)  # a return without weight is not carried back
    weights = np.where(any_of(reasons.values(), n), 0.0, weights)
    return Stage(design, coding.structure, task, reward, weights, successor, allowed, passive), reasons
