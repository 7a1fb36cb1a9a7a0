"""Drawing up a fit's record: who was fitted, who was left out, and what is advised."""

from __future__ import annotations

from collections import ChainMap
from typing import Any

import numpy as np

from ..arrays import thinned
from ..errors import Notice, TransQError, holding_warnings, show
from ..study import ByStage, Prepared
from ..trajectories.weights import names_columns
from .learnt import learner_share
from .notices import notes_on, warnings_on
from .policy import Rule, best_action
from .record import Record, StageRecord
from .scores import profile_of
from .training import Training


def draw_up(
    training: Training,
    arguments: dict[str, str],
    weights: Any,
    propensities: ByStage | None,
    censoring: ByStage | None,
) -> tuple[Record, list[Notice]]:
    """The record, and what to warn of. The last three are those arguments of `qlearn`.

    The in-sample value is the weighted mean, over the target's subjects, of `max_a Q(first state, a)`.
    """
    prepared, learnt = training.prepared, training.learnt
    if not any(at_stage.fit.is_fitted for at_stage in learnt):
        target = show(prepared.trajectories.layout.tasks[0])
        raise TransQError(f"The target {target} has no complete row with a weight at any stage.")
    given = {"propensity": propensities, "censoring": censoring}
    stages = [
        _stage_record(training, t, rule, _filled(prepared, t, given))
        for t, rule in enumerate(training.policy.rules)
    ]
    entry, w = prepared.at_entry([at_stage.value for at_stage in learnt]), prepared.subject_weights
    valued = (prepared.trajectories.task == 0) & np.isfinite(entry) & (w > 0)
    notices = warnings_on(training, stages)
    record = Record(
        arguments=arguments,
        gamma=prepared.arrays.gamma,
        stages=stages,
        value=float(np.average(entry[valued], weights=w[valued])) if valued.any() else np.nan,
        n_valued=int(valued.sum()),
        uses_sources=training.uses_sources,
        notes=[notice.text for notice in notices] + notes_on(training, stages, propensities is not None),
        is_weighted=weights is not None,
        weights_column=weights
        if isinstance(weights, str)
        else list(weights)
        if names_columns(weights)
        else None,
        propensities=propensities,
        censoring=censoring,
    )
    return record, notices


def _filled(prepared: Prepared, t: int, given: dict[str, ByStage | None]) -> dict[str, list[int]]:
    """By column and task, the values imputed in the stage's formula, or else in one of these arguments'."""
    if t not in prepared.fillings:
        return {}
    with holding_warnings():  # they came when the formulas were first read
        others = [each for name, own in given.items() if own for each in own.fillings(name, prepared, t)]
    counts = (filling.counts(prepared.arrays.n_tasks) for filling in [prepared.fillings[t], *others])
    return dict(ChainMap(*counts))


def _stage_record(training: Training, t: int, rule: Rule, filled: dict[str, list[int]]) -> StageRecord:
    prepared, learnt = training.prepared, training.learnt[t]
    stage, n_tasks = learnt.stage, prepared.arrays.n_tasks
    weights = prepared.weights[prepared.subjects[t], t]
    advised = (stage.task == 0) & np.isfinite(learnt.best_value) & (weights > 0)
    q, shares = learnt.supported_q[advised], weights[advised] / weights[advised].sum()
    n_best = (q == learnt.best_value[advised, None]).sum(axis=1)
    advice = best_action(q, learnt.fit.sign)
    is_changed = advice != best_action(learnt.q[advised], learnt.fit.sign)
    used = np.flatnonzero(learnt.weights)
    return StageRecord(
        method=repr(training.methods[t]),
        present=np.bincount(stage.task, minlength=n_tasks).tolist(),
        used=np.bincount(stage.task[learnt.offered > 0], minlength=n_tasks).tolist(),
        left_out={str(cause): n for cause, n in training.left_out(t).items()},
        recommended=np.bincount(advice, shares, q.shape[1]).tolist() if advised.any() else [],
        tied=float(shares[n_best > 1].sum()),
        spread=stage.design.take(thinned(used, 200)).dense().std(axis=0).tolist() if used.size else [],
        profile=profile_of(rule, learnt, prepared.recorded_design(t)),
        filled=filled,
        learner=learner_share(rule, learnt),
        unsupported=float(shares[is_changed].sum()),
    )
