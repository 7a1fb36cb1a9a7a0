"""Drawing up a fit's record, and the warnings that go with it."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import TransQError, count, few, show
from ..induction import ENDED, UNKNOWN
from ..solvers import TOLERANCE
from ..study.assemble import NO_DECISION
from .fit import Fit
from .policy import Policy, Rule, best_action
from .record import Record, StageRecord
from .training import Training

NO_FUTURE = "next stage's value cannot be computed"
_TINY_TARGET = 5


def make_fit(training: Training, arguments: dict[str, str]) -> tuple[Fit, list[str]]:
    """The fit, and the messages to warn with. Its summary repeats them."""
    prepared, learnt = training.prepared, training.learnt
    layout = prepared.trajectories.layout
    if not any(at_stage.fit.is_fitted for at_stage in learnt):
        raise TransQError(
            f"The target {show(layout.tasks[0])} has no complete row with a weight at any stage."
        )
    stages = [_stage_record(training, t) for t in range(len(learnt))]
    entry, weights = prepared.at_entry([at_stage.value for at_stage in learnt]), prepared.subject_weights
    valued = (prepared.trajectories.task == 0) & np.isfinite(entry) & (weights > 0)
    value = float(np.average(entry[valued], weights=weights[valued])) if valued.any() else np.nan
    uses_sources = len(layout.tasks) > 1 and any(method.uses_sources for method in training.methods)

    messages = _missing(training, stages) + _thin(training, stages, uses_sources) + _from_methods(training)
    notes = messages + _notes(training, stages, uses_sources)
    record = Record(arguments, prepared.study.gamma, stages, value, int(valued.sum()), uses_sources, notes)
    rules = [Rule(coding, s.fit, s.candidates) for coding, s in zip(prepared.codings, learnt, strict=True)]
    return Fit(Policy(layout, rules), record, training), messages


def _stage_record(training: Training, t: int) -> StageRecord:
    study, learnt, method = training.prepared.study, training.learnt[t], training.methods[t]
    stage = study.stages[t]
    relevant = (stage.task == 0) | method.uses_sources
    reasons = training.prepared.reasons[t] | {NO_FUTURE: (stage.weights > 0) & np.isnan(learnt.y)}
    left_out = {
        name: int((rows & relevant).sum()) for name, rows in reasons.items() if (rows & relevant).any()
    }

    weights = training.prepared.row_weights[training.prepared.rows(t).positions]
    advised = (stage.task == 0) & np.isfinite(learnt.best_value) & (weights > 0)
    q, weights = learnt.q[advised], weights[advised] / max(weights[advised].sum(), 1e-300)
    shares = np.bincount(best_action(q), weights, q.shape[1])
    tied = weights @ ((q == learnt.best_value[advised, None]).sum(axis=1) > 1)

    used = np.flatnonzero(learnt.weights)
    some = stage.design.take(used[:: max(len(used) // 200, 1)])
    return StageRecord(
        method=repr(method),
        present=np.bincount(stage.task, minlength=study.n_tasks).tolist(),
        used=np.bincount(stage.task[used], minlength=study.n_tasks).tolist(),
        left_out=left_out,
        recommended=shares.tolist() if advised.any() else [],
        tied=float(tied),
        spread=some.dense().std(axis=0).tolist() if used.size else [],
    )


def _at(labels: Sequence[Any]) -> str:
    return f"stage{'s' * (len(labels) > 1)} {few(labels, 6)}"


def _missing(training: Training, stages: Sequence[StageRecord]) -> list[str]:
    causes = sum((Counter(stage.left_out) for stage in stages), Counter[str]())
    listed = [
        f"{name}: {n:,}" for name, n in causes.most_common() if name not in (NO_DECISION, "zero weight")
    ]
    caution = (
        " Subjects who stop, or make no further decision, are lost at a different rate from those who go on, "
        "which biases earlier stages even if values are missing at random: consider imputing them."
    )
    return [
        f"Rows were left out of the fit ({'; '.join(listed)}).{caution * _is_selective(training)}"
    ] * bool(listed)


def _is_selective(training: Training) -> bool:
    """Whether missing values fall on some of the paths that a subject can take, and not on others."""
    stages, reasons = training.prepared.study.stages, training.prepared.reasons
    for t, (stage, later) in enumerate(itertools.pairwise(stages)):
        is_lost = (stage.weights > 0) & np.isnan(training.learnt[t].y)
        branches = later.passive.any() or (stage.successor == ENDED).any()
        action = training.prepared.codings[t + 1].model.action[0]
        if (is_lost.any() and branches) or (later.passive.any() and f"missing {action}" in reasons[t + 1]):
            return True
    return False


def _thin(training: Training, stages: Sequence[StageRecord], uses_sources: bool) -> list[str]:
    """Tasks that have no rows at a stage, and a target with very few."""
    layout = training.prepared.trajectories.layout
    decided = [t for t, coding in enumerate(training.prepared.codings) if coding.encoder]
    messages = []
    absent = [layout.stages[t] for t in decided if not stages[t].used[0]]
    if absent:
        outcome = "; there the fit rests on the sources alone" if uses_sources else ""
        messages.append(f"The target {show(layout.tasks[0])} has no rows to fit at {_at(absent)}{outcome}.")
    tiny = [t for t in decided if 0 < stages[t].used[0] <= _TINY_TARGET]
    if tiny:
        size = count(max(stages[t].used[0] for t in tiny), "subject")
        where = _at([layout.stages[t] for t in tiny])
        varies = len({stages[t].used[0] for t in tiny}) > 1
        messages.append(f"The target has only {size}{' or fewer' * varies} at {where}: too few to rely on.")
    gaps = [(k, t) for k in range(1, len(layout.tasks)) for t in decided if not stages[t].used[k]]
    if gaps and uses_sources:
        sources = list(dict.fromkeys(layout.tasks[k] for k, _ in gaps))
        where = _at([layout.stages[t] for t in sorted({t for _, t in gaps})])
        messages.append(
            f"Source {few(sources)} has no rows to fit at {where}. A trajectory that stops is read as "
            "ended, with no further reward."
        )
    return messages


def _from_methods(training: Training) -> list[str]:
    prepared = training.prepared
    found = defaultdict(list)
    for label, coding, learnt in zip(
        prepared.trajectories.layout.stages, prepared.codings, training.learnt, strict=True
    ):
        details = learnt.fit.details
        for message in details.warnings if coding.encoder else ():
            found[message].append(label)
        if (details.violation or 0) > TOLERANCE:
            message = f"the solution is not certified: optimality is violated by {details.violation:.1e}"
            found[f"{message}. Rescale the covariates, or drop near-duplicates"].append(label)
    return [f"At {_at(labels)}, {message}." for message, labels in found.items()]


def _notes(training: Training, stages: Sequence[StageRecord], uses_sources: bool) -> list[str]:
    """What the summary should say that needs no warning."""
    prepared = training.prepared
    found, labels = prepared.trajectories, prepared.trajectories.layout.stages
    notes = []
    for label, coding in zip(labels, prepared.codings, strict=True):
        if coding.model.dropped:
            notes.append(
                f"Dropped at stage {show(label)}, which has no earlier row: {few(coding.model.dropped)}."
            )
    if len(found.layout.tasks) > 1 and not uses_sources:
        notes.append("This method uses the target alone.")
    if len(found.layout.tasks) == 1 and any(method.uses_sources for method in training.methods):
        notes.append("There are no sources, so nothing is transferred.")
    early = sum(int((stage.successor == ENDED).sum()) for stage in prepared.study.stages[:-1])
    if early:
        notes.append(f"{count(early, 'subject')} ended before the last stage; their future reward is 0.")
    unrewarded = 0
    for coding, stage in zip(prepared.codings, prepared.study.stages[:-1], strict=False):
        if coding.model.response:
            break
        unrewarded += int((stage.successor == ENDED).sum())
    if unrewarded:
        notes.append(
            f"{count(unrewarded, 'subject')} ended before any reward, so their outcome counts as 0. If it "
            "is unknown instead, drop them from the frame."
        )
    waiting = sum(int((stage.successor == UNKNOWN).sum()) for stage in prepared.study.stages)
    if waiting:
        notes.append(f"{count(waiting, 'episode')} still under way.")
    late = int((found.positions[:, 0] < 0).sum())
    if late:
        notes.append(f"{count(late, 'subject')} began after the first stage.")
    if found.n_blank:
        notes.append(f"{count(found.n_blank, 'blank row')} ignored.")
    tied = [label for label, stage in zip(labels, stages, strict=True) if stage.tied > 0]
    if tied:
        notes.append(
            f"Actions tie exactly for some subjects at {_at(tied)}; the first of them is recommended."
        )
    if not all(method.retarget for method in training.methods):
        notes.append("Source rows carry their own task's future value, not the target's (no re-targeting).")
    return notes
