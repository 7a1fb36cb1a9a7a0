"""Streaming re-targeting: transitions arrive one at a time, and sweeps relabel them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..api import Call, check_method
from ..arrays import one_thread
from ..errors import TransQError, check_integer, few, show, warn
from ..formula import caller_scope
from ..methods import Method
from ..results import Fit, tables
from ..study import StageModel, specify
from ..study.specification import action_columns
from ..trajectories import Table, locate, per_stage
from ..trajectories.columns import label_key
from ..trajectories.layout import find_label
from .steps import StepChecker
from .stream_log import Log
from .sweeper import Sweeper


def _check_streamable(method: Any) -> None:
    if method is not None:
        check_method(method)
        if method.shift or not method.retarget:
            raise TransQError(
                "A stream re-targets, and does not reweight. For shift= or retarget=False, use qlearn."
            )


class Stream:
    """Keep a regime up to date while source and target transitions arrive.

    A step joins its stage's buffer once the next state, or the ending, is known. A sweep goes backward
    through the buffers: it recomputes the responses alone, reuses the designs, and starts from the last
    solution. The penalties are tuned at the first sweep, and again each time the data have doubled.

    Parameters
    ----------
    formula, action, target, gamma, method, feasible, seed
        As for `qlearn`.
    horizon : int
        The most stages an episode has. They are numbered from 1.
    id, stage, task : str
        The names of these columns in `history`, and in frames given to `extend` or `predict`.
    sweep_every : int or None
        Sweep after this many finished target episodes. With None, only `sweep()` does.
    capacity : int, optional
        Keep only this many of the latest finished target episodes, and as many of the sources'.

    Examples
    --------
    >>> import transq as tq
    >>> model = tq.simulate.TwoStage(n_noise=2)
    >>> stream = tq.Stream(model.formulas, action="A", horizon=2, target="here", sweep_every=20)
    >>> stream.extend(model.sample(200, seed=1), task="elsewhere")
    >>> for step in model.sample(40, seed=2).to_dict("records"):
    ...     stream.add(step["id"], step)
    >>> stream.n_sweeps
    2
    >>> round(float(stream.params[2, "A"]))
    1
    """

    def __init__(
        self,
        formula: Any,
        *,
        action: Any,
        horizon: int,
        id: str = "id",
        stage: str = "stage",
        task: str = "task",
        target: Any = "target",
        gamma: float = 1.0,
        method: Any = None,
        feasible: Any = None,
        sweep_every: int | None = 100,
        capacity: int | None = None,
        seed: int = 0,
    ) -> None:
        self._call = Call(formula, action, id, stage, task, target, gamma, method, feasible, seed=seed)
        self._keys = (id, stage, task)
        self._stages = tuple(range(1, check_integer("horizon", horizon, 1) + 1))
        self._actions = action_columns(action, formula, is_long=True)
        self.sweep_every = None if sweep_every is None else check_integer("sweep_every", sweep_every, 1)
        self._log = Log(id, None if capacity is None else check_integer("capacity", capacity, 1))
        scope, words = caller_scope(), re.findall(r"\w+", repr((formula, feasible)))
        self._scope = {word: scope[word] for word in words if word in scope}
        for given in per_stage("method", method, self._stages):
            _check_streamable(given)
        self._tasks: list[Any] = [target]
        self._checker: StepChecker | None = None
        self._sweeper: Sweeper | None = None
        self._received = np.zeros(2, np.int64)  # finished episodes of the target and of the sources
        self._due = np.zeros(2, np.int64)  # the counts at which to tune again
        self._since_sweep = 0
        self._is_stale = False  # the buffers must be built again
        self._warned: set[str] = set()
        self.n_sweeps = 0

    def add(
        self, episode_id: Hashable, step: Mapping[str, Any], *, task: Any = None, done: bool = False
    ) -> None:
        """Add an episode's next step. A step that is refused leaves the stream as it was.

        Parameters
        ----------
        episode_id
            Any number of episodes may be open at once. The id of a finished one may be used again.
        step : dict or Series
            The state, the action and the reward, by column name.
        task : optional
            By default the step's own task column if it has one, and otherwise the target.
        done : bool
            The episode ends here, before the horizon.
        """
        _, stage, task_column = self._keys
        if not isinstance(step, Mapping | pd.Series):
            raise TransQError(f"A step is a dict from column to value, not a {type(step).__name__}.")
        step = dict(step)
        label = step.get(task_column, self._tasks[0]) if task is None else task
        if not isinstance(episode_id, Hashable) or not pd.api.types.is_scalar(label) or pd.isna(label):
            raise TransQError(
                f"The episode's id and task must be single values, not {show(episode_id)} and {show(label)}."
            )
        number = find_label(label, self._tasks)
        number = len(self._tasks) if number is None else number
        episode = self._log.open.get((number, episode_id))
        earlier = episode.steps if episode else []
        t = len(earlier) + 1
        if label_key(step.get(stage, t)) != t:
            raise TransQError(
                f"Episode {show(episode_id)} is at stage {t}, but the step has {stage}={show(step[stage])}."
            )
        checker = self._checker or StepChecker(self._models(list(step)))
        checker.check(earlier, step)

        self._checker = checker
        if number == len(self._tasks):
            self._tasks.append(label)
            self._is_stale = True
        is_over = bool(done) or t == len(self._stages)
        self._log.record(
            (number, episode_id), number, step | {stage: t, task_column: self._tasks[number]}, is_over
        )
        if is_over:
            self._finished(number == 0, number > 0)

    def extend(self, data: pd.DataFrame, *, task: Any = None) -> None:
        """Add finished episodes from long data, such as an existing source cohort. `task` is as for `add`."""
        id, stage, task_column = self._keys
        frame = Table.of(data, keys=self._keys).frame.reset_index(drop=True)
        if task is not None or task_column not in frame:
            frame[task_column] = [self._tasks[0] if task is None else task] * len(frame)
        codes, labels = Table(frame).codes(task_column)
        first = labels[codes.max()] if codes.size and codes.max() >= 0 else None
        found = locate(Table(frame), *self._keys, target=first, align="start", stages=self._stages)
        checker = self._checker or StepChecker(self._models(list(frame)))
        checker.check_frame(found)

        self._checker = checker
        self._tasks += [label for label in found.layout.tasks if find_label(label, self._tasks) is None]
        tasks = np.array([find_label(label, self._tasks) for label in found.layout.tasks])[found.task]
        order = np.argsort(found.first_rows)
        positions, tasks = found.positions[order], tasks[order]
        subject, time = np.nonzero(positions >= 0)
        numbers = self._log.n_started + 1 + np.arange(len(tasks))
        keys = {
            id: numbers[subject],
            stage: time + 1,
            task_column: pd.Series(self._tasks)[tasks[subject]].to_numpy(),
        }
        self._log.record_frame(frame.iloc[positions[subject, time]].copy().assign(**keys), numbers, tasks)
        self._is_stale = True
        self._finished(int((tasks == 0).sum()), int((tasks > 0).sum()))

    def _models(self, columns: list[Any]) -> list[StageModel]:
        call = self._call
        arguments = (
            call.formula,
            self._actions,
            call.feasible,
            self._stages,
            [*columns, *self._keys],
            self._scope,
        )
        return specify(*arguments, is_long=True, keys=self._keys)

    def _finished(self, n_target: int, n_source: int) -> None:
        self._received += (n_target, n_source)
        self._since_sweep += n_target
        if self.sweep_every is not None and self._since_sweep >= self.sweep_every:
            try:
                self.sweep()
            except TransQError as error:  # the step is in, so raising would invite the caller to add it twice
                self._since_sweep = 0
                self._warn_once(f"A sweep was put off, and the earlier fit stands. {error}")

    def sweep(self, retune: bool | None = None) -> None:
        """Update every stage, from the last to the first. `retune` forces or forbids tuning the penalties."""
        if self._checker is None:
            raise TransQError("The stream is empty: add steps before a sweep.")
        is_due = bool((self._received > self._due).any()) if retune is None else retune
        with one_thread():
            if self._sweeper is None or is_due or self._is_stale or not self._sweeper.take_in(self._log):
                self._rebuild(None if is_due else self._sweeper)
            self._log.settle()
            if retune is None and self._current.is_outgrown:
                self._rebuild(None)
            messages = self._current.sweep()
        self._since_sweep, self.n_sweeps = 0, self.n_sweeps + 1
        for message in messages:
            self._warn_once(message)

    def _rebuild(self, earlier: Sweeper | None) -> None:
        self._is_stale = True
        self._sweeper = Sweeper(self._call, self._scope, self._stages, self._tasks, self._log, earlier)
        self._is_stale = False
        if self._sweeper.was_tuned:
            self._due = self._received + np.maximum(np.array(self._log.n_finished) - 1, 0)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # the formula may call lambdas and modules

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    @property
    def _current(self) -> Sweeper:
        if self._sweeper is None:
            raise TransQError("Nothing has been learnt yet: call sweep().")
        return self._sweeper

    @property
    def history(self) -> pd.DataFrame:
        """The finished episodes in the buffers, as long data. Their ids are numbered in order of arrival."""
        return self._log.frame(with_open=False)

    @property
    def params(self) -> pd.Series:
        """The coefficients at the last sweep, as `Fit.params`."""
        return tables.coefficients(self._current.policy)["estimate"]

    @property
    def tuned_methods(self) -> list[Method]:
        """Each stage's method at the penalties in use."""
        return list(self._current.methods)

    def predict(self, new: pd.DataFrame, stage: Any = None) -> pd.DataFrame:
        """The Q-values at the last sweep, as `Fit.predict`."""
        return self._current.policy.predict(new, stage)

    def recommend(self, new: pd.DataFrame, stage: Any = None) -> pd.Series:
        """The best actions at the last sweep, as `Fit.recommend`."""
        return self._current.policy.recommend(new, stage)

    def refit(self) -> Fit:
        """Fit `history` in a batch, tuned afresh: the fit to report, with its summary and intervals."""
        return self._call.fit(self.history, self._scope, self._stages)

    def __repr__(self) -> str:
        target, sources = self._log.n_finished
        return (
            f"<transq stream for {few(self._tasks[:1])}: {target:,} target and {sources:,} source episodes, "
            f"{len(self._log.open):,} open, {self.n_sweeps:,} sweeps>"
        )
