"""Axes, colours and text that the plots share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import TransQError, count, require

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#999999"
_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e6b800", "#56b4e9", "#5e3c99", "#8c510a", "#99cc33")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's names are never markup


def colours(n: int) -> list[Any]:
    """Distinct colours."""
    if n <= len(_COLOURS):
        return list(_COLOURS[:n])
    return list(require("matplotlib.pyplot", "plot").get_cmap("turbo")(np.linspace(0.05, 0.95, n)))


def short(label: Any, most: int = 40) -> str:
    """A label on one line. A long one loses its middle, since names tend to differ at their ends."""
    text = " ".join(str(label).splitlines())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def text_width(labels: Sequence[Any]) -> float:
    """Roughly the inches that the longest label takes."""
    return 0.07 * max((len(short(label)) for label in labels), default=0)


def name_rows(ax: Any, labels: Sequence[Any]) -> None:
    """Label the positions 0, 1, ... from the top down."""
    ax.set_yticks(range(len(labels)), [short(label) for label in labels], fontsize="small", **PLAIN)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def name_ticks(axis: Any, labels: Sequence[Any], most: int = 25) -> None:
    """Label the positions 0, 1, ..., thinned and turned where they would collide."""
    at = range(0, len(labels), math.ceil(len(labels) / most))
    texts = [short(labels[i], 24) for i in at]
    is_crowded = axis.axis_name == "x" and max(map(len, texts)) > max(36 // len(texts), 2)
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(at, texts, fontsize="small", **turned, **PLAIN)


def note(ax: Any, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


class Canvas:
    """The caller's axes, or else a new figure with `n` panels of `size` inches each."""

    def __init__(self, ax: Any, n: int, size: tuple[float, float]) -> None:
        plt = require("matplotlib.pyplot", "plot")
        self.is_ours = ax is None
        if ax is None:
            most = 4 if n > 9 or size[0] <= 3 else 3 if n > 4 or n == 3 else 2
            rows = math.ceil(n / most)
            columns = math.ceil(n / rows)
            inches = (max(size[0] * columns, 5.5), size[1] * rows + 0.6)
            figure = plt.figure(figsize=inches, layout="constrained")
            ax = [figure.add_subplot(rows, columns, i + 1) for i in range(n)]
            for panel in ax:
                panel.spines[["top", "right"]].set_visible(False)
                panel.tick_params(labelsize="small")
        self.axes = np.array(ax, dtype=object).ravel()
        if not all(isinstance(panel, plt.Axes) for panel in self.axes):
            raise TransQError(f"ax must be matplotlib Axes, or a list of them, not a {type(ax).__name__}.")
        if len(self.axes) != n:
            hint = " Give one for each stage, or choose with stage=." if n > 1 else ""
            raise TransQError(f"This plot has {count(n, 'panel')}, but ax holds {len(self.axes)}.{hint}")

    def label(self, x: str, y: str = "") -> None:
        """Name the axes: once for a figure of our own panels, and otherwise on each."""
        if self.is_ours and len(self.axes) > 1:
            self.axes[0].figure.supxlabel(x, fontsize="medium", **PLAIN)
            if y:
                self.axes[0].figure.supylabel(y, fontsize="medium", **PLAIN)
            return
        for panel in self.axes:
            panel.set_xlabel(x, **PLAIN)
            panel.set_ylabel(y, **PLAIN)

    def legend(self, handles: Mapping[str, Any]) -> None:
        """One legend: above our own figure, or inside the caller's first panel."""
        if not handles:
            return
        owner, place = self.axes[0], {}
        if self.is_ours:
            owner = owner.figure
            fitting = max(int(owner.get_figwidth() / (text_width(list(handles)) + 0.65)), 1)
            lines = math.ceil(len(handles) / fitting)
            owner.set_figheight(owner.get_figheight() + 0.2 * (lines - 1))
            columns = math.ceil(len(handles) / lines)
            place = {"loc": "outside upper center", "ncols": columns, "frameon": False}
        # The labels are set afterwards, because matplotlib may drop one that starts with an underscore.
        legend = owner.legend(list(handles.values()), ["-"] * len(handles), fontsize="small", **place)
        for text, label in zip(legend.get_texts(), handles, strict=True):
            text.set(text=short(label), **PLAIN)
