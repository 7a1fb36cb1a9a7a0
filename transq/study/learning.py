"""`learner=`: the backward pass that learns each stage's flexible terms, and the study that has them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..induction import ENDED, Learnt, Stage, induce
from ..learner import StageFunctions, shared
from ..methods import Method, Sample, StageFit
from ..methods.base import RowFit
from ..progress import progress_bar
from .prepared import Prepared

N_FOLDS = 5
# Below this share of the pooled coefficient, the target is nearer to having none of a learnt effect than all of it.
BORNE_OUT = 0.5


def with_learnt_terms(
    prepared: Prepared,
    methods: Sequence[Method],
    learner: Any,
    weights: Sequence[Floats] | None = None,
    *,
    exact: bool = False,
) -> tuple[Prepared, list[Learnt]]:
    """The study with these terms in place of any that it had, and the methods' fit to it.

    A source that the fit leaves out must not act through the terms, so they are then learnt again without it. If the
    target does not bear out the effects that the sources taught, those are unrelated to it, and are all left out.
    """
    plain, n_tasks = without_learnt_terms(prepared), prepared.arrays.n_tasks
    left_out = np.zeros((len(methods), n_tasks), bool)
    while True:
        found = _learnt_backward(plain, methods, learner, weights, left_out)
        learnt = induce(found.arrays, methods, weights=weights, exact=exact)
        unused = np.array([_unused(each, n_tasks) for each in learnt])
        if (unused & ~left_out).any():
            left_out |= unused
        elif _is_refuted(learnt) and not left_out[:, 1:].all():
            plain, left_out[:, 1:] = _without_sources(plain), True
        else:
            return found, learnt


def _without_sources(prepared: Prepared) -> Prepared:
    """But for a stage that the target has not reached, which has nothing else."""
    sources = np.arange(prepared.arrays.n_tasks) > 0
    stages = [
        replace(stage, left_out=sources) if stage.weights[stage.task == 0].any() else stage
        for stage in prepared.arrays.stages
    ]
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


def _is_refuted(learnt: Sequence[Learnt]) -> bool:
    """Whether the target's coefficients on the learnt effects fall well short of the pooled ones, over all stages."""
    pooled = target = 0.0
    for each in learnt:
        columns = [block.start for block in each.stage.structure.blocks if block.is_learnt]
        if each.fit.pooled is not None and each.fit.coef is not None:
            own = np.nan_to_num(each.fit.pooled[columns])
            pooled += float(own @ own)
            target += float(own @ np.nan_to_num(each.fit.coef[columns]))
    return target < BORNE_OUT * pooled


def _learnt_backward(
    plain: Prepared,
    methods: Sequence[Method],
    learner: Any,
    weights: Sequence[Floats] | None,
    left_out: Bools,
) -> Prepared:
    alike: dict[int, list[int]] = defaultdict(list)  # the stages that have one coding
    for t, coding in enumerate(plain.codings):
        alike[id(coding.encoder)].append(t)
    fold, steps = _folds(plain), {}
    with progress_bar(len(methods) + len(alike), "Learning") as bar:
        for group in alike.values():
            reference = _reference([plain.arrays.stages[t] for t in group])
            for t in group:
                own = (fold[plain.subjects[t]], reference, left_out[t])
                steps[t] = _Learning(methods[t], learner, plain, t, *own, bar)
        induce(plain.arrays, [steps[t] for t in range(len(methods))], weights=weights, exact=False)

        stages, codings = list(plain.arrays.stages), list(plain.codings)
        for group in alike.values():
            found = {t: functions for t in group if (functions := steps[t].functions)}
            for t, functions in zip(
                found, shared([*found.values()], learner, plain.arrays.seed), strict=True
            ):
                stages[t], codings[t] = (
                    _extended(plain, t, functions),
                    replace(codings[t], terms=functions.terms),
                )
            bar.update()
    return replace(plain, arrays=replace(plain.arrays, stages=stages), codings=codings)


def _folds(prepared: Prepared) -> Ints:
    """By subject. Each task is dealt alike, whichever others there are."""
    task = prepared.trajectories.task
    fold = np.zeros(len(task), np.int64)
    for k, size in enumerate(np.bincount(task).tolist()):
        fold[task == k] = np.random.default_rng(prepared.arrays.seed).permutation(size) % N_FOLDS
    return fold


def _reference(stages: Sequence[Stage]) -> int:
    """The action that the others are compared with: the first of two, and otherwise the target's commonest."""
    n_actions = stages[0].design.n_actions
    counts = sum(np.bincount(s.design.action, s.weights * (s.task == 0), n_actions) for s in stages)
    return 0 if n_actions == 2 else int(np.argmax(counts))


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
    reference: int
    left_out: Bools  # by task
    bar: Any
    functions: StageFunctions | None = None

    def __post_init__(self) -> None:
        self.uses_sources = self.method.uses_sources

    def fit(self, sample: Sample) -> StageFit:
        if sample.counts[~self.left_out].any():
            sample = replace(sample, weights=sample.weights * ~self.left_out[sample.task], moments=None)
        self.functions = StageFunctions.learn(sample, self.learner, self.fold, self.reference)
        self.bar.update()
        if not self.t:  # no stage comes before it
            return RowFit(q=np.zeros(sample.open_actions.shape))
        stage = _extended(self.plain, self.t, self.functions)
        alone = replace(
            stage, reward=sample.y, weights=sample.weights, successor=np.full(len(sample.y), ENDED)
        )
        (learnt,) = induce(replace(self.plain.arrays, stages=[alone]), [self.method], exact=False)
        return RowFit(q=learnt.supported_q)
