"""The decision rule over one or two covariates."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import TransQError, few, nearest, require, show
from ..fit import Fit
from ..report.wording import action_names
from ..trajectories import Rows
from ._canvas import PLAIN, Canvas, colours, name_ticks, short
from ._grid import Grid, covariates, make_grid
from ._stages import check_fit, drawn, positions, title

_TIE = "Tie"


def rule(
    fit: Fit,
    x: str,
    y: str | None = None,
    *,
    stage: Any = None,
    at: Mapping[str, Any] | None = None,
    data: pd.DataFrame | None = None,
    ax: Any = None,
) -> Any:
    """Plot the recommended action over one or two covariates, with the others held at typical values.

    Over one covariate it draws each action's Q-value above a strip coloured by the best. Over two it colours
    the plane. Small marks show the target's subjects; away from them the rule is an extrapolation. Grey means
    that the best actions tie, and white that none is feasible.

    Parameters
    ----------
    fit : Fit
    x, y : str
        Columns that the stage reads, numeric or categorical, or their lags: `"lag(score)"`, `"lag(score, 2)"`.
    stage : label or list, optional
        By default every stage that reads `x` and `y`.
    at : dict, optional
        Values for other covariates. By default each has its median in the target, or its commonest value if
        it is categorical or has at most six.
    data : DataFrame, optional
        The subjects whose ranges and typical values to use, as for `predict`. By default the fit's target.
        A loaded fit needs this.
    ax : Axes or list of Axes, optional
        One for each stage.

    Returns
    -------
    Axes or array of Axes
        An array unless `stage` is one label.

    Examples
    --------
    >>> import transq as tq
    >>> fit = tq.qlearn("Y ~ A1 * (severity + age)", tq.datasets.load_trial(), action="A1")
    >>> ax = tq.plot.rule(fit, "severity", stage=1, at={"age": 60})
    >>> [line.get_label() for line in ax.lines[:2]]
    ['counselling', 'medication']
    """
    varied = [x] if y is None else [x, y]
    times = _stages_reading(check_fit(fit), stage, varied, at)
    grids = [make_grid(fit.policy.rules[t], t, _subjects(fit, t, data), varied, at or {}) for t in times]
    actions = [action_names(fit.policy.rules[t]) for t in times]
    everything = list(dict.fromkeys(label for labels in actions for label in labels))
    palette = dict(zip(everything, colours(len(everything)), strict=True))

    canvas, seen = Canvas(ax, len(times), (3.6, 2.9)), set()
    for panel, t, grid, labels in zip(canvas.axes, times, grids, actions, strict=True):
        best, shades = (
            _best(fit.policy.sign * grid.supported),
            [*(palette[label] for label in labels), "0.75"],
        )
        (_draw_lines if y is None else _draw_plane)(panel, grid, best, labels, shades)
        seen |= {[*labels, _TIE][i] for i in best.compressed()} | set(labels if y is None else ())
        for axis, found in zip((panel.xaxis, panel.yaxis), grid.ranges, strict=False):
            if found.is_discrete:
                name_ticks(axis, found.values, most=15)
        title(panel, fit, t)
        _caption(panel, dict(sorted(grid.held.items(), key=lambda item: item[0] not in (at or {}))))
    q_label = "Q-value" if fit.policy.sign > 0 else "Q-value (lower is better)"
    canvas.label(short(x), q_label if y is None else short(y))
    patch = require("matplotlib.patches", "plot").Patch
    keys = {_TIE: "0.75"} | palette
    canvas.legend({k: patch(color=keys[k], alpha=0.6 if y else 1) for k in [*everything, _TIE] if k in seen})
    return drawn(canvas, stage)


def _stages_reading(fit: Fit, stage: Any, varied: list[str], at: Any) -> list[int]:
    """Check the covariates' names, and find the stages to draw."""
    if at is not None and not (isinstance(at, Mapping) and all(map(pd.api.types.is_scalar, at.values()))):
        raise TransQError("at must be a dict from covariate to one value, such as {'age': 60}.")
    names = [*varied, *(at or {})]
    if not all(isinstance(name, str) for name in names):
        raise TransQError("Give each covariate by its name, and the stage as stage=.")
    if len(set(names)) < len(names):
        raise TransQError(f"A covariate can be only one of x, y and at, but these are {few(names)}.")
    if missing := [name for name, value in (at or {}).items() if pd.isna(value)]:
        raise TransQError(f"at gives no value for {few(missing)}.")
    rules = fit.policy.rules
    known = {t: covariates(rules[t], t) if rules[t].fit.is_fitted else {} for t in positions(fit, stage)}
    anywhere = dict.fromkeys(name for found in known.values() for name in found)
    for name in names:
        if name not in anywhere:
            hint = nearest(name, anywhere) if anywhere else "It reads none."
            where = "" if stage is None else f" at stage {few(fit.stages[t] for t in known)}"
            raise TransQError(f"The rule{where} has no covariate {show(name)}. {hint}")
    times = [t for t, found in known.items() if all(name in found for name in varied)]
    if not times or (stage is not None and len(times) < len(known)):
        lacking = few(fit.stages[t] for t in known if t not in times)
        raise TransQError(f"The rule at stage {lacking} does not read {' and '.join(map(show, varied))}.")
    return times


def _subjects(fit: Fit, t: int, data: pd.DataFrame | None) -> Rows:
    """The complete rows at a stage: those of `data`, or the target's, or everyone's if it has none."""
    policy = fit.policy
    if data is None:
        if not fit.has_rows:
            raise TransQError("A saved fit holds no subjects' rows. Give data=, for the covariates' ranges.")
        stage = fit.training.prepared.arrays.stages[t]
        target = (stage.weights > 0) & (stage.task == 0)
        return fit.training.prepared.rows(t).take(target if target.any() else stage.weights > 0)
    has_stages = policy.layout.is_long and policy.layout.stage in policy.table(data)
    rows = dict(policy.split(data, None if has_stages else fit.stages[t])).get(t)
    if rows is not None:
        rows = rows.take(policy.rules[t].encode(rows)[1].any(axis=1))
    if rows is None or not len(rows):
        raise TransQError(f"data has no complete row at stage {show(fit.stages[t])}.")
    return rows


def _best(q: Floats) -> Any:
    """The best action's position, one past the last for a tie, and masked where none is open."""
    known = np.where(np.isnan(q), -np.inf, q)
    is_top = known == known.max(axis=-1, keepdims=True)
    best = np.where(is_top.sum(axis=-1) > 1, q.shape[-1], known.argmax(axis=-1))
    return np.ma.masked_where(np.isnan(q).all(axis=-1), best)


def _regions(panel: Any, x: Floats, y: Any, best: Any, shades: list[Any], **style: Any) -> None:
    cmap = require("matplotlib.colors", "plot").ListedColormap(shades)
    panel.pcolormesh(x, y, best, cmap=cmap, vmin=-0.5, vmax=len(shades) - 0.5, rasterized=True, **style)


def _draw_lines(panel: Any, grid: Grid, best: Any, labels: list[str], shades: list[Any]) -> None:
    (x,) = grid.ranges
    for a, label in enumerate(labels):
        dodge = 0.5 * ((a + 0.5) / len(labels) - 0.5) * x.is_discrete
        panel.plot(
            x.centres + dodge, grid.q[:, a], "o" if x.is_discrete else "-", color=shades[a], label=label
        )
    panel.margins(y=0.18)
    limits, along = panel.get_ylim(), panel.get_xaxis_transform()
    _regions(panel, x.edges, [0, 0.05], best[None, :], shades, transform=along)
    if not x.is_discrete:
        rug = np.unique(x.observed)
        panel.plot(rug, np.full(len(rug), 0.075), "|", color="0.2", ms=4, alpha=0.4, transform=along)
    panel.set(xlim=x.edges[[0, -1]], ylim=limits)


def _draw_plane(panel: Any, grid: Grid, best: Any, labels: list[str], shades: list[Any]) -> None:
    x, y = grid.ranges
    _regions(panel, x.edges, y.edges, best.T, shades, alpha=0.6)
    n = len(x.observed)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, (2, n))
    points = [
        found.observed + noise * found.is_discrete for found, noise in zip(grid.ranges, jitter, strict=True)
    ]
    panel.plot(
        *points, "o", color="black", ms=np.clip(40 / n**0.5, 1, 2.5), mew=0, alpha=0.5, label="subjects"
    )


def _caption(panel: Any, held: Mapping[str, Any]) -> None:
    """Say, under the title, where the other covariates are held."""
    if not held:
        return
    parts = [f"{short(name, 20)}={_brief(value)}" for name, value in list(held.items())[:4]]
    more = f" and {len(held) - 4:,} more" if len(held) > 4 else ""
    lines = textwrap.wrap(f"at {', '.join(parts)}{more}", 48)
    panel.annotate(
        "\n".join(lines),
        (0, 1),
        (0, 3),
        "axes fraction",
        "offset points",
        va="bottom",
        size="x-small",
        **PLAIN,
    )
    panel.set_title(panel.get_title("left"), loc="left", fontsize="medium", pad=7 + 9 * len(lines), **PLAIN)


def _brief(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return short(value, 16)
    return f"{value:.0f}" if 100 <= abs(float(value)) < 1e7 else f"{value:.3g}"
