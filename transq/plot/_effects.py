"""Effects by task and subgroup, and their intervals against the bound on the sources' bias."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, nearest, show
from ..inference import Effects
from ..inference.effects.groups import EVERYONE
from ..report.headline import comparison, effect_scale
from ._canvas import BLUE, GREY, ORANGE, PLAIN, Canvas, name_rows, short, text_width
from ._stages import positions

_MOST_PANELS = 12
_MOST_SOURCES = 6  # drawn for each group, the heaviest first
_BORROWING = "with borrowing"


def effects(
    result: Effects, stage: Any = None, *, action: Any = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """A forest plot of the effects, by subgroup and task. With `bias=`, each group ends with the combined interval.

    Parameters
    ----------
    result : Effects
    stage : label or list, optional
        By default all.
    action : optional
        The one action to show. By default each has a panel.
    alpha : float
        The intervals have level `1 - alpha`.
    ax : Axes or list of Axes, optional
        One for each stage and action.

    Returns
    -------
    Axes or array of Axes
        An array if there are several panels.

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1")
    >>> [label.get_text() for label in tq.plot.effects(fit.effects(by="female")).get_yticklabels()]
    ['all', 'female = 0', 'female = 1']
    """
    panels = _panels(result, stage, action, alpha)
    by_task = result.by_task(alpha)
    lines = [_forest_lines(result, rows, by_task) for rows in panels.values()]
    width = 3.4 + text_width([name for each in lines for name, _, _ in each])
    canvas, handles = Canvas(ax, len(panels), (width, 0.8 + 0.22 * max(3, *map(len, lines)))), {}
    styles = {"Target": (BLUE, "o"), "Source": (GREY, "o"), "With borrowing": (ORANGE, "D")}
    for panel, title, own in zip(canvas.axes, panels, lines, strict=True):
        for kind, (colour, marker) in styles.items():
            if at := [i for i, (_, each, _) in enumerate(own) if each == kind]:
                drawn = pd.DataFrame([own[i][2] for i in at]).astype({"estimate": float})
                panel.hlines(at, drawn["lower"].astype(float), drawn["upper"].astype(float), color=colour)
                shown = drawn["estimate"].where(drawn["lower"].notna())
                (handles[kind],) = panel.plot(shown, at, marker, color=colour, ms=5, label=kind.lower())
        name_rows(panel, [name for name, _, _ in own])
        for text, line in zip(panel.get_yticklabels(), own, strict=True):
            text.set_fontweight("normal" if line[1] else "bold")
        panel.axvline(0, color="0.3", linewidth=0.7)
        panel.set_title(title, loc="left", fontsize="medium", **PLAIN)
    canvas.label(f"{effect_scale(result.fit).capitalize()} ({100 * (1 - alpha):g}% interval)")
    canvas.legend(handles if len(handles) > 1 else {})
    return canvas.axes[0] if len(panels) == 1 else canvas.axes


def _forest_lines(
    result: Effects, rows: pd.DataFrame, by_task: pd.DataFrame
) -> list[tuple[str, str | None, Any]]:
    """Each line's name, its kind and its numbers. A heading has neither."""
    n_tasks = len(result.fit.policy.layout.tasks)
    if n_tasks == 1:
        return [(key[2], "Target", row) for key, row in zip(rows.index, rows.to_dict("records"), strict=True)]
    lines: list[tuple[str, str | None, Any]] = []
    for key, row in zip(rows.index, rows.to_dict("records"), strict=True):
        own = by_task.iloc[row["position"] * n_tasks : (row["position"] + 1) * n_tasks]
        sources = own.iloc[1:].sort_values(["weight", "n"], ascending=False, kind="stable")[:_MOST_SOURCES]
        lines += [(key[2], None, None), (str(own.index[0][3]), "Target", own.iloc[0].to_dict())]
        lines += [
            (str(at[3]), "Source", each)
            for at, each in zip(sources.index, sources.to_dict("records"), strict=True)
        ]
        if result.bias is not None:
            lines.append((_BORROWING, "With borrowing", row))
    return lines


def sensitivity(
    result: Effects,
    stage: Any = None,
    *,
    action: Any = None,
    group: str = EVERYONE,
    bounds: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot an effect's interval against the bound on the sources' bias, from pooling to the target's own interval.

    Parameters
    ----------
    result : Effects
    stage, action, alpha, ax
        As for `effects`.
    group : str
        A subgroup, as `table()` names it.
    bounds : array, optional
        As for `Effects.sensitivity`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * severity", tq.datasets.load_trial(), action="A1", task="site", target="rural")
    >>> tq.plot.sensitivity(fit.effects()).get_xlabel()
    "Bound on the sources' bias"
    """
    panels = _panels(result, stage, action, alpha)
    if len(result.fit.policy.layout.tasks) == 1:
        raise TransQError(
            "This fit has no sources, so no bound on their bias matters. Give task= and target=."
        )
    groups = dict.fromkeys(key[2] for rows in panels.values() for key in rows.index)
    if group not in groups:
        raise TransQError(f"There is no group {show(group)}. {nearest(group, groups)}")
    places = {
        title: int(row["position"])
        for title, rows in panels.items()
        for key, row in rows.iterrows()
        if key[2] == group
    }
    curves, tipping, own = (
        result.sensitivity(bounds, alpha),
        result.tipping_point(alpha),
        result.by_task(alpha),
    )
    canvas, handles = Canvas(ax, len(places), (5, 3)), {}
    for panel, (title, j) in zip(canvas.axes, places.items(), strict=True):
        rows = curves.iloc[np.array_split(np.arange(len(curves)), len(tipping))[j]]
        bias, alone = rows.index.get_level_values("bias"), own.iloc[j * len(own) // len(tipping)]
        band = panel.fill_between(bias, rows["lower"], rows["upper"], color=ORANGE, alpha=0.2, linewidth=0)
        (handles["Estimate"],) = panel.plot(bias, rows["estimate"], color=ORANGE, label="estimate")
        handles[f"{100 * (1 - alpha):g}% interval"] = band
        for end in ("lower", "upper"):
            handles["The target's own"] = panel.axhline(alone[end], color=BLUE, linestyle="--", linewidth=1)
        if 0 < tipping.iloc[j] <= bias.max():
            (handles["Tipping point"],) = panel.plot(
                tipping.iloc[j], 0, "o", color="black", label="tipping point"
            )
        if result.bias is not None and result.bias <= bias.max():
            handles["Your bound"] = panel.axvline(result.bias, color=GREY, linestyle=":")
        panel.axhline(0, color="0.3", linewidth=0.7)
        panel.set_title(
            title if group == EVERYONE else f"{title}, {short(group)}", loc="left", fontsize="medium", **PLAIN
        )
    canvas.label("Bound on the sources' bias", effect_scale(result.fit).capitalize())
    canvas.legend(handles)
    return canvas.axes[0] if len(places) == 1 else canvas.axes


def _panels(result: Effects, stage: Any, action: Any, alpha: float) -> dict[str, pd.DataFrame]:
    """By title, the rows of `table()` for one stage and action, each with its `position` there."""
    if not isinstance(result, Effects):
        raise TransQError(f"This plot needs the result of fit.effects(), not a {type(result).__name__}.")
    fit, table = result.fit, result.table(alpha)
    stages, table = [fit.stages[t] for t in positions(fit, stage)], table.assign(position=range(len(table)))
    places: dict[str, list[int]] = {}
    for j, ((at, taken, _), against) in enumerate(zip(table.index, table["against"], strict=True)):
        if at in stages and action in (None, taken):
            name = short(comparison(fit.policy.rules[fit.stages.index(at)], taken, against))
            places.setdefault(f"Stage {short(at, 24)}: {name}" if len(fit.stages) > 1 else name, []).append(j)
    if not places:
        actions = dict.fromkeys(table.index.get_level_values("action"))
        raise TransQError(f"There is no effect to plot for that stage and action. {nearest(action, actions)}")
    if len(places) > _MOST_PANELS:
        raise TransQError(f"That would be {len(places)} panels. Choose with stage= or action=.")
    return {title: table.iloc[at] for title, at in places.items()}
