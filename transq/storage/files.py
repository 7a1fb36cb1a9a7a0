"""Saving and loading: what goes into a file, and what comes out."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..errors import TransQError, show
from ..results import Fit
from . import envelope
from .fits import read_fit, write_fit
from .functions import Functions

if TYPE_CHECKING:
    from ..online import Agent

# What reading content of the wrong shape raises.
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, without any subject's rows."""
    _save("fit", fit, path, write_fit)


def save_agent(agent: Agent, path: str | os.PathLike[str]) -> None:
    """Write an agent, with its source's rows and its episodes."""
    from .agents import write_agent

    _save("agent", agent, path, write_agent)


def _save(kind: str, thing: Any, path: Any, write: Callable[[Any, Functions], dict[str, Any]]) -> None:
    functions = Functions()
    try:
        content = write(thing, functions)
    except TransQError as error:
        raise TransQError(f"This {kind} cannot be saved. {error}") from None
    envelope.write(path, kind, {"functions": sorted(functions.known), **content})


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]] | None = None,
) -> Any:
    """Read a fit written by `Fit.save`, or an agent written by `Agent.save`.

    The file's formulas may use only columns, arithmetic, known functions and the functions given here.

    Parameters
    ----------
    path : str or path
    functions : dict or list, optional
        Your own functions that the formulas, `feasible=` or `exploration=` use, by the names they had. A file
        holds their names and not their code.

    Returns
    -------
    Fit or Agent
        A fit predicts and summarises as the original did. It has no rows, so it cannot be bootstrapped.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import transq as tq
    >>> def decades(age):
    ...     return age / 10
    >>> trial = tq.datasets.load_trial()
    >>> fit = tq.qlearn("Y ~ A1 * decades(age)", trial, action="A1")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fit.json")
    ...     fit.save(path)
    ...     again = tq.load(path, functions=[decades])
    >>> again.predict(trial).equals(fit.predict(trial))
    True
    """
    given = Functions.given(functions)
    kind, content = envelope.read(path)
    name = show(os.fspath(path))
    try:
        given.require(content["functions"])
        if kind == "fit":
            return read_fit(content, given)
        from .agents import read_agent

        return read_agent(content, given)
    except TransQError as error:
        raise TransQError(f"{name} cannot be loaded. {error}") from None
    except _MALFORMED as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise TransQError(f"{name} is damaged: {fault}. Restore it from a copy, or save it again.") from error
