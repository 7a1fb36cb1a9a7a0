"""Cross-fitting: each scored decision's action and Q-values under a policy, from the fit that did not see it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ..parallel import map_in_parallel
from .candidates import Candidate, GivenPolicy, Weights
from .policies import AS_OBSERVED
from .scoring import Scored
from .splits import Split


class CrossFitted(NamedTuple):
    """One policy under one split. Each list of arrays is by stage, with a row for each scored decision."""

    chosen: list[Ints]
    q: list[Floats]
    by_fold: list[list[Ints]]  # what each fold's policy would choose for everyone
    held: list[Bools]  # each fold's subjects


class _Fold(NamedTuple):
    """One refit to be made."""

    candidate: Candidate
    is_held: list[Bools]  # by stage, among the scored decisions
    weights: Weights


def cross_fit(
    scored: Scored,
    candidates: Mapping[str, Candidate],
    splits: Mapping[str, Sequence[Split]],
    n_jobs: int | None,
    progress: bool | None,
) -> dict[str, list[CrossFitted]]:
    """Each policy under each of its splits. Policies that have the same Q-functions share their refits."""
    rows = [made.rows for made in scored.made]
    subjects = [scored.prepared.subjects[t][at] for t, at in enumerate(rows)]
    folds: dict[Hashable, _Fold] = {}
    for name, candidate in candidates.items():
        for s, split in enumerate(splits[name]):
            for f, (held, weights) in enumerate(split):
                folds.setdefault(
                    (candidate.key, s, f), _Fold(candidate, [held[at] for at in subjects], weights)
                )
    for candidate in dict.fromkeys(fold.candidate for fold in folds.values() if fold.weights is not None):
        candidate.tune_once()
    refits = map_in_parallel(partial(_refit, rows), list(folds.values()), "Cross-fitting", n_jobs, progress)
    results = dict(zip(folds, refits, strict=True))

    def assembled(candidate: Candidate, s: int, split: Split) -> CrossFitted:
        widths = [stage.design.n_actions for stage in scored.prepared.arrays.stages]
        chosen = [np.full(len(at), AS_OBSERVED) for at in rows]
        q: list[Floats] = [np.zeros((len(at), width)) for at, width in zip(rows, widths, strict=True)]
        by_fold = []
        for f in range(len(split)):
            actions, values = results[candidate.key, s, f]
            if isinstance(candidate, GivenPolicy):  # the refit may have been another policy's
                actions = [choices[at] for choices, at in zip(candidate.chosen, rows, strict=True)]
            for t, is_held in enumerate(folds[candidate.key, s, f].is_held):
                chosen[t][is_held], q[t][is_held] = actions[t][is_held], values[t]
            by_fold.append(actions)
        return CrossFitted(chosen, q, by_fold, [held for held, _ in split])

    return {
        name: [assembled(candidate, s, split) for s, split in enumerate(splits[name])]
        for name, candidate in candidates.items()
    }


def _refit(rows: Sequence[Ints], fold: _Fold) -> tuple[list[Ints], list[Floats]]:
    """By stage, the actions for these rows, and the Q-values for those of them that are held out."""
    actions, q = fold.candidate.apply(fold.weights)
    stages = range(len(rows))
    return [actions[t][rows[t]] for t in stages], [q[t][rows[t][fold.is_held[t]]] for t in stages]
