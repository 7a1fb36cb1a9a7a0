"""Sharing the replicates of a bootstrap, or the folds of a cross-fit, among joblib's workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from ..arrays import one_thread
from ..errors import TransQError, show
from ..progress import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCHES_PER_WORKER = 10  # each batch sends the data anew, and moves the progress bar


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise TransQError(f"n_jobs must be a number of workers, or -1 for every core, not {show(n_jobs)}.")


def map_in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    name: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Result]:
    """`function` of each item, in order, under a progress bar of this name."""
    workers = effective_n_jobs(n_jobs)
    size = 1 if workers == 1 else math.ceil(len(items) / (BATCHES_PER_WORKER * workers))
    batches = (
        delayed(_mapped)(function, items[start : start + size]) for start in range(0, len(items), size)
    )
    try:
        parallel = Parallel(n_jobs, max_nbytes=None, return_as="generator")
    except ValueError:  # this backend returns its results all at once
        parallel = Parallel(n_jobs, max_nbytes=None)
    results: list[Result] = []
    # Each batch limits its own threads, for a worker's sake. Limiting them here saves setting that up each time.
    with progress_bar(len(items), name, progress) as bar, one_thread():
        for batch in parallel(batches):
            results += batch
            bar.update(len(batch))
    return results


def _mapped(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with one_thread():
        return [function(item) for item in items]
