"""`learner=`: the backward pass that learns each stage's flexible terms, and the study that has them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..induction import ENDED, Learnt, Stage, induce
from ..learner import Calibration, StageFunctions, references_of, shared, source_calibration
from ..methods import Method, Sample, StageFit
from ..methods.base import RowFit
from ..progress import progress_bar
from .prepared import Prepared

N_FOLDS = 5


def with_learnt_terms(
    prepared: Prepared,
    methods: Sequence[Method],
    learner: Any,
    weights: Sequence[Floats] | None = None,
    *,
    exact: bool = False,
) -> tuple[Prepared, list[Learnt]]:
    """The study with these terms in place of any that it had, and the methods' fit to it.

    A source that the fit leaves out must not act through the terms, so they are then learnt again without it. One
    whose own effects the target refutes is left out of both.
    """
    plain, n_tasks = without_learnt_terms(prepared), prepared.arrays.n_tasks
    left_out = np.zeros((len(methods), n_tasks), bool)  # by stage and task
    while True:
        found, functions = _learnt_backward(plain, methods, learner, weights, left_out)
        learnt = induce(found.arrays, methods, weights=weights, exact=exact)
        unused = np.array([_unused(each, n_tasks) for each in learnt]) & ~left_out
        if not unused.any():
            in_use = np.unique(np.concatenate([each.stage.task[each.weights > 0] for each in learnt]))
            sources = [k for k in in_use.tolist() if k and not left_out[:, k].all()]
            refuted = _refuted(functions, sources, learner, plain.arrays.seed)
            if not refuted:
                return found, learnt
            plain = _without_sources(plain, refuted)
            unused[:, refuted] = True
        left_out |= unused


def _refuted(
    groups: Sequence[Sequence[StageFunctions]], sources: list[int], learner: Any, seed: int
) -> list[int]:
    """Each of several sources is tried alone, since opposed ones would cancel. If none fails, all are tried as one."""

    def fail(tried: list[int]) -> bool:
        return Calibration.total(source_calibration(group, tried, learner, seed) for group in groups).refutes

    if len(sources) > 1 and (failed := [k for k in sources if fail([k])]):
        return failed
    return sources if sources and fail(sources) else []


def _without_sources(prepared: Prepared, sources: list[int]) -> Prepared:
    """The study with these sources left out, except at a stage where the target has no rows."""
    added, stages = np.isin(np.arange(prepared.arrays.n_tasks), sources), list(prepared.arrays.stages)
    for t, stage in enumerate(stages):
        if stage.weights[stage.task == 0].any():
            stages[t] = replace(stage, left_out=added if stage.left_out is None else added | stage.left_out)
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages))


def without_learnt_terms(prepared: Prepared) -> Prepared:
    stages, codings = list(prepared.arrays.stages), list(prepared.codings)
    for t, (stage, coding) in enumerate(zip(stages, codings, strict=True)):
        if coding.terms is not None:
            codings[t] = replace(coding, terms=None)
            structure = replace(
                codings[t].structure, renamed=stage.structure.keys[: len(codings[t].structure.names)]
            )
            stages[t] = replace(
                stage, design=coding.formula_design(stage.design), structure=structure, left_out=None
            )
    return replace(prepared, arrays=replace(prepared.arrays, stages=stages), codings=codings)


def _unused(learnt: Learnt, n_tasks: int) -> Bools:
    """By task, the sources that had rows to offer and no influence."""
    is_used = np.array([True, *learnt.fit.details.used] if learnt.fit.details.used else [True] * n_tasks)
    return ~is_used & (np.bincount(learnt.stage.task, learnt.offered, n_tasks) > 0)


def _learnt_backward(
    plain: Prepared,
    methods: Sequence[Method],
    learner: Any,
    weights: Sequence[Floats] | None,
    left_out: Bools,
) -> tuple[Prepared, list[list[StageFunctions]]]:
    """The study with its terms; and their functions, for each group of stages that have the same coding."""
    alike: dict[int, list[int]] = defaultdict(list)
    for t, coding in enumerate(plain.codings):
        alike[id(coding.encoder)].append(t)
    fold, steps, groups = _folds(plain), {}, []
    with progress_bar(len(methods) + len(alike), "Learning") as bar:
        for group in alike.values():
            references = _references([plain.arrays.stages[t] for t in group])
            for t in group:
                own = (fold[plain.subjects[t]], references, left_out[t])
                steps[t] = _Learning(methods[t], learner, plain, t, *own, bar)
        induce(plain.arrays, [steps[t] for t in range(len(methods))], weights=weights, exact=False)

        stages, codings = list(plain.arrays.stages), list(plain.codings)
        for group in alike.values():
            found = {t: functions for t in group if (functions := steps[t].functions)}
            groups.append(shared([*found.values()], learner, plain.arrays.seed))
            for t, functions in zip(found, groups[-1], strict=True):
                stages[t] = _extended(plain, t, functions)
                codings[t] = replace(codings[t], terms=functions.terms)
            bar.update()
    return replace(plain, arrays=replace(plain.arrays, stages=stages), codings=codings), groups


def _folds(prepared: Prepared) -> Ints:
    """By subject. Each task is dealt alike, whichever others there are."""
    task = prepared.trajectories.task
    fold = np.zeros(len(task), np.int64)
    for k, size in enumerate(np.bincount(task).tolist()):
        fold[task == k] = np.random.default_rng(prepared.arrays.seed).permutation(size) % N_FOLDS
    return fold


def _references(stages: Sequence[Stage]) -> Ints:
    """They go by how often the target took each action, so that no source changes them."""
    counts = [np.bincount(s.design.action, s.weights * (s.task == 0), s.design.n_actions) for s in stages]
    return references_of(np.vstack([stage.allowed for stage in stages]), np.sum(counts, axis=0))


def _extended(plain: Prepared, t: int, functions: StageFunctions) -> Stage:
    stage, coding, terms = plain.arrays.stages[t], plain.codings[t], functions.terms
    structure = terms.structure(stage.structure, coding.action_name, coding.labels)
    return replace(stage, design=terms.design(stage.design, functions.values), structure=structure)


@dataclass(repr=False, eq=False)
class _Learning(Method):
    """Learns a stage's functions. The user's method then fits that stage alone, which gives its pseudo-outcomes."""

    method: Method
    learner: Any
    plain: Prepared
    t: int
    fold: Ints
    references: Ints
    left_out: Bools  # by task
    bar: Any
    functions: StageFunctions | None = None

    def __post_init__(self) -> None:
        self.uses_sources = self.method.uses_sources

    def fit(self, sample: Sample) -> StageFit:
        if sample.counts[~self.left_out].any():
            sample = replace(sample, weights=sample.weights * ~self.left_out[sample.task], moments=None)
        self.functions = StageFunctions.learn(sample, self.learner, self.fold, self.references)
        self.bar.update()
        if not self.t:  # no stage comes before it
            return RowFit(q=np.zeros(sample.open_actions.shape))
        stage = _extended(self.plain, self.t, self.functions)
        alone = replace(
            stage, reward=sample.y, weights=sample.weights, successor=np.full(len(sample.y), ENDED)
        )
        (learnt,) = induce(replace(self.plain.arrays, stages=[alone]), [self.method], exact=False)
        return RowFit(q=learnt.supported_q)
