"""Choosing a fit's stages, and giving each a panel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..errors import TransQError
from ..fit import Fit
from ..results import Results
from ..results.tree import Simplified
from ._canvas import PLAIN, Canvas, short


def check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TransQError(f"This plot needs a fit from tq.qlearn, not a {type(fit).__name__}.")
    return fit


def _is_one(stage: Any) -> bool:
    return stage is not None and not pd.api.types.is_list_like(stage)


def positions(fit: Results | Simplified, stage: Any) -> list[int]:
    """The places in time of one stage, a list of stages, or all."""
    labels = fit.policy.layout.stages if stage is None else [stage] if _is_one(stage) else list(stage)
    if not labels:
        raise TransQError("stage is an empty list. Name at least one stage, or leave it out for all.")
    return [fit.policy.layout.position(label) for label in labels]


def title(ax: Any, fit: Results | Simplified, t: int, remark: str = "") -> None:
    ax.set_title(
        f"Stage {short(fit.policy.layout.stages[t], 24)}{remark}", loc="left", fontsize="medium", **PLAIN
    )


def drawn(canvas: Canvas, stage: Any) -> Any:
    """What a plot returns: the Axes of a single named stage, and otherwise the array."""
    return canvas.axes[0] if _is_one(stage) else canvas.axes


def as_list(value: Any) -> Sequence[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]
