"""What each source contributed, and how far it differs from the target."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, require
from ..fit import Fit
from ..report.sources import by_source
from ._canvas import BLUE, GREY, ORANGE, Canvas, name_rows, name_ticks, text_width
from ._stages import check_fit


def sources(fit: Fit, *, ax: Any = None) -> Any:
    """Plot how far each source's contrasts lie from the target's, and what it was worth in target subjects.

    A dot is the root mean square gap between the source's own fit and the target's without that source. Its bar
    reaches two standard errors to each side. It is filled if the source was used. The figures are means over the
    stages; `fit.source_table()` has each stage's.

    A fit of one lasso has no such account. Its plot has a cell for each source and stage, with a dot where the source
    was used. The colour is the error on the target of the source's own fit, over the held-out error of the
    target-only fit.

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
    if not check_fit(fit).policy.layout.tasks[1:] or not fit.record.uses_sources:
        raise TransQError("This fit has no sources to show. Give task= and target=, with tq.TransLasso().")
    table = by_source(fit)
    return _errors(fit, ax) if table is None else _contributions(fit, table, ax)


def _contributions(fit: Fit, table: pd.DataFrame, ax: Any) -> Any:
    names, at = list(table.index), np.arange(len(table))
    canvas = Canvas(ax, 1, (6 + text_width(names), max(1.8, 0.9 + 0.22 * len(names))))
    panel, handles = canvas.axes[0], {}
    gap, reach = table["effect_difference"].to_numpy(), 2 * table["effect_difference_se"].to_numpy()
    for name, among, colour, face in (
        ("Used", table["is_used"].to_numpy(), BLUE, BLUE),
        ("Not used", ~table["is_used"].to_numpy(), ORANGE, "white"),
    ):
        if (shown := among & np.isfinite(gap)).any():
            panel.hlines(at[shown], np.maximum(gap - reach, 0)[shown], (gap + reach)[shown], color=colour)
            (handles[name],) = panel.plot(
                gap[shown], at[shown], "o", color=colour, mfc=face, label=name.lower()
            )
    size = fit.stage_table()["effect"].mean()
    handles["Size of the target's effect"] = panel.axvline(size, color=GREY, linestyle="--", linewidth=1)
    panel.set_xlim(left=0)
    name_rows(panel, names)
    worth = [
        f"worth {row.worth:,.0f} of {row.n:,.0f}" if row.is_used else str(row.used).removeprefix("no: ")
        for row in table.itertuples()
    ]
    for row, text in enumerate(worth):
        panel.text(1.02, row, text, transform=panel.get_yaxis_transform(), va="center", fontsize="small")
    canvas.label("Difference from the target's contrasts")
    canvas.legend(handles)
    return panel


def _errors(fit: Fit, ax: Any) -> Any:
    names, stages, table = fit.policy.layout.tasks[1:], fit.stages, fit.source_table()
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
