"""The simulated designs: each is a dict of `task: (model, subjects)`, with a task called "target"."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from transq.simulate import Chain, TwoStage

Design = dict[str, tuple[Any, int]]

PAPER = TwoStage()
PAPER_SOURCE = TwoStage((1, 1.2, 1, 1, 1, 1, 1))
WEAK = TwoStage((0, 0.3, 0.2, 0, 0.25, 0.5, 0.5))
WEAK_SOURCE = TwoStage((0, 0.3, 0.45, 0, 0.25, 0.5, 0.3))


def pair(target: Any, source: Any, n0: int, n1: int) -> Design:
    return {"target": (target, n0), "source": (source, n1)}


def paper(n0: int, n1: int) -> Design:
    return pair(PAPER, PAPER_SOURCE, n0, n1)


def unrelated(seed: int) -> TwoStage:
    """A source with coefficients of its own, twenty of them on covariates that do nothing in the target."""
    rng = np.random.default_rng(seed)
    return TwoStage(tuple(rng.normal(0, 1, 7)), effects=tuple(rng.normal(0, 0.5, 20)))


def _with(design: Design, **changes: Any) -> Design:
    return {name: (replace(model, **changes), n) for name, (model, n) in design.items()}


_SMALL = tuple(np.random.default_rng(0).choice([-0.05, 0.05], 92))
_DECAYING = tuple(0.6 / np.arange(1, 41))
REVERSED = TwoStage((1, -1, -1, -1, -1, -1, -1))

OTHER: dict[str, Design] = {
    "Weak effects": pair(WEAK, WEAK_SOURCE, 50, 200),
    "Correlated covariates": _with(
        paper(50, 200), correlation=0.8, effects=(0.5, 0, -0.5, 0, 0.4, 0.3, 0, 0, 0.3)
    ),
    "Dense small differences": pair(PAPER, replace(PAPER, effects=_SMALL), 50, 200),
    "Dense small effects in the target": pair(replace(PAPER, effects=_SMALL), PAPER, 50, 200),
    "Many decaying effects": _with(paper(50, 200), correlation=0.5, effects=_DECAYING),
    "Five stages": pair(Chain(5, 2), Chain(5, 2, reward_shift=0.1), 50, 200),
    "Three actions": pair(Chain(2, 3), Chain(2, 3, reward_shift=0.1), 50, 200),
    "Few covariates": _with(pair(WEAK, WEAK_SOURCE, 50, 200), n_noise=3),
    "One large difference": pair(PAPER, TwoStage((1, 1, 1, 1, 1, -1, 1)), 50, 200),
}

HARMFUL: dict[str, Design] = {
    "One reversed source": pair(PAPER, REVERSED, 50, 200),
    "Three unrelated sources": {"target": (PAPER, 50), **{f"bad{k}": (unrelated(k), 200) for k in range(3)}},
    "A mildly wrong source": pair(PAPER, TwoStage((1, 1.4, 0.6, 1.4, 0.6, 1.4, 0.6)), 70, 300),
    "Reversed source, weak effects": pair(WEAK, TwoStage(tuple(-2 * k for k in WEAK.kappa)), 50, 200),
}

MIXED: dict[str, Design] = {
    "One helpful, three larger unrelated": {
        **paper(50, 100),
        **{f"bad{k}": (unrelated(k), 300) for k in range(3)},
    },
    "One helpful, two larger reversed": {**paper(70, 150), "bad1": (REVERSED, 400), "bad2": (REVERSED, 400)},
    "75 small sources, 25 of them helpful": {
        "target": (PAPER, 40),
        **{f"s{k}": (REVERSED if k % 3 else PAPER_SOURCE, 15) for k in range(75)},
    },
}
