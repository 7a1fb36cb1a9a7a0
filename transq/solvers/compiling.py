"""Compiling with numba, with a cache on disk that may fail without harm."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache


@functools.cache
def _announce() -> None:
    """Say why the first fit is slow. Nothing is wrong, so it is no warning."""
    with contextlib.suppress(OSError, ValueError):  # the stream is closed
        print(
            "transq is compiling its solver. That takes about ten seconds, once after installing.",
            file=sys.stderr,
        )


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or cannot be written, only costs the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # nothing calls it from C, and the wrapper takes time to compile
    # A helper that is not inlined rounds differently when it is fresh and when it comes from the cache, as in a worker.
    options["forceinline"] = True
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # there is no writable place for a cache
        dispatcher._cache = _ForgivingCache(function)  # what cache=True does, with numba's own class
    return dispatcher
