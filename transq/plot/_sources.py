"""How well each source predicts the target, by stage."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import TransQError, require
from ..fit import Fit
from ._canvas import Canvas, name_rows, name_ticks, text_width
from ._stages import check_fit


def sources(fit: Fit, *, ax: Any = None) -> Any:
    """Plot each source's usefulness by stage, with a dot where the fit used it.

    The colour is the error on the target of the source's own fit, over the held-out error of the target-only
    fit. Blue sources predict the target better than it predicts itself, red ones worse, and grey ones were not
    assessed. `fit.source_table()` has the numbers.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> fit = tq.qlearn("Y ~ A1 * severity", trial, action="A1", task="site", target="rural")
    >>> [label.get_text() for label in tq.plot.sources(fit).get_yticklabels()]
    ['city', 'specialist', 'university']
    """
    names, stages = check_fit(fit).policy.layout.tasks[1:], fit.stages
    if not names or not fit.record.uses_sources:
        raise TransQError("This fit has no sources to show. Give task= and target=, with tq.TransLasso().")
    table = fit.source_table()
    used, error, alone = (
        table[name].to_numpy(float).reshape(len(stages), -1).T
        for name in ("used", "error", "error_target_only")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = error / alone
    width = 1.8 + text_width(names) + 0.3 * max(len(stages), 8)
    canvas = Canvas(ax, 1, (width, max(2.2, 1 + 0.15 * len(names))))
    panel, plt = canvas.axes[0], require("matplotlib.pyplot", "plot")
    mesh = panel.pcolormesh(
        np.arange(len(stages) + 1) - 0.5,
        np.arange(len(names) + 1) - 0.5,
        np.ma.masked_invalid(np.clip(ratio, 1e-9, 1e9)),
        cmap=plt.get_cmap("RdBu_r").with_extremes(bad="0.8"),
        norm=require("matplotlib.colors", "plot").LogNorm(0.5, 2),
        edgecolors="white",
        linewidth=0.5,
    )
    source, time = np.nonzero(used)
    (dots,) = panel.plot(time, source, "o", color="black", markeredgecolor="white", ms=5.5, label="used")
    bar = panel.figure.colorbar(mesh, ax=panel, extend="both", shrink=min(1, 20 / len(names)), aspect=16)
    bar.set_ticks([0.5, 2 / 3, 1, 1.5, 2], labels=["1/2", "2/3", "1", "3/2", "2"], fontsize="small")
    bar.minorticks_off()
    bar.set_label("Error relative to target only", fontsize="small")
    name_rows(panel, names)
    name_ticks(panel.xaxis, stages)
    canvas.label("Stage")
    canvas.legend({"Used in the fit": dots})
    return panel
