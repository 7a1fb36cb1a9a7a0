"""How well policies do: their estimated values, and an agent's regret."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import TransQError
from ..inference import Evaluation
from ._canvas import BLUE, Canvas, colours, name_rows, short, text_width


def values(evaluation: Evaluation, *, difference: bool = False, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot each policy's estimated value with its interval.

    Parameters
    ----------
    evaluation : Evaluation
        From `fit.compare()` or `fit.evaluate()`.
    difference : bool
        Plot the first policy's paired difference from each other one. Use this to compare policies: their
        own intervals can overlap when the difference is clear.
    alpha : float
        The intervals have level `1 - alpha`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1")
    >>> tq.plot.values(fit.compare(propensity=0.5)).get_xlabel()
    'Value, with 95% interval'
    """
    if not isinstance(evaluation, Evaluation):
        raise TransQError(
            f"This plot needs the result of fit.compare() or fit.evaluate(), not a {type(evaluation).__name__}."
        )
    table, name, columns = evaluation.table(alpha), "Value", ["value", "lower", "upper"]
    if difference:
        if len(table) == 1:
            raise TransQError("A difference needs several policies. Use fit.compare().")
        first = short(table.index[0], 20)
        name, table = (
            f"Difference: {first} less each" if evaluation.minimize else f"Gain of {first}",
            table.iloc[1:],
        )
        columns = ["difference", "difference_lower", "difference_upper"]
    centre, lower, upper = table[columns].to_numpy().T
    canvas = Canvas(ax, 1, (4 + text_width(list(table.index)), 0.5 + 0.25 * max(len(table), 3)))
    panel, y = canvas.axes[0], np.arange(len(table))
    reference = 0 if difference else centre[0]
    if np.isfinite(reference):
        panel.axvline(reference, color="0.3", linewidth=0.7, linestyle="-" if difference else ":")
    panel.hlines(y, lower, upper, color=BLUE, label="interval")
    panel.plot(centre, y, "o", color=BLUE, markersize=5, label="estimate")
    name_rows(panel, list(table.index))
    canvas.label(
        f"{name}, with {100 * (1 - alpha):g}% interval{' (lower is better)' if evaluation.minimize else ''}"
    )
    return panel


def regret(episodes: pd.DataFrame | Mapping[Any, pd.DataFrame], *, ax: Any = None) -> Any:
    """Plot cumulative regret by episode, with a circle where exploration ended.

    Parameters
    ----------
    episodes : DataFrame, or dict of them by name
        From `tq.run_episodes`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import transq as tq
    >>> model = tq.simulate.TwoStage(n_noise=2)
    >>> agent = tq.Agent(model.formulas, model.sample(100), action="A", actions=[-1, 1], horizon=2, explore=10)
    >>> tq.plot.regret(tq.run_episodes(agent, model.env(), 30)).get_ylabel()
    'Cumulative regret'
    """
    runs = dict(episodes) if isinstance(episodes, Mapping) and episodes else {"regret": episodes}
    totals = [_cumulative(frame) for frame in runs.values()]
    canvas, handles, mark = Canvas(ax, 1, (5.5, 2.8)), {}, {}
    panel = canvas.axes[0]
    for (name, frame), total, colour in zip(runs.items(), totals, colours(len(runs)), strict=True):
        (handles[str(name)],) = panel.plot(np.arange(len(total)), total, color=colour, label=str(name))
        exploring = np.flatnonzero(frame.get("exploring", []))
        if exploring.size and (end := exploring[-1] + 1) < len(frame):
            (mark["Exploration ends"],) = panel.plot(
                end, total[end], "o", color="black", fillstyle="none", zorder=3, label="exploration ends"
            )
    panel.locator_params(axis="x", integer=True)
    canvas.label("Episodes", "Cumulative regret")
    canvas.legend((handles if isinstance(episodes, Mapping) else {}) | mark)
    return panel


def _cumulative(frame: Any) -> Floats:
    """The regret after 0, 1, 2, ... episodes."""
    column = frame.get("regret") if isinstance(frame, pd.DataFrame) else None
    if not isinstance(column, pd.Series) or column.empty or not pd.api.types.is_numeric_dtype(column):
        raise TransQError(
            "This plot needs a frame from tq.run_episodes, with numbers in its column 'regret', or a dict of "
            "such frames."
        )
    if column.isna().any():
        raise TransQError("Regret is unknown without the true Q-values. Give run_episodes true_q=.")
    return np.append(0, np.cumsum(column.to_numpy(float)))
