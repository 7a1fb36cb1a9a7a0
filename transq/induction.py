"""Backward induction with re-targeting: the package's only backward loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Bools, Floats, Ints
from .methods import Lasso, Method, Sample, StageFit, Structure
from .methods.base import resolution
from .solvers import Design

ENDED = -1  # no later row: the future value is 0
UNKNOWN = -2  # the later row has not arrived


@dataclass(frozen=True)
class Stage:
    """Every task's rows at one stage, a row to a subject."""

    design: Design
    structure: Structure
    task: Ints  # 0 is the target
    reward: Floats  # NaN where missing
    weights: Floats  # 0 for a row that cannot enter the regression
    successor: Ints  # the subject's row at the next stage, ENDED or UNKNOWN
    allowed: Bools  # rows by actions; all False where the Q-values cannot be computed
    passive: Bools  # no decision was made, so the observed return is carried back
    moments: Floats | None = None  # by task, of the rows that have a weight


@dataclass(frozen=True)
class StudyArrays:
    """All that the loop needs, as arrays."""

    stages: Sequence[Stage]
    n_tasks: int
    gamma: float
    seed: int


@dataclass(frozen=True)
class Learnt:
    """The outcome of one stage."""

    fit: StageFit
    y: Floats  # the pseudo-responses; NaN where unknown
    weights: Floats  # as they entered the regression
    candidates: Bools  # the actions that the fit saw
    stage: Stage

    @cached_property
    def _open_q(self) -> Floats:
        q = self.fit.q_values(self.stage.design)
        if not (self.candidates.all() and self.stage.allowed.all()):
            q[~(self.stage.allowed & self.candidates)] = np.nan
        return q

    @cached_property
    def q(self) -> Floats:
        """Rows by actions; NaN where an action is not open, and equal where the best ones tie."""
        return self.fit.with_ties(self._open_q)

    @property
    def best_value(self) -> Floats:
        return np.fmax.reduce(self._open_q, axis=1)

    @property
    def value(self) -> Floats:
        """What each row hands back to the stage before."""
        return np.where(self.stage.passive, self.y, self.best_value)


ValueRule = Callable[[int, Learnt], Floats]


def induce(
    arrays: StudyArrays,
    methods: Sequence[Method],
    *,
    weights: Sequence[Floats] | None = None,
    value: ValueRule | None = None,
    exact: bool = True,
    previous: Sequence[StageFit] | None = None,
) -> list[Learnt]:
    """Fit the stages from last to first.

    Every row of every task gets the response `reward + gamma * value`, where the value of its next state
    comes from the target's fitted Q-function.

    Parameters
    ----------
    weights
        Multiply the stages' own: this is how resamples and folds are expressed.
    value
        Gives each row's value from a stage's outcome, in place of the maximum over actions.
    exact
        Solve through cvxpy. The other solver passes the same optimality check.
    previous
        Earlier fits to start from.
    """
    own = None if all(method.retarget for method in methods) else _own_values(arrays, weights)
    learnt: list[Learnt] = []
    later: Floats = np.zeros(0)
    for t in reversed(range(len(arrays.stages))):
        stage, method = arrays.stages[t], methods[t]
        if own is not None and not method.retarget and learnt:
            later = np.where(arrays.stages[t + 1].task == 0, later, own[t + 1])
        y = stage.reward + arrays.gamma * future(stage, later) if arrays.gamma else stage.reward
        known = np.isfinite(y)
        wanted = known if method.uses_sources else known & (stage.task == 0)
        w = np.where(wanted, stage.weights if weights is None else stage.weights * weights[t], 0.0)
        if w.any():
            moments = stage.moments if weights is None and known[stage.weights > 0].all() else None
            response, start = np.where(known, y, 0.0), previous[t] if previous else None
            regression = (stage.design, stage.structure, response, w, stage.task)
            fit = method.fit(Sample(*regression, arrays.n_tasks, arrays.seed, exact, moments, start))
            fit.resolution = resolution(y[w > 0].mean(), y[w > 0].std())
        else:
            fit = StageFit.unfitted(
                stage.design.n_columns, "there are no rows to fit, and so no coefficients"
            )
        candidates = np.bincount(stage.design.action, w, stage.design.n_actions) > 0
        learnt.append(Learnt(fit, y, w, candidates, stage))
        if t:
            later = np.where(stage.passive, y, value(t, learnt[-1])) if value else learnt[-1].value
    return learnt[::-1]


def future(stage: Stage, later: Floats) -> Floats:
    """Each row's entry among the next stage's values: 0 after an ending, NaN while it is unknown."""
    values = np.where(stage.successor == ENDED, 0.0, np.nan)
    goes_on = stage.successor >= 0
    values[goes_on] = later[stage.successor[goes_on]]
    return values


def _own_values(arrays: StudyArrays, weights: Sequence[Floats] | None) -> list[Floats]:
    """Each source row's value under its own task's Q-function, for the variant without re-targeting."""
    own = [np.full(len(stage.task), np.nan) for stage in arrays.stages]
    for k in range(1, arrays.n_tasks):
        rows = [np.flatnonzero(stage.task == k) for stage in arrays.stages]
        alone = StudyArrays(subset(arrays.stages, rows), 1, arrays.gamma, arrays.seed)
        kept = None if weights is None else [w[r] for w, r in zip(weights, rows, strict=True)]
        learnt = induce(alone, [Lasso()] * len(rows), weights=kept, exact=False)
        for t, r in enumerate(rows):
            own[t][r] = learnt[t].value
    return own


def subset(stages: Sequence[Stage], rows: Sequence[Ints]) -> list[Stage]:
    """The stages of some whole subjects, as one task. `rows` must be sorted."""
    out = []
    for t, (stage, r) in enumerate(zip(stages, rows, strict=True)):
        successor = stage.successor[r]
        if t + 1 < len(stages):
            successor = np.where(successor >= 0, np.searchsorted(rows[t + 1], successor), successor)
        fields = (stage.reward[r], stage.weights[r], successor, stage.allowed[r], stage.passive[r])
        out.append(Stage(stage.design.take(r), stage.structure, np.zeros(len(r), np.int64), *fields))
    return out
