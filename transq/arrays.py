"""Array type aliases and helpers, and the thread limit under which the numerical work runs."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

LARGEST = 1e100  # of a covariate or a reward, so that sums of squares stay finite


def thinned(rows: Any, enough: int) -> Any:
    """Evenly spaced rows: all of them, or between `enough` and twice as many."""
    return rows[:: max(len(rows) // enough, 1)]


def looked_up(table: Any, codes: Any, missing: Any = -1) -> Any:
    """`table[codes]`, with `missing` where a code is -1, which is how pandas marks a missing value."""
    return np.array([*table, missing])[codes]


def any_of(masks: Iterable[Bools], n: int) -> Bools:
    """The rows, of `n`, that some mask holds."""
    return functools.reduce(np.logical_or, masks, np.zeros(n, bool))


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy carries its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread.

    The matrices are too small to gain from more, parallel workers would oversubscribe the cores, and
    results stay identical to the last digit whatever `n_jobs` is.
    """
    return _controller().limit(limits=1, user_api="blas")
