"""Transfer Q-learning for dynamic treatment regimes. Start with `qlearn`."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .errors import TransQError, TransQWarning

if TYPE_CHECKING:
    from . import datasets, plot, sepsis, simulate
    from .api import qlearn
    from .diagnostics import ImportanceWeights, MMDWeights
    from .methods import OLS, Lasso, TransLasso, TwoStep
    from .online import Agent, Stream, exploration_length, run_episodes
    from .storage import load

__version__ = "0.1.0"
__all__ = [
    "OLS",
    "Agent",
    "ImportanceWeights",
    "Lasso",
    "MMDWeights",
    "Stream",
    "TransLasso",
    "TransQError",
    "TransQWarning",
    "TwoStep",
    "datasets",
    "exploration_length",
    "load",
    "plot",
    "qlearn",
    "run_episodes",
    "sepsis",
    "simulate",
]

# Each name's module is imported on first use, which keeps `import transq` quick.
_HOMES = {
    "api": ["qlearn"],
    "diagnostics": ["ImportanceWeights", "MMDWeights"],
    "methods": ["OLS", "Lasso", "TransLasso", "TwoStep"],
    "online": ["Agent", "Stream", "exploration_length", "run_episodes"],
    "storage": ["load"],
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
