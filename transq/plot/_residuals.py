"""Residuals against fitted values."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..fit import Fit
from ._canvas import BLUE, Canvas, note
from ._stages import check_fit, drawn, positions, title


def residuals(fit: Fit, stage: Any = None, *, ax: Any = None) -> Any:
    """Plot residuals against fitted Q-values, with the target's rows over those of the sources in use.

    A bend in the target's cloud suggests a missing term. A source's rows are scored by the target's function,
    so their cloud need not be centred on zero. A loaded fit has no rows to plot.

    Parameters
    ----------
    fit : Fit
    stage : label or list, optional
        By default all.
    ax : Axes or list of Axes, optional
        One for each stage.

    Returns
    -------
    Axes or array of Axes
        An array unless `stage` is one label.

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1")
    >>> tq.plot.residuals(fit, stage=1).get_ylabel()
    'Residual'
    """
    times, training = positions(check_fit(fit), stage), fit.training
    canvas, handles = Canvas(ax, len(times), (3.3, 2.5)), {}
    for panel, t in zip(canvas.axes, times, strict=True):
        title(panel, fit, t)
        rows, fitted = training.prepared.arrays.stages[t], training.fitted(t)
        residual = training.learnt[t].y - fitted
        known = np.isfinite(residual) & (rows.weights > 0)
        borrowed = np.isin(rows.task - 1, np.flatnonzero(fit.policy.rules[t].fit.details.used))
        if not known.any():
            note(panel, "No fitted rows")
            continue
        for name, colour, among in (("Sources", "0.75", borrowed), ("Target", BLUE, rows.task == 0)):
            shown = known & among
            if n := int(shown.sum()):
                style = {
                    "markersize": np.clip(60 / n**0.5, 1.5, 4),
                    "markeredgewidth": 0,
                    "rasterized": n > 2000,
                }
                (handles[name],) = panel.plot(
                    fitted[shown], residual[shown], "o", color=colour, alpha=0.7, label=name.lower(), **style
                )
        panel.axhline(0, color="0.3", linewidth=0.7)
    canvas.label("Fitted Q-value", "Residual")
    canvas.legend(handles if len(handles) > 1 else {})
    return drawn(canvas, stage)
