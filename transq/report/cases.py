"""A rule that reads only categories, written out by cases: "drug if stage is II or III; otherwise surgery"."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..formula.state_parts import Level

_MOST_CELLS = 256  # combinations of levels that are searched
_MOST_CASES = 4  # with more, the scores are easier to read


def by_cases(
    names: list[str], merits: Floats, terms: Sequence[Level | None], is_restricted: bool
) -> str | None:
    """`merits` is actions by the constant and the terms. None if some term is no level, or the cases are too many.

    Where `feasible=` may rule the best of several actions out, the cases would not say which comes next.
    """
    levels = [term for term in terms if term is not None]
    categories = {term.name: term.levels for term in levels}
    shape = tuple(map(len, categories.values()))
    if len(levels) < len(terms) or np.prod(shape) > _MOST_CELLS or (is_restricted and len(names) > 2):
        return None
    cells = [dict(zip(categories, cell, strict=True)) for cell in itertools.product(*categories.values())]
    indicators = np.array([[1, *(cell[term.name] == term.level for term in levels)] for cell in cells], float)
    best = (indicators @ merits.T).argmax(axis=1).reshape(shape)
    if not np.ptp(best):
        return f"always {names[best.flat[0]]}"

    boxes = {a: _boxes(best, a) for a in np.unique(best).tolist()}
    # The action that is left to "otherwise" is the one with the most cases, or else that of the reference levels.
    last = max(boxes, key=lambda a: (len(boxes[a]), a == best.flat[0]))
    del boxes[last]
    if sum(map(len, boxes.values())) > _MOST_CASES:
        return None
    cases = [
        f"{names[a]} if {', or if '.join(_spoken(box, categories) for box in own)}"
        for a, own in boxes.items()
    ]
    return f"{'; '.join(cases)}; otherwise {names[last]}"


def _boxes(best: Ints, action: int) -> list[list[list[int]]]:
    """Sets of levels, one for each category, whose combinations together are all the cells that get this action."""
    boxes, is_left = [], best == action
    while is_left.any():
        box = [[int(level)] for level in np.argwhere(is_left)[0]]
        for i, n_levels in enumerate(best.shape):
            box[i] = [
                k for k in range(n_levels) if (best[np.ix_(*box[:i], [k], *box[i + 1 :])] == action).all()
            ]
        is_left[np.ix_(*box)] = False
        boxes.append(box)
    return boxes


def _spoken(box: list[list[int]], categories: dict[str, tuple[Any, ...]]) -> str:
    parts = []
    for chosen, (name, levels) in zip(box, categories.items(), strict=True):
        if len(chosen) < len(levels):
            first, *others = (levels[k] for k in chosen)
            parts.append(" or ".join([str(Level(name, first, levels)), *map(str, others)]))
    return " and ".join(f"({part})" if " or " in part and len(parts) > 1 else part for part in parts)
