"""Random splits of the target into folds, and how many of them to average over."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from ...arrays import Bools, Floats
from ...errors import TransQError
from ...methods.paper import PaperTransLasso
from ...results.training import Training
from ...study import Prepared
from ..resampling import Units

# Each fold's subjects, and the row weights that leave them out. Held-out subjects are one fold, with no weights.
Split: TypeAlias = list[tuple[Bools, list[Floats] | None]]

MOST_REPEATS = 5  # they leave under half of the seed's effect, which is then small beside the standard error
REPEATED_SUBJECTS = 2000  # over all repeats; the policies of a larger target's folds differ little
REPEATED_STAGES = 20  # over all repeats, since each stage of each fold is fitted anew
# Rows times columns over all repeats, which bounds the time that large sources take.
REPEATED_CELLS = 5_000_000


def default_repeats(training: Training, units: Units, estimator: str) -> int:
    """As many as are cheap. Least squares and the paper's method are references, whose numbers must not change."""
    is_reference = all(m.is_least_squares or isinstance(m, PaperTransLasso) for m in training.methods)
    if (is_reference and estimator != "fqe") or training.learner is not None:
        return 1
    stages = training.prepared.arrays.stages
    cells = sum(stage.design.n_rows * stage.design.n_columns for stage in stages)
    limits = (REPEATED_SUBJECTS // units.n_target, REPEATED_STAGES // len(stages), REPEATED_CELLS // cells)
    return max(min(MOST_REPEATS, *limits), 1)


def random_splits(prepared: Prepared, units: Units, n_folds: int, n_repeats: int, seed: int) -> list[Split]:
    """Deal the target's subjects, or their clusters, into folds. More repeats begin with the same splits."""
    if units.n_target < 4:
        raise TransQError(
            f"Cross-fitting needs at least 4 target subjects or clusters; there are {units.n_target}."
        )
    if n_folds >= units.n_target:  # there is only one way to leave one out
        n_repeats = 1
    rng, splits = np.random.default_rng(seed), []
    for _ in range(n_repeats):
        fold = np.full(len(units.stratum), -1)
        fold[: units.n_target] = rng.permutation(units.n_target) % n_folds
        split: Split = []
        for number in range(fold.max() + 1):
            held = fold[units.of_subject] == number
            split.append((held, [np.where(held[subjects], 0.0, 1.0) for subjects in prepared.subjects]))
        splits.append(split)
    return splits
