"""Backward induction with re-targeting: the package's only backward loop."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints, is_constant
from .errors import TransQError
from .methods import Assignment, Lasso, Method, Sample, StageFit, Structure
from .methods.base import BINOMIAL, JointModel, resolution
from .methods.binomial import Pilot, Piloted
from .methods.per_source import source_differences
from .solvers import Design

ENDED = -1  # no later row: the future value is 0
UNKNOWN = -2  # the later row has not arrived


class Alignment(NamedTuple):
    """What moves the sources' future values to where the target's transitions would put them."""

    slopes: (
        Floats  # features by rows: maps the rows' future values to their slopes on the next state's features
    )
    gaps: (
        Floats  # rows by features: their means under the target's transitions, less those under the row's own
    )

    def aligned(self, future: Floats) -> Floats:
        return future + self.gaps @ (self.slopes @ np.nan_to_num(future))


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
    assignment: Assignment | None = None
    follow_up: Floats | None = None  # the censoring weights, which are a factor of `weights`
    alignment: Alignment | None = None
    left_out: Bools | None = None  # by task, the sources that no fit may use

    def observed(self, residual: Floats, weights: Floats) -> Floats:
        """Residuals for the stage before: 0 in unfitted rows, and enlarged to stand for the censored ones."""
        return np.where(weights > 0, residual if self.follow_up is None else self.follow_up * residual, 0.0)


@dataclass(frozen=True)
class StudyArrays:
    """All that the loop needs, as arrays."""

    stages: Sequence[Stage]
    n_tasks: int
    gamma: float
    seed: int
    sign: int = 1  # -1 if lower rewards are better


@dataclass(frozen=True)
class Learnt:
    """The outcome of one stage."""

    fit: StageFit
    y: Floats  # the pseudo-responses; NaN where unknown
    weights: Floats  # as they entered the regression
    offered: Floats  # the same, and those of the sources that the guard left out
    candidates: Bools  # the actions that the fit saw
    stage: Stage
    hands_back_regret: bool = False

    @cached_property
    def _open_q(self) -> Floats:
        """Before the link."""
        q = self.fit.predictors(self.stage.design)
        if not (self.candidates.all() and self.stage.allowed.all()):
            q[~(self.stage.allowed & self.candidates)] = np.nan
        return q

    @cached_property
    def q(self) -> Floats:
        """Rows by actions; NaN where an action is not open, and equal where the best ones tie."""
        return self.fit.mean(self.fit.with_ties(self._open_q))

    @cached_property
    def _supported_q(self) -> Floats:
        return self.fit.supported(self.stage.design, self._open_q)

    @cached_property
    def supported_q(self) -> Floats:
        """The same, and NaN where an action lacks support. Advice is read from these."""
        return self.fit.mean(self.fit.with_ties(self._supported_q))

    @property
    def best_value(self) -> Floats:
        return self.fit.mean(self.fit.best_value(self._supported_q))

    @property
    def residual(self) -> Floats:
        """The response less the Q-value of the action taken, as `Stage.observed` gives it."""
        taken = self.fit.mean(self._open_q[np.arange(len(self.y)), self.stage.design.action])
        return self.stage.observed(self.y - taken, self.weights)

    @property
    def regret_value(self) -> Floats:
        """Observed plus regret, `y + max_a Q(s, a) - Q(s, A)`. A row that was not fitted has only the maximum."""
        return self.best_value + self.residual

    @property
    def value(self) -> Floats:
        """Each row's pseudo-outcome for the stage before."""
        return np.where(
            self.stage.passive, self.y, self.regret_value if self.hands_back_regret else self.best_value
        )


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
    comes from the target's fitted Q-function: its maximum, or its minimum if `arrays.sign` says so. Methods
    that fit the stages jointly make pilot passes first, and binomial ones another before those.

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
    passes = _Passes(arrays, methods, weights, value)
    for model in dict.fromkeys(method.team for method in methods if method.team):
        methods = model.final_methods(methods, passes)
    return passes.study.backward(methods, value, exact, previous)


class _Passes:
    """See `methods.base.Passes`. Whatever was learnt from a source is learnt again once it is left out."""

    def __init__(
        self,
        arrays: StudyArrays,
        methods: Sequence[Method],
        weights: Sequence[Floats] | None,
        value: ValueRule | None,
    ) -> None:
        self._methods, self._value = methods, value
        own = None if all(method.retarget for method in methods) else _own_values(arrays, methods, weights)
        left_out = {t: stage.left_out for t, stage in enumerate(arrays.stages) if stage.left_out is not None}
        self._prepare(_Weighted(arrays, weights, own, left_out=left_out))

    def _prepare(self, study: _Weighted) -> None:
        methods, responses = self._methods, [stage.reward for stage in study.arrays.stages]
        if any(method.family == BINOMIAL for method in methods):
            _check_returns(study.arrays, methods)
            pilots = study.backward(
                [Pilot(method.uses_sources, method.retarget) for method in methods], self._value
            )
            study = replace(
                study, pilots={t: s.fit for t, s in enumerate(pilots) if isinstance(s.fit, Piloted)}
            )
            responses = [s.y for s in pilots]  # in log odds a reward has no difference of its own
        if any(method.per_source for method in methods):
            study = study.without_differences(methods, responses)
        self.study = study

    def samples(self, model: JointModel) -> dict[int, Sample]:
        samples = enumerate(self.study.reward_samples(self._methods))
        return {t: sample for t, sample in samples if self._methods[t].team == model and sample.weights.any()}

    def run(self, methods: Sequence[Method]) -> list[Learnt]:
        return self.study.backward(methods)

    def leave_out(self, sources: Mapping[int, Bools]) -> None:
        before = self.study.left_out
        added = {t: tasks | before.get(t, False) for t, tasks in sources.items() if tasks.any()}
        if added:
            self._prepare(replace(self.study, left_out=before | added, pilots={}, differences={}))


@dataclass(frozen=True)
class _Weighted:
    """A study with one set of row weights, which may be passed through several times."""

    arrays: StudyArrays
    weights: Sequence[Floats] | None
    own: list[Floats] | None  # see `_own_values`
    pilots: dict[int, Piloted] = field(default_factory=dict)  # by binomial stage
    differences: dict[int, Floats] = field(default_factory=dict)  # by stage, the sources' own
    left_out: dict[int, Bools] = field(default_factory=dict)  # by stage and task

    def backward(
        self,
        methods: Sequence[Method],
        value: ValueRule | None = None,
        exact: bool = False,
        previous: Sequence[StageFit] | None = None,
    ) -> list[Learnt]:
        stages, gamma = self.arrays.stages, self.arrays.gamma
        learnt: list[Learnt] = []
        later: Floats = np.zeros(0)
        later_residual: Floats | None = None
        for t in reversed(range(len(stages))):
            stage, method = stages[t], methods[t]
            if self.own is not None and not method.retarget and learnt:
                later = np.where(stages[t + 1].task == 0, later, self.own[t + 1])
            ahead = gamma * future(stage, later) if gamma else np.zeros(len(stage.task))
            if stage.alignment is not None:
                ahead = stage.alignment.aligned(ahead)
            y = stage.reward + ahead
            sample = self._sample(t, method, y, exact, previous[t] if previous else None)
            if gamma and learnt:
                sample = replace(sample, future=np.nan_to_num(ahead))
            if gamma and later_residual is not None:
                sample = replace(sample, unexplained=gamma * np.nan_to_num(future(stage, later_residual)))
            fit = _fit(method, self._working(t, sample))
            if t in self.pilots:
                self.pilots[t].restore(fit, sample)
            fit.sign = self.arrays.sign
            later_residual, fit.residual = _residual(fit, sample, stage), None
            candidates = np.bincount(stage.design.action, sample.weights, stage.design.n_actions) > 0
            offered = self._weights(t, method, y) if t in self.left_out else sample.weights
            learnt.append(
                Learnt(fit, y, sample.weights, offered, candidates, stage, method.hands_back_regret)
            )
            if t:
                later = np.where(stage.passive, y, value(t, learnt[-1])) if value else learnt[-1].value
        return learnt[::-1]

    def reward_samples(self, methods: Sequence[Method]) -> list[Sample]:
        """Each stage's sample if every future value that can be computed were 0."""
        samples: list[Sample] = []
        later: Floats = np.zeros(0)
        for t, stage in reversed(list(enumerate(self.arrays.stages))):
            y = stage.reward + future(stage, later) if self.arrays.gamma else stage.reward
            samples.append(self._sample(t, methods[t], y, exact=False, previous=None))
            has_value = np.where(stage.passive, np.isfinite(y), samples[-1].open_actions.any(axis=1))
            later = np.where(has_value, 0.0, np.nan)
        working = [self._working(t, sample) for t, sample in enumerate(samples[::-1])]
        return [replace(w, y=samples[-1 - t].y) if t in self.pilots else w for t, w in enumerate(working)]

    def without_differences(self, methods: Sequence[Method], responses: Sequence[Floats]) -> _Weighted:
        """The study with each source's own difference, as these responses show it, taken out at every pass."""
        samples = {
            t: self._sample(t, m, responses[t], False, None) for t, m in enumerate(methods) if m.per_source
        }
        found = {t: source_differences(self._working(t, sample)) for t, sample in samples.items()}
        return replace(self, differences=found)

    def _working(self, t: int, sample: Sample) -> Sample:
        """The regression that a stage's method is given."""
        if t in self.pilots and sample.weights.any():
            has_reward = not is_constant(self.arrays.stages[t].reward[sample.weights > 0])
            sample = self.pilots[t].working(sample, has_reward)
        return replace(sample, y=sample.y - self.differences[t]) if t in self.differences else sample

    def _weights(self, t: int, method: Method, y: Floats) -> Floats:
        stage, known = self.arrays.stages[t], np.isfinite(y)
        wanted = known if method.uses_sources else known & (stage.task == 0)
        return np.where(
            wanted, stage.weights if self.weights is None else stage.weights * self.weights[t], 0.0
        )

    def _sample(self, t: int, method: Method, y: Floats, exact: bool, previous: StageFit | None) -> Sample:
        arrays, stage, known = self.arrays, self.arrays.stages[t], np.isfinite(y)
        is_used = np.full(arrays.n_tasks, method.uses_sources) & ~self.left_out.get(t, np.False_)
        is_used[0] = True
        w = self._weights(t, method, y) * is_used[stage.task]
        moments = stage.moments if self.weights is None and known[stage.weights > 0].all() else None
        if moments is not None and not is_used.all():
            moments = moments * is_used[:, None, None, None]
        regression = (stage.design, stage.structure, np.where(known, y, 0.0), w, stage.task, arrays.n_tasks)
        return Sample(*regression, arrays.seed, exact, moments, previous, stage.allowed, stage.assignment)


def _fit(method: Method, sample: Sample) -> StageFit:
    y = sample.y[sample.weights > 0]
    if not y.size:
        return StageFit.unfitted(sample.design.n_columns, "there are no rows to fit, and so no coefficients")
    fit = method.fit(sample)
    fit.resolution = resolution(y.mean(), y.std())
    return fit


def _residual(fit: StageFit, sample: Sample, stage: Stage) -> Floats | None:
    """Each row's residual for the stage before. One that made no decision passes on the later stages'."""
    if fit.residual is None and sample.unexplained is None:
        return None
    own = 0.0 if fit.residual is None else stage.observed(fit.residual, sample.weights)
    return np.where(stage.passive, 0.0 if sample.unexplained is None else sample.unexplained, own)


def future(stage: Stage, later: Floats) -> Floats:
    """Each row's entry among the next stage's values: 0 after an ending, NaN while it is unknown."""
    values = np.full((len(stage.successor), *later.shape[1:]), np.nan)
    values[stage.successor == ENDED] = 0
    goes_on = stage.successor >= 0
    values[goes_on] = later[stage.successor[goes_on]]
    return values


def _check_returns(arrays: StudyArrays, methods: Sequence[Method]) -> None:
    """Refuse rewards whose sum could leave the range from 0 to 1, if a decision can lead to any later row."""
    if any(method.family != BINOMIAL for method in methods):
        raise TransQError(
            'family="binomial" describes the whole return, so give it at every stage or at none.'
        )
    for sign, limit in ((1, 1), (-1, 0)):
        extreme: Floats = np.zeros(0)
        for t, stage in reversed(list(enumerate(arrays.stages))):
            returns = sign * stage.reward + arrays.gamma * np.nan_to_num(future(stage, extreme))
            furthest = np.max(returns[stage.weights > 0], initial=-np.inf)
            extreme = np.where(stage.passive, returns, furthest if np.isfinite(furthest) else np.nan)
            if (reached := np.fmax.reduce(extreme, initial=-np.inf)) > limit + 1e-9:
                where = "" if len(arrays.stages) == 1 else f" from stage {t + 1} of {len(arrays.stages)} on"
                raise TransQError(
                    f'family="binomial" needs a return between 0 and 1, but the rewards{where} can add up to '
                    f"{sign * reached:.4g}. Code the event as 0 and 1, and count it once: end a subject's rows at "
                    "the event, or write the left side as final(y)."
                )


def _own_values(
    arrays: StudyArrays, methods: Sequence[Method], weights: Sequence[Floats] | None
) -> list[Floats]:
    """Each source row's value under its own task's Q-function, for the variant without re-targeting."""
    own = [np.full(len(stage.task), np.nan) for stage in arrays.stages]
    lassos = [Lasso(family=method.family, separate_contrasts=method.team is not None) for method in methods]
    for k in range(1, arrays.n_tasks):
        rows = [np.flatnonzero(stage.task == k) for stage in arrays.stages]
        alone = replace(arrays, stages=subset(arrays.stages, rows), n_tasks=1)
        kept = None if weights is None else [w[r] for w, r in zip(weights, rows, strict=True)]
        learnt = induce(alone, lassos, weights=kept, exact=False)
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
        assignment = stage.assignment.take(r) if stage.assignment else None
        follow_up = None if stage.follow_up is None else stage.follow_up[r]
        task = np.zeros(len(r), np.int64)
        out.append(Stage(stage.design.take(r), stage.structure, task, *fields, None, assignment, follow_up))
    return out
