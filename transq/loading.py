"""`load`: from a saved file to a fit, a tree or an agent."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .fit import Fit
from .online.agent import resume
from .online.checkpoint import read_agent
from .storage import Functions, read_fit, reading
from .storage.trees import read_trees
from .trees import Tree


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]] | None = None,
) -> Any:
    """Read what `Fit.save`, `Tree.save` or `Agent.save` wrote.

    The file's formulas may use only columns, arithmetic, known functions and the functions given here.

    Parameters
    ----------
    path : str or path
    functions : dict or list, optional
        Your own functions that the formulas, `feasible=` or `exploration=` use, by the names they had. A file
        holds their names and not their code.

    Returns
    -------
    Fit, Tree or Agent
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
    with reading(path, given) as (kind, version, content):
        if kind == "fit":
            return Fit(*read_fit(content, given), training=None)
        if kind == "tree":
            return Tree(read_trees(content, given))
        plan, progress = read_agent(content, given, version)
        return resume(plan, progress)
