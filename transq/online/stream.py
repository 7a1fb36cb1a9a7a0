"""Streaming re-targeting: transitions arrive one at a time, and sweeps relabel them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..api import Call
from ..arrays import one_thread
from ..errors import (
    Notice,
    TransQError,
    check_integer,
    check_optional_integer,
    count,
    few,
    holding_warnings,
    show,
    warn_once,
)
from ..fit import Fit
from ..formula import caller_scope
from ..methods import Method
from ..results import tables
from ..study.specification import texts_by_stage
from ..trajectories import Table, explaining, find_label, label_key, locate
from .intake import Intake, Kinds, as_row
from .log import RollingLog
from .sweeper import Sweeper


class Stream:
    """Keep a regime up to date while source and target transitions arrive.

    A step joins its stage's buffer once the next state, or the ending, is known. A sweep goes backward
    through the buffers: it recomputes the responses alone, reuses the designs, and starts from the last
    solution. The penalties are tuned at the first sweep, and again each time the data have doubled.

    Parameters
    ----------
    formula, action, target, gamma, method, feasible, seed, minimize
        As for `qlearn`.
    horizon : int
        The most stages an episode has. They are numbered from 1.
    id, stage, task : str
        The names of these columns in `history`, and in frames given to `extend` or `predict`.
    sweep_every : int or None
        Sweep after this many finished target episodes. With None, only `sweep()` does.
    capacity : int, optional
        Keep only this many of the latest finished target episodes, and as many of the sources'.

    Attributes
    ----------
    n_sweeps : int
        How many sweeps have been made.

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
        minimize: bool = False,
    ) -> None:
        self._call = Call(
            formula, action, id, stage, task, target, gamma, method, feasible, seed=seed, minimize=minimize
        )
        self._stages = tuple(range(1, check_integer("horizon", horizon, 1) + 1))
        self._action_columns = self._call.actions[0]
        self._scope = texts_by_stage(formula, feasible, self._stages).capture(caller_scope())
        if any(m and (m.shift or not m.retarget) for m in self._call.given_methods(self._stages)):
            raise TransQError(
                "A stream re-targets, and does not reweight. For shift= or retarget=False, use qlearn."
            )
        self.sweep_every = check_optional_integer("sweep_every", sweep_every, 1)
        self._log = RollingLog(id, check_optional_integer("capacity", capacity, 1))
        # The log numbers the episodes, since the user's id may come again once its episode is over.
        self._numbers: dict[tuple[int, Hashable], int] = {}  # of the open ones, by task and id
        self._n_started = 0
        self._tasks: list[Any] = [target]
        self._intake: Intake | None = None
        self._kinds: Kinds = {}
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
        id, stage, task_column = self._call.keys
        given = as_row(step, "A step")
        label = given.get(task_column, self._tasks[0]) if task is None else task
        if not pd.api.types.is_hashable(episode_id) or not pd.api.types.is_scalar(label) or pd.isna(label):
            raise TransQError(
                f"The episode's id and task must be single values, not {show(episode_id)} and {show(label)}."
            )
        tasks = self._tasks if find_label(label, self._tasks) is not None else [*self._tasks, label]
        k = find_label(label, tasks) or 0
        number = self._numbers.get((k, episode_id), self._n_started + 1)
        earlier = self._log.open.get(number, [])
        t = len(earlier)
        if label_key(given.get(stage, t + 1)) != t + 1:
            raise TransQError(
                f"Episode {show(episode_id)} is at stage {t + 1}, but the step has {stage}={show(given[stage])}."
            )
        intake, kinds = self._intake_for(list(given)), dict(self._kinds)
        rows = [*earlier, given | {id: number, stage: t + 1, task_column: tasks[k]}]
        intake.check_row(t, rows[-1], kinds)
        intake.check_step(rows)
        is_over = bool(done) or len(rows) == len(self._stages)
        if not is_over:
            intake.look_ahead(rows)

        self._is_stale |= len(tasks) > len(self._tasks)
        self._intake, self._kinds, self._tasks = intake, kinds, tasks
        self._numbers[k, episode_id], self._n_started = number, max(number, self._n_started)
        self._log.add(number, rows, is_over, is_target=k == 0)
        if is_over:
            del self._numbers[k, episode_id]
            self._finished(k == 0, k > 0)

    def extend(self, data: pd.DataFrame, *, task: Any = None) -> None:
        """Add finished episodes from long data, such as an existing source cohort. `task` is as for `add`."""
        id, stage, task_column = keys = self._call.keys
        frame = Table.of(data, keys=keys).frame.reset_index(drop=True)
        if task is not None or task_column not in frame:
            frame[task_column] = [self._tasks[0] if task is None else task] * len(frame)
        table = Table(frame, self._action_columns)
        found = locate(
            table, *keys, target=self._tasks[0], align="start", stages=self._stages, needs_target=False
        )
        with explaining(frame):
            intake, kinds = self._intake_for(table.names), dict(self._kinds)
            intake.check_cohort(found)
        intake.learn(table, kinds)

        self._intake, self._kinds = intake, kinds
        self._tasks += [label for label in found.layout.tasks if find_label(label, self._tasks) is None]
        tasks = np.array([find_label(label, self._tasks) for label in found.layout.tasks])[found.task]
        order = np.argsort(found.first_rows)
        positions, tasks = found.positions[order], tasks[order]
        subject, time = np.nonzero(positions >= 0)
        numbers = self._n_started + 1 + np.arange(len(tasks))
        labels = pd.Series(self._tasks)[tasks[subject]].to_numpy()
        frame = frame.iloc[positions[subject, time]].copy()
        frame[id], frame[stage], frame[task_column] = numbers[subject], time + 1, labels
        self._log.add_frame(frame, dict(zip(numbers.tolist(), tasks == 0, strict=True)))
        self._n_started, self._is_stale = int(numbers[-1]), True
        self._finished(int((tasks == 0).sum()), int((tasks > 0).sum()))

    def _intake_for(self, columns: list[Any]) -> Intake:
        """The first step or frame says what the columns are."""
        call = self._call
        if self._intake:
            return self._intake
        models = call.models(self._stages, [*columns, *call.keys], self._scope)
        if any(model.response and model.response.is_final for model in models):
            raise TransQError(
                "A stream takes in a step before it knows whether that is the last, so it cannot use final(). Give "
                "the earlier steps the reward 0."
            )
        return Intake(models, call.keys[0])

    def _finished(self, n_target: int, n_source: int) -> None:
        self._received += (n_target, n_source)
        self._since_sweep += n_target
        if self.sweep_every is not None and self._since_sweep >= self.sweep_every:
            try:
                self.sweep()
            except TransQError as error:  # the step is in, so raising would invite the caller to add it twice
                self._since_sweep = 0
                warn_once([Notice(f"A sweep was put off, and the earlier fit stands. {error}")], self._warned)

    def sweep(self, retune: bool | None = None) -> None:
        """Update every stage, from the last to the first. `retune` forces or forbids tuning the penalties."""
        if self._intake is None:
            raise TransQError("The stream is empty: add steps before a sweep.")
        is_due = bool((self._received > self._due).any()) if retune is None else retune
        with holding_warnings() as held, one_thread():
            if (
                self._sweeper is None
                or is_due
                or self._is_stale
                or not self._sweeper.take_in(self._log, self._intake)
            ):
                self._rebuild(None if is_due else self._sweeper)
            self._log.settle()
            if retune is None and self._current.is_outgrown:
                self._rebuild(None)
            notices = self._current.sweep()
        self._since_sweep, self.n_sweeps = 0, self.n_sweeps + 1
        warn_once(held + notices, self._warned)

    def _rebuild(self, earlier: Sweeper | None) -> None:
        self._is_stale = True
        self._sweeper = Sweeper(self._call, self._scope, self._stages, self._log, earlier)
        self._is_stale = False
        if self._sweeper.was_tuned:
            kept = np.array([len(self._log.target), len(self._log.sources)])
            self._due = self._received + np.maximum(kept - 1, 0)  # exceeded when as many again have come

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
        """The Q-values at the last sweep, as `Fit.predict`.

        Returns
        -------
        DataFrame
        """
        return self._current.policy.predict(new, stage)

    def recommend(self, new: pd.DataFrame, stage: Any = None) -> pd.Series:
        """The best actions at the last sweep, as `Fit.recommend`.

        Returns
        -------
        Series
        """
        return self._current.policy.recommend(new, stage)

    def refit(self) -> Fit:
        """Fit `history` in a batch, tuned afresh: the fit to report, with its summary and intervals.

        Returns
        -------
        Fit
        """
        return self._call.fit(self._call.prepare(self.history, self._scope, self._stages))

    def __repr__(self) -> str:
        target, sources = len(self._log.target), len(self._log.sources)
        return (
            f"<transq stream for {few(self._tasks[:1])}: {target:,} target and {sources:,} source episodes, "
            f"{len(self._log.open):,} open, {count(self.n_sweeps, 'sweep')}>"
        )
