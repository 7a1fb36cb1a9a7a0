"""Saving and opening a file, with errors that name it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import TransQError, show
from ..results import Results
from . import envelope
from .fits import write_fit
from .functions import Functions

# What reading content of the wrong shape raises.
_MALFORMED = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    SyntaxError,
    MemoryError,
)


def save_fit(fit: Results, path: str | os.PathLike[str]) -> None:
    """Write a fit, without any subject's rows."""
    save(path, "fit", lambda functions: write_fit(fit, functions))


def save(path: Any, kind: str, write: Callable[[Functions], dict[str, Any]]) -> None:
    """Write the content that `write` gives, with the names of the caller's functions that it meets."""
    functions = Functions()
    try:
        content = write(functions)
    except TransQError as error:
        raise TransQError(f"This {kind} cannot be saved. {error}") from None
    envelope.write(path, kind, {"functions": sorted(functions.known), **content})


@contextmanager
def reading(path: Any, functions: Functions) -> Iterator[tuple[str, int, Any]]:
    """The file's kind, version and content. Whatever goes wrong in decoding them becomes an error about the file."""
    kind, version, content = envelope.read(path)
    name = show(os.fspath(path))
    try:
        functions.require(content["functions"])
        yield kind, version, content
    except TransQError as error:
        raise TransQError(f"{name} cannot be loaded. {error}") from None
    except _MALFORMED as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise TransQError(f"{name} is damaged: {fault}. Restore it from a copy, or save it again.") from error
