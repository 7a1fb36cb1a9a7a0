"""Writing each design column as a number for the action times a named function of the state."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..solvers import Design
from ..solvers.maps import selected_columns
from .encoder import Encoder, Factor

CONSTANT = "Intercept"


class Level(NamedTuple):
    """One level of a category."""

    name: str
    level: Any
    levels: tuple[Any, ...]

    def __str__(self) -> str:
        if isinstance(self.level, bool):
            return self.name if self.level else f"not {self.name}"
        return f"{self.name} is {self.level}"


@dataclass(frozen=True)
class StateParts:
    """`Q(s, a) = parts(s) @ by_action[a] @ coef`. The constant is the first part."""

    names: list[str]  # as in the formula
    words: list[str]  # as a rule reads them
    by_action: list[sparse.csr_array]  # parts by design columns
    indicates: list[Level | None]  # for a part that is one level's indicator

    @classmethod
    def of(cls, encoder: Encoder) -> StateParts:
        n_actions, words = len(encoder.actions), {CONSTANT: ""}
        number, entries = {CONSTANT: 0}, []
        indicates: list[Level | None] = [None]
        for j, (name, factors) in enumerate(zip(encoder.names, encoder.columns, strict=True)):
            scale, pieces, reads_both = [1.0] * n_actions, [], False
            labels = _labels(name, [encoder.factors[f].expression.name for f, _, _ in factors])
            for (f, contrast, column), label in zip(factors, labels, strict=True):
                if encoder.roles[f] != "action":
                    reads_both |= encoder.roles[f] == "both"
                    pieces.append(
                        (label, encoder.factors[f], None if contrast is None else contrast[:, column])
                    )
                    continue
                scale = encoder.scaled(scale, f, contrast, column)
            stem = ":".join(sorted(label for label, _, _ in pieces))
            for a in (a for a in range(n_actions) if scale[a]):
                # A factor that reads the action too is another function of the state under each action.
                under = f" under {encoder.actions.labels[a]}" if reads_both else ""
                part = stem + under or CONSTANT
                if part not in number:
                    spoken = " × ".join(_spoken(*piece) for piece in pieces)
                    number[part], words[part] = len(number), f"[{spoken}{under}]" if under else spoken
                    indicates.append(_level(*pieces[0][1:]) if len(pieces) == 1 and not under else None)
                entries.append((a, number[part], j, scale[a]))
        action, row, column_of, value = (np.array(side) for side in zip(*entries, strict=True))
        shape = (len(number), len(encoder.names))
        by_action = [
            sparse.csr_array((value[action == a], (row[action == a], column_of[action == a])), shape=shape)
            for a in range(n_actions)
        ]
        return cls(list(number), list(words.values()), by_action, indicates)

    def values(self, design: Design, wanted: Ints | None = None) -> Floats:
        """Rows by these parts, or by all. Each is read from one column that holds it."""
        wanted = np.arange(len(self.names)) if wanted is None else wanted
        out = np.ones((design.n_rows, len(wanted)))
        is_read = wanted == 0
        for a, matrix in enumerate(self.by_action):
            at = np.flatnonzero((np.diff(matrix.indptr) > 0)[wanted] & ~is_read)
            first, is_read[at] = matrix.indptr[wanted[at]], True
            if at.size:
                columns = replace(design, maps=selected_columns(design.maps, matrix.indices[first]))
                out[:, at] = columns.under(a).dense() / matrix.data[first]
        return out


def _labels(name: str, factors: list[str]) -> list[str]:
    """A column's name, cut into those of its factors with their levels. A factor's own code may hold colons."""
    labels = []
    for factor, following in itertools.pairwise(factors):
        cut = name.index(f":{following}", len(factor))
        labels.append(name[:cut])
        name = name[cut + 1 :]
    return [*labels, name] if factors else []


def _spoken(label: str, factor: Factor, coding: Floats | None) -> str:
    """A level's indicator as a condition, such as `[stage is III]`. Anything else keeps its name."""
    level = _level(factor, coding)
    return label if level is None else f"[{level}]"


def _level(factor: Factor, coding: Floats | None) -> Level | None:
    if coding is None or factor.levels is None or sorted(coding.tolist()) != [0] * (len(coding) - 1) + [1]:
        return None
    expression, level = factor.expression, factor.levels[int(np.argmax(coding))]
    name = expression.name
    if expression.is_category and expression.code not in expression.powers and expression.powers.total() == 1:
        ((column, lag),) = expression.powers
        name = name if lag else column
    if isinstance(level, bool) and name.startswith("I(") and name.endswith(")"):
        name = name[2:-1]
    return Level(name, level, tuple(factor.levels))
