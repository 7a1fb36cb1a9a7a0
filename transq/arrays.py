"""Array type aliases, and the thread limit under which the numerical work runs."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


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
