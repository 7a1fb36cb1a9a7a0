"""Transfer Q-learning for dynamic treatment regimes. Start with `qlearn`."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .errors import TransQError, TransQWarning
from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import datasets, plot, sepsis, simulate
    from .api import qlearn
    from .diagnostics import AlignedFeatures, Assumptions, ImportanceWeights, MMDWeights
    from .fit import Fit
    from .inference import Bootstrap, Effects, Evaluation
    from .loading import load
    from .methods import DWOLS, OLS, Lasso, Method, TransLasso, TwoStep
    from .online import Agent, Stream, exploration_length, run_episodes
    from .report import Rules, Summary
    from .study import by_task
    from .trees import Tree

__all__ = [
    "DWOLS", "OLS", "Agent", "AlignedFeatures", "Assumptions", "Bootstrap", "Effects", "Evaluation", "Fit",
    "ImportanceWeights", "Lasso", "MMDWeights", "Method", "Rules", "Stream", "Summary", "TransLasso", "TransQError",
    "TransQWarning", "Tree", "TwoStep", "by_task", "datasets", "exploration_length", "load", "plot", "qlearn",
    "run_episodes", "sepsis", "simulate",
]  # fmt: skip

# Each name's module is imported on first use, which keeps `import transq` quick.
_HOMES = {
    "api": ["qlearn"],
    "diagnostics": ["AlignedFeatures", "Assumptions", "ImportanceWeights", "MMDWeights"],
    "fit": ["Fit"],
    "inference": ["Bootstrap", "Effects", "Evaluation"],
    "loading": ["load"],
    "methods": ["DWOLS", "OLS", "Lasso", "Method", "TransLasso", "TwoStep"],
    "online": ["Agent", "Stream", "exploration_length", "run_episodes"],
    "report": ["Rules", "Summary"],
    "study": ["by_task"],
    "trees": ["Tree"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'transq' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"{__name__}.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
