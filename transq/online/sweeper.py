"""A stream's buffers and coding, and the backward sweep over them."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ..api import Call
from ..errors import Notice, TransQError
from ..formula import Scope
from ..induction import ENDED, UNKNOWN, Stage, induce
from ..methods import Method, Sample, StageFit
from ..results import Policy
from ..results.notices import from_methods
from ..study import Why, encode_stage, recording_notices
from ..study.assemble import read_reward
from ..trajectories import find_label
from .buffer import Buffer, evict
from .intake import Intake
from .log import RollingLog


class Sweeper:
    """Built from the whole log. It keeps the penalties of `earlier` if its terms and tasks are the same."""

    def __init__(
        self, call: Call, scope: Scope, stages: tuple[int, ...], log: RollingLog, earlier: Sweeper | None
    ) -> None:
        prepared = call.prepare(log.frame(with_open=True), scope, stages, is_growing=True)
        self.layout, self.codings = prepared.trajectories.layout, prepared.codings
        self._vocabulary = prepared.vocabulary
        self.arrays = replace(prepared.arrays, stages=[])
        self._causes = {cause for reasons in prepared.reasons for cause in reasons}
        self.buffers = []
        for t, stage in enumerate(prepared.arrays.stages):
            episode = prepared.rows(t).get(log.id_column).values.astype(np.int64)
            successor = np.where(
                (stage.successor == ENDED) & np.isin(episode, np.array(list(log.open))),
                UNKNOWN,
                stage.successor,
            )
            self.buffers.append(Buffer(replace(stage, successor=successor), episode, self.arrays.n_tasks))

        self._shape: Any = (self.layout.tasks, [(c.structure.names, c.labels) for c in self.codings])
        self.was_tuned = earlier is None or earlier._shape != self._shape
        self.methods: list[Method] = (
            call.methods(prepared) if earlier is None or self.was_tuned else earlier.methods
        )
        self._recording = recording_notices(prepared, self.methods)
        self._fits: list[StageFit] | None = None
        self.policy: Policy = earlier.policy if earlier else Policy(self.layout, [], self._vocabulary)

    def take_in(self, log: RollingLog, intake: Intake) -> bool:
        """Encode the new steps. Returns False, having changed nothing, if the coding must be learnt again."""
        episodes = {id: log.open.get(id) or log.finished[id] for id in log.changed}
        tasks = {
            id: find_label(rows[0][str(self.layout.task)], self.layout.tasks) for id, rows in episodes.items()
        }
        has_learnt = any(f.state for coding in self.codings if coding.encoder for f in coding.encoder.factors)
        if episodes and (has_learnt or None in tasks.values()):
            return False
        view = intake.view(list(episodes.values()))
        try:
            for coding in self.codings if episodes else ():
                coding.model.check_new(view.table, self._vocabulary, with_outcomes=True)
        except TransQError:  # a label that is new to the coding
            return False
        starts = dict(
            zip(episodes, itertools.accumulate(map(len, episodes.values()), initial=0), strict=False)
        )

        encoded: list[tuple[Buffer, Stage, Any]] = []
        for t, (coding, buffer) in enumerate(zip(self.codings, self.buffers, strict=True)):
            new = [id for id, rows in episodes.items() if log.changed[id] <= t < len(rows)]
            if not new:
                continue
            rows = view.take([starts[id] + t for id in new])
            ends_here = [id in log.finished and len(episodes[id]) == t + 1 for id in new]
            reward, task = read_reward(coding.model, rows), np.array([tasks[id] for id in new])
            successor = np.where(ends_here, ENDED, UNKNOWN)
            stage, reasons = encode_stage(
                coding, rows, reward, np.ones(len(new)), task, successor, strict=False
            )
            if any(cause.why in (Why.UNSEEN_LEVEL, Why.UNSEEN_ACTION) for cause in reasons):
                return False
            self._causes |= set(reasons)
            encoded.append((buffer, stage, np.array(new)))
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
            given = (stage.design, stage.structure, stage.reward, stage.weights, stage.task)
            if method.is_outgrown(
                Sample(*given, self.arrays.n_tasks, moments=stage.moments, allowed=stage.allowed)
            ):
                return True
        return False

    def sweep(self) -> list[Notice]:
        """Run the backward pass, and return what to warn of."""
        arrays = replace(self.arrays, stages=[buffer.stage for buffer in self.buffers])
        learnt = induce(arrays, self.methods, exact=False, previous=self._fits)
        self._fits = [at_stage.fit for at_stage in learnt]
        # Penalties are settled only once a stage has target rows to correct on.
        self.methods = [
            method.settled(s.fit) if (s.weights[stage.task == 0] > 0).any() else method
            for method, s, stage in zip(self.methods, learnt, arrays.stages, strict=True)
        ]
        self.policy = Policy.of(self.layout, self.codings, learnt, self._vocabulary)
        causes = sorted(str(cause) for cause in self._causes if cause.is_loss)
        lost = [
            Notice(f"The stream leaves out rows with: {cause}. Its refit() counts them.") for cause in causes
        ]
        return lost + self._recording + from_methods(self.policy)
