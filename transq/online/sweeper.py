"""A stream's buffers and coding, and the backward sweep over them."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..api import Call
from ..errors import show
from ..formula import Scope
from ..induction import ENDED, UNKNOWN, Stage, induce
from ..methods import Method, Sample, StageFit
from ..results import Policy, Rule
from ..solvers import TOLERANCE
from ..study import Prepared, encode_stage
from ..study.assemble import NO_DECISION, read_reward
from ..trajectories.layout import find_label
from .buffer import Buffer, evict
from .stream_log import Log, as_rows


class Sweeper:
    """Built from the whole log. It keeps the penalties of `earlier` if its terms and tasks are the same."""

    def __init__(
        self,
        call: Call,
        scope: Scope,
        stages: tuple[int, ...],
        tasks: list[Any],
        log: Log,
        earlier: Sweeper | None,
    ) -> None:
        prepared = _prepare(call, scope, stages, log.frame(with_open=True))
        self.layout, self.codings = prepared.trajectories.layout, prepared.codings
        self.study = replace(prepared.study, stages=[])
        self._task_numbers = np.array([find_label(label, self.layout.tasks) or 0 for label in tasks])
        self._absent_tasks = {
            k for k, label in enumerate(tasks) if find_label(label, self.layout.tasks) is None
        }
        self._causes = {cause for reasons in prepared.reasons for cause in reasons}
        self.buffers = []
        waiting = [episode.number for episode in log.open.values()]
        for t, stage in enumerate(prepared.study.stages):
            episode = prepared.rows(t).get(log.id).values.astype(np.int64)
            successor = np.where(
                (stage.successor == ENDED) & np.isin(episode, waiting), UNKNOWN, stage.successor
            )
            self.buffers.append(Buffer(replace(stage, successor=successor), episode, self.study.n_tasks))

        self._untuned = call.methods(prepared)
        self._shape: Any = (
            self.layout.tasks,
            [(coding.structure.names, coding.labels) for coding in self.codings],
        )
        self.was_tuned = earlier is None or earlier._shape != self._shape
        self.methods: list[Method] = self._untuned if earlier is None or self.was_tuned else earlier.methods
        self._fits: list[StageFit] | None = None
        self.policy: Policy = earlier.policy if earlier else Policy(self.layout, [])

    def take_in(self, log: Log) -> bool:
        """Encode the new steps. Returns False, having changed nothing, if the coding must be learnt again."""
        factors = [factor for coding in self.codings if coding.encoder for factor in coding.encoder.factors]
        episodes = list(log.changed.values())
        if episodes and (
            any(f.state for f in factors) or any(e.task in self._absent_tasks for e in episodes)
        ):
            return False
        models = [coding.model for coding in self.codings]
        expressions = [e for model in models for e in (*model.inputs, model.response) if e]
        names = [v.name for e in expressions for v in e.variables] + list(models[0].action)
        if any(model.feasibility.function or model.feasibility.column for model in models):
            names += [name for episode in episodes for step in episode.steps for name in step]
        rows, time = as_rows([e.steps for e in episodes], list(dict.fromkeys(names)), list(models[0].action))
        facts = np.array(
            [(e.number, e.task, e.n_encoded, len(e.steps) * e.is_over) for e in episodes], np.int64
        )
        number, task, n_encoded, length = np.repeat(
            facts.reshape(-1, 4), [len(e.steps) for e in episodes], axis=0
        ).T

        encoded: list[tuple[Buffer, Stage, Any]] = []
        for t, (coding, buffer) in enumerate(zip(self.codings, self.buffers, strict=True)):
            new = (time == t) & (n_encoded <= t)
            if not new.any():
                continue
            here, successor = rows.take(new), np.where(length[new] == t + 1, ENDED, UNKNOWN)
            known = (
                read_reward(coding.model, here),
                np.ones(len(here)),
                self._task_numbers[task[new]],
                successor,
            )
            stage, reasons = encode_stage(coding, here, *known, strict=False)
            if any("unseen level" in cause or "no complete row" in cause for cause in reasons):
                return False
            self._causes |= set(reasons)
            encoded.append((buffer, stage, number[new]))
        for buffer, stage, numbers in encoded:
            buffer.append(stage, numbers)
        for buffer, later in itertools.pairwise(self.buffers):
            buffer.link(later)
        if log.evicted:
            evict(self.buffers, log.evicted)
        return True

    @property
    def is_outgrown(self) -> bool:
        """Whether a term that was constant when the penalties were tuned has begun to vary."""
        for method, stage in zip(self.methods, (buffer.stage for buffer in self.buffers), strict=True):
            arrays = (stage.design, stage.structure, stage.reward, stage.weights, stage.task)
            if method.is_outgrown(Sample(*arrays, self.study.n_tasks, moments=stage.moments)):
                return True
        return False

    def sweep(self) -> list[str]:
        """Run the backward pass, and return what to warn of."""
        study = replace(self.study, stages=[buffer.stage for buffer in self.buffers])
        learnt = induce(study, self.methods, exact=False, previous=self._fits)
        self._fits = [at_stage.fit for at_stage in learnt]
        # Penalties are settled only once a stage has target rows to correct on.
        self.methods = [
            method.settled(s.fit) if (s.weights[stage.task == 0] > 0).any() else method
            for method, s, stage in zip(self.methods, learnt, study.stages, strict=True)
        ]
        rules = [Rule(coding, s.fit, s.candidates) for coding, s in zip(self.codings, learnt, strict=True)]
        self.policy = Policy(self.layout, rules)

        causes = sorted(self._causes - {NO_DECISION, "zero weight"})
        messages = [f"The stream leaves out rows with: {cause}. Its refit() counts them." for cause in causes]
        for label, coding, fit in zip(self.layout.stages, self.codings, self._fits, strict=True):
            found = fit.details.warnings + ["a solution is not certified"] * (
                (fit.details.violation or 0) > TOLERANCE
            )
            messages += [f"At stage {show(label)}, {message}." for message in found if coding.encoder]
        return messages


def _prepare(call: Call, scope: Scope, stages: tuple[int, ...], frame: pd.DataFrame) -> Prepared:
    """The log as arrays. Until the target has a step, a row without weight holds its place."""
    if find_label(call.target, frame[call.task].unique().tolist()) is not None:
        return call.prepare(frame, scope, stages)
    holder = frame.iloc[:1].assign(**{str(call.task): call.target, str(call.id): 0})
    weights = np.append(np.ones(len(frame)), 0)
    return replace(call, weights=weights).prepare(
        pd.concat([frame, holder], ignore_index=True), scope, stages
    )
