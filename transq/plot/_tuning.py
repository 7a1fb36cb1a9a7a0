"""Held-out error along each step's path of penalties."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import TransQError, check_choice, require
from ..fit import Fit
from ._canvas import BLUE, GREEN, ORANGE, Canvas, note
from ._stages import check_fit, drawn, positions, title

_STEPS = {"pooled": ("Pooled", BLUE), "correction": ("Correction", ORANGE), "target": ("Target only", GREEN)}


def tuning(fit: Fit, stage: Any = None, *, step: str | None = None, ax: Any = None) -> Any:
    """Plot held-out error against the penalty, with one standard error, and mark the penalties in use.

    The pooled step is scored on all pooled rows and the others on the target's, so compare the heights of
    the correction and target-only curves alone. Tuning penalises each term, so the chosen penalty is often
    above the one with the least error. A step that the final fit does not use has no mark.

    Parameters
    ----------
    fit : Fit
    stage : label or list, optional
        By default all.
    step : {"pooled", "correction", "target"}, optional
        By default every step that was cross-validated.
    ax : Axes or list of Axes, optional
        One for each stage.

    Returns
    -------
    Axes or array of Axes
        An array unless `stage` is one label.

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity + age", tq.datasets.load_trial(), action="A1")
    >>> tq.plot.tuning(fit, stage=1).get_xscale()
    'log'
    """
    times = positions(check_fit(fit), stage)
    steps = list(_STEPS) if step is None else [check_choice("step", step, _STEPS)]
    details = [fit.policy.rules[t].fit.details for t in times]
    if not any(name in found.curves for found in details for name in steps):
        raise TransQError(
            f"There is no tuning curve{f' for the {step} step' if step else ''}. Only Lasso() and TransLasso() "
            "cross-validate their penalties, and only where there are enough subjects."
        )
    canvas, handles, mark = Canvas(ax, len(times), (3.3, 2.5)), {}, {}
    for panel, t, found in zip(canvas.axes, times, details, strict=True):
        title(panel, fit, t)
        present = [name for name in steps if name in found.curves]
        if not present:
            note(panel, "Not cross-validated")
            continue
        for name in present:
            (label, colour), curve = _STEPS[name], found.curves[name]
            penalty, error, se = (np.array(curve[key], float) for key in ("penalty", "error", "se"))
            marker = "." if len(penalty) == 1 else ""
            (handles[label],) = panel.plot(penalty, error, color=colour, marker=marker, label=name)
            panel.fill_between(penalty, error - se, error + se, color=colour, alpha=0.12, linewidth=0)
            if name in found.penalties:
                at = np.argmin(np.abs(penalty - found.penalties[name]))
                (mark["Chosen"],) = panel.plot(
                    penalty[at],
                    error[at],
                    "o",
                    color="black",
                    fillstyle="none",
                    zorder=3,
                    label=f"{name} chosen",
                )
        if all(min(found.curves[name]["penalty"]) > 0 for name in present):
            _log_scale(panel)
    canvas.label("Penalty", "Held-out log loss" if fit.policy.is_binomial else "Held-out mean squared error")
    canvas.legend(handles | mark)
    return drawn(canvas, stage)


def _log_scale(panel: Any) -> None:
    """A logarithmic x-axis with a few plainly written ticks, however many decades it spans."""
    ticker = require("matplotlib.ticker", "plot")
    panel.set_xscale("log")
    decades = np.ptp(np.log10(panel.get_xlim()))
    panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if decades > 2 else (1, 3), numticks=7))
    panel.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    panel.xaxis.set_minor_formatter(ticker.NullFormatter())
