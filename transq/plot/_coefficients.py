"""Coefficients by stage: with their intervals, or split into the pooled fit and its correction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, check_integer, nearest, show
from ..fit import Fit
from ..inference import Bootstrap
from ..results import Results
from ._canvas import BLUE, GREY, ORANGE, Canvas, name_rows, note, text_width
from ._stages import as_list, check_fit, drawn, positions, title


def coefficients(
    result: Fit | Bootstrap,
    stage: Any = None,
    *,
    terms: str | Sequence[str] | None = None,
    max_terms: int = 12,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot each stage's coefficients, with intervals if `result` is a bootstrap.

    Parameters
    ----------
    result : Fit or Bootstrap
        A bootstrap's intervals are centred on its debiased estimates, which are drawn too. A coefficient that has
        no interval gets a dotted line across the panel.
    stage : label or list, optional
        By default all.
    terms : str or list of str, optional
        The terms to show. By default all but the intercept.
    max_terms : int
        Without `terms`, a stage with more than this shows those that move its Q-values most.
    alpha : float
        The intervals have level `1 - alpha`.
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
    >>> ax = tq.plot.coefficients(fit.bootstrap(n_boot=50), stage=1)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['A1[T.medication]', 'severity', 'A1[T.medication]:severity']
    """
    if isinstance(result, Bootstrap):
        fit, table = result.fit, result.coef_table(alpha)
    else:
        fit = check_fit(result)
        table = fit.coef_table()[["estimate"]]
    canvas, panels = _panels(fit, table, stage, terms, max_terms, ax)
    handles = {}
    for panel, rows in panels:
        y = np.arange(len(rows))
        if "debiased" in rows:
            panel.hlines(y, rows["lower"], rows["upper"], color=GREY, label="interval")
            for row in np.flatnonzero(rows["lower"].isna() & rows["estimate"].notna()):
                handles["No interval: any value may be true"] = panel.axhline(
                    row, color=GREY, linestyle=":", label="no interval"
                )
            (handles[f"Debiased, with {100 * (1 - alpha):g}% interval"],) = panel.plot(
                rows["debiased"], y, "o", color=GREY, markerfacecolor="white", markersize=7, label="debiased"
            )
        (handles["Estimate"],) = panel.plot(rows["estimate"], y, "o", color=BLUE, ms=4.5, label="estimate")
    if not isinstance(result, Bootstrap):
        canvas.label("Coefficient (for its uncertainty, plot fit.bootstrap())")
    canvas.legend(handles if len(handles) > 1 else {})
    return drawn(canvas, stage)


def correction(
    fit: Fit,
    stage: Any = None,
    *,
    terms: str | Sequence[str] | None = None,
    max_terms: int = 12,
    ax: Any = None,
) -> Any:
    """Plot each coefficient's pooled part against the target's correction, with their sum.

    Whatever was fitted on the target alone counts as correction.

    Parameters
    ----------
    fit : Fit
    stage, terms, max_terms, ax
        As for `coefficients`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import transq as tq
    >>> trial = tq.datasets.load_trial()
    >>> fit = tq.qlearn("Y ~ A1 * severity", trial, action="A1", task="site", target="rural")
    >>> tq.plot.correction(fit).shape
    (1,)
    """
    canvas, panels = _panels(fit, check_fit(fit).coef_table(), stage, terms, max_terms, ax)
    handles = {}
    for panel, rows in panels:
        y = np.arange(len(rows))
        for part, offset, colour in (("pooled", -0.18, BLUE), ("correction", 0.18, ORANGE)):
            handles[part.title()] = panel.barh(y + offset, rows[part], 0.36, color=colour, label=part)
        (handles["Estimate"],) = panel.plot(rows["estimate"], y, "D", color="black", ms=4, label="estimate")
    canvas.legend(handles)
    return drawn(canvas, stage)


def _panels(
    fit: Results, table: pd.DataFrame, stage: Any, terms: Any, max_terms: int, ax: Any
) -> tuple[Canvas, list[tuple[Any, pd.DataFrame]]]:
    """Labelled panels, each with the rows of `table` to draw on it."""
    check_integer("max_terms", max_terms, 1)
    times = positions(fit, stage)
    whole = [table.iloc[fit.policy.columns[t]].droplevel("stage") for t in times]
    if terms is None:
        shown = [
            _largest(rows, fit.record.stages[t].spread, max_terms)
            for t, rows in zip(times, whole, strict=True)
        ]
    else:
        wanted, known = as_list(terms), dict.fromkeys(term for rows in whole for term in rows.index)
        for term in wanted:
            if not isinstance(term, str) or term not in known:
                raise TransQError(f"There is no term {show(term)}. {nearest(term, known)}")
        shown = [rows.loc[[term for term in wanted if term in rows.index]] for rows in whole]
    width = 2.4 + text_width([term for rows in shown for term in rows.index])
    canvas = Canvas(ax, len(times), (width, 0.7 + 0.23 * max(3, *map(len, shown))))
    panels = []
    for panel, t, rows, everything in zip(canvas.axes, times, shown, whole, strict=True):
        is_cut = terms is None and len(rows) < np.sum(everything.index != "Intercept")
        title(panel, fit, t, f": {len(rows)} of {len(everything):,} terms" if is_cut else "")
        if rows.empty:
            note(panel, "All are zero" if is_cut else "No terms to show")
            continue
        aliased = rows["estimate"].isna()
        name_rows(panel, [f"{term} (aliased)" if gone else term for term, gone in aliased.items()])
        panel.axvline(0, color="0.3", linewidth=0.7)
        panel.grid(axis="y", color="0.93")
        panel.set_axisbelow(True)
        panel.use_sticky_edges = False
        panel.locator_params(axis="x", nbins=5)
        panels.append((panel, rows))
    canvas.label("Coefficient")
    return canvas, panels


def _largest(rows: pd.DataFrame, spread: list[float], most: int) -> pd.DataFrame:
    """The terms but the intercept or, if too many, the largest per standard deviation of their columns."""
    wanted = np.asarray(rows.index != "Intercept")
    if wanted.sum() <= most:
        return rows[wanted]
    size = rows.filter(["estimate", "pooled", "correction"]).abs().max(axis=1)
    if "debiased" in rows:  # a term that was shrunk to zero may still be clearly present
        size = size.mask((size == 0) & (rows["p_value"] < 0.05 / len(rows)), rows["debiased"].abs())
    effect = np.nan_to_num(size.to_numpy() * (spread or 1.0)) * wanted
    top = np.argsort(-effect, kind="stable")[:most]
    return rows.iloc[np.sort(top[effect[top] > 0])]
