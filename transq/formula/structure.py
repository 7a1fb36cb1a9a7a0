"""Describing a design's terms to the methods: their columns, their margins, and their factors' levels."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np

from ..arrays import Floats
from ..methods import Block, Structure
from .encoder import Encoder, Subterm
from .expression import powers_of

_MOST_CELLS = 4000  # in one term, with its margins; a larger one keeps its reference levels

Part = tuple[int, int, int]  # a factor, how many columns code it, and which of them


def describe_structure(encoder: Encoder) -> Structure:
    subterms = [(s, widths) for s in encoder.subterms if all(widths := encoder.widths(s))]
    powers = [_power(encoder, s.factors) for s, _ in subterms]
    by_power: dict[frozenset[Any], list[int]] = {}
    for number, power in enumerate(powers):
        by_power.setdefault(frozenset(power.items()), []).append(number)
    cells = _Cells(encoder)
    blocks, start, constant = [], 0, None
    for number, ((subterm, widths), power) in enumerate(zip(subterms, powers, strict=True)):
        margins = tuple(m for key in _lower_powers(power) for m in by_power.get(key, ()))
        roles = {encoder.roles[f] for f in subterm.factors}
        stop = start + math.prod(widths)
        split = _split_by_level(encoder, subterm, widths)
        level_cells: tuple[dict[int, float], ...] = ()
        cell_margins: tuple[int, ...] = ()
        if split:
            level_cells, kept = cells.of(subterm, widths, split), _power(encoder, split).items()
            cell_margins = tuple(m for m in margins if all(powers[m][key] >= n for key, n in kept))
        blocks.append(
            Block(
                *(subterm.term, start, stop, power.total(), margins),
                uses_action=bool(roles - {"state"}),
                action_only=roles == {"action"},
                cells=level_cells,
                cell_margins=cell_margins,
                cell_names=_cell_names(encoder, subterm, widths, split) if level_cells else (),
                keeps_columns=all(len(levels) == 2 for levels in split.values()),
            )
        )
        if constant is None and all(c is not None and (c.sum(axis=1) == 1).all() for c in subterm.contrasts):
            constant = number
        start = stop
    return Structure(encoder.names, tuple(blocks), constant)


def _lower_powers(power: Counter[Any]) -> list[frozenset[Any]]:
    """The products that divide this one, but for itself and the constant."""
    lower: list[tuple[Any, ...]] = [()]
    for key, most in power.items():
        choices = [(), *(((key, n),) for n in range(1, most + 1))]
        lower = [earlier + choice for earlier in lower for choice in choices]
    return list(map(frozenset, lower[1:-1]))


def _split_by_level(encoder: Encoder, subterm: Subterm, widths: list[int]) -> dict[int, Floats]:
    """The factors whose levels each get a cell, with their coding (levels by columns).

    These are factors with three or more levels or, failing those, a two-level action in an interaction.
    """
    pairs = list(zip(subterm.factors, subterm.contrasts, strict=True))
    many = {f: contrast for f, contrast in pairs if contrast is not None and len(contrast) >= 3}
    acting = [i for i, f in enumerate(subterm.factors) if encoder.roles[f] != "state"]
    if many or len(encoder.actions) != 2 or len(acting) != 1 or len(pairs) == 1:
        return many
    f, contrast = pairs[acting[0]]
    if encoder.roles[f] != "action" or widths[acting[0]] != 1:
        return {}
    first, second = encoder.under_actions(f, contrast, 0)
    return {f: np.array([[first], [second]])} if first != second else {}


def _cell_names(
    encoder: Encoder, subterm: Subterm, widths: list[int], split: dict[int, Floats]
) -> tuple[frozenset[str], ...]:
    """Each cell's factors with their levels, in the order of the cells."""
    choices = []
    for f, width in zip(subterm.factors, widths, strict=True):
        factor = encoder.factors[f]
        parts = (factor.levels or range(len(split[f]))) if f in split else range(width)
        choices.append([f"{factor.expression.name}[{part!r}]" for part in parts])
    return tuple(map(frozenset, itertools.product(*choices)))


def _power(encoder: Encoder, factors: Any) -> Counter[Any]:
    return powers_of([encoder.factors[f].expression for f in factors])


class _Cells:
    """Writes each level's indicator, times the term's other factors, in the design's columns."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self.position: dict[frozenset[Part], int] = {}
        self.indicators: dict[int, list[list[tuple[Part | None, float]]]] = {}

    def of(
        self, subterm: Subterm, widths: list[int], split: dict[int, Floats]
    ) -> tuple[dict[int, float], ...]:
        if math.prod(width + 1 for width in widths) > _MOST_CELLS:
            return ()
        if not self.position:
            for j, factors in enumerate(self.encoder.columns):
                self.position[frozenset((f, -1 if c is None else c.shape[1], i) for f, c, i in factors)] = j
        choices = []
        for f, contrast, width in zip(subterm.factors, subterm.contrasts, widths, strict=True):
            parts: list[Part | None] = [(f, -1 if contrast is None else width, i) for i in range(width)]
            if f in split and width == len(split[f]) - 1:
                choices.append(self._levels(f, [None, *parts], split[f]))
            else:
                choices.append([[(part, 1.0)] for part in parts])
        cells = []
        for cell in itertools.product(*choices):
            column = {}
            for picked in itertools.product(*cell):
                key = frozenset(part for part, _ in picked if part is not None)
                if key in self.position:
                    column[self.position[key]] = math.prod(value for _, value in picked)
                elif key:  # a margin is coded in some other way
                    return ()
            cells.append(column)
        return tuple(cells)

    def _levels(
        self, f: int, parts: list[Part | None], contrast: Floats
    ) -> list[list[tuple[Part | None, float]]]:
        """Each level's indicator, from the constant (None) and the contrast's columns."""
        if f not in self.indicators:
            if len(contrast) == 2:  # up to scale, which is exact whatever the action's units
                inverse = np.array([-contrast[::-1, 0], np.ones(2)])
            else:
                inverse = np.linalg.pinv(np.column_stack([np.ones(len(contrast)), contrast]))
                inverse = np.where(np.abs(inverse - inverse.round()) < 1e-10, inverse.round(), inverse)
            self.indicators[f] = [
                [(parts[i], level[i]) for i in np.flatnonzero(level)] for level in inverse.T
            ]
        return self.indicators[f]
