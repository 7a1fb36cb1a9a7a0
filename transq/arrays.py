"""Array type aliases and helpers, and the thread limit under which the numerical work runs."""

from __future__ import annotations

import functools
import gc
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

LARGEST = 1e100  # of a covariate or a reward, so that sums of squares stay finite
FEWEST_TO_TELL = 8  # rows or subjects; with fewer, a pattern that holds for all of them may be chance


def thinned(rows: Any, enough: int) -> Any:
    """Evenly spaced rows: all of them, or between `enough` and twice as many."""
    return rows[:: max(len(rows) // enough, 1)]


def is_constant(values: Floats) -> bool:
    """Whether they differ by rounding error at most."""
    low, high = float(values.min()), float(values.max())
    return high - low <= 1e-12 * max(high, -low)


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size, `sum(w)^2 / sum(w^2)`: how many equally weighted rows would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def looked_up(table: Any, codes: Any, missing: Any = -1) -> Any:
    """`table[codes]`, with `missing` where a code is -1, which is how pandas marks a missing value."""
    return np.array([*table, missing])[codes]


def any_of(masks: Iterable[Bools], n: int) -> Bools:
    """The rows, of `n`, that some mask holds."""
    return functools.reduce(np.logical_or, masks, np.zeros(n, bool))


@contextmanager
def without_collecting() -> Iterator[None]:
    """Put off the search for unreachable cycles.

    A formula of a thousand terms makes enough small objects to set off a search of the whole process, which takes as
    long as the fit and finds nothing.
    """
    if not gc.isenabled():  # whoever turned it off, perhaps in another thread, turns it on again
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy carries its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


class _Section:
    """What the first call to enter changed, for the last to leave to put back. Calls may overlap in threads."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads: Counter[int] = Counter()  # how deep each is inside
        self.limiter: Any = None
        self.filters: Any = None
        self.was_shared = False

    def enter(self) -> None:
        with self.lock:
            if not self.threads:
                self.limiter = _controller().limit(limits=1, user_api="blas")
                self.filters, self.was_shared = (warnings.filters, list(warnings.filters)), False
            self.threads[threading.get_ident()] += 1
            self.was_shared |= len(self.threads) > 1

    def leave(self) -> None:
        with self.lock:
            self.threads -= Counter([threading.get_ident()])
            if not self.threads:
                self.limiter.restore_original_limits()
                if self.was_shared:
                    original, entries = self.filters
                    original[:] = entries
                    warnings.filters = original


_SECTION = _Section()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The matrices are too small to gain from more, parallel workers would oversubscribe the cores, and
    results stay identical to the last digit whatever `n_jobs` is.

    The limit is the whole process's, so it is lifted only when the last call ends. So are the warning filters,
    which pandas and scikit-learn change for a moment in a way that threads can make last. They too are put back.
    """
    _SECTION.enter()
    try:
        yield
    finally:
        _SECTION.leave()
