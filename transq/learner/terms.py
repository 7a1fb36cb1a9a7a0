"""A stage's learnt functions, as further terms of its design.

With m the learnt baseline and g_a the learnt effect of action a against a reference action, the formula gains

    m(s)  +  sum_a g_a(s)  +  sum_a 1{A = a} g_a(s),

each with a coefficient of its own. The middle terms are the margins of the last, as `x` is of `a:x`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..formula.state_parts import StateParts
from ..methods import Block, Structure
from ..methods.base import term_key
from ..solvers import Design
from .calibration import Calibration

BASELINE, EFFECT = "learnt_baseline", "learnt_effect"
UNCALIBRATED = Calibration()


class Function(Protocol):
    def predict(self, x: Floats) -> Floats:
        """From the formula's state columns."""


@dataclass(frozen=True)
class LearntTerms:
    """A function that predicted nothing in held-out rows is absent."""

    baseline: Function | None
    effects: dict[int, Function]  # by action
    calibration: Calibration = UNCALIBRATED  # of the effects, in the target's rows. It is not saved

    @property
    def functions(self) -> list[Function]:
        return [*([self.baseline] if self.baseline else []), *self.effects.values()]

    def values(self, states: Floats) -> Floats:
        """Rows by functions."""
        return np.array([each.predict(states) for each in self.functions]).reshape(-1, len(states)).T

    def design(self, formula: Design, values: Floats | None = None) -> Design:
        """The formula's design with these terms. By default the functions take their `values` for new subjects."""
        if not self.functions:
            return formula
        values = self.values(formula.states) if values is None else values
        q = formula.states.shape[1]
        by_action = [self._extended(formula.maps[a * q : (a + 1) * q], a) for a in range(formula.n_actions)]
        maps = sparse.csc_array(sparse.vstack(by_action))
        return Design(np.hstack([formula.states, values]), formula.action, maps)

    def _extended(self, formula: sparse.sparray, action: int) -> sparse.csr_array:
        """An action's map from the state to the formula's terms, with the functions and these terms added."""
        functions, first_effect = np.eye(len(self.functions)), int(self.baseline is not None)
        is_own = [action == a for a in self.effects]
        added = np.hstack([functions, functions[:, first_effect:] * is_own])
        extended = sparse.csr_array(sparse.block_diag([formula, sparse.csr_array(added)]))
        extended.eliminate_zeros()
        return extended

    def effect_names(self, labels: Sequence[Any]) -> list[str]:
        """With two actions, there is no need to say whose effect it is."""
        return [EFFECT if len(labels) == 2 else f"{EFFECT}[{labels[a]}]" for a in self.effects]

    def structure(self, formula: Structure, action: str, labels: Sequence[Any]) -> Structure:
        """`action` names the action's column, and `labels` are its values."""
        blocks, names, keys = list(formula.blocks), list(formula.names), list(formula.keys)

        def add(name: str, degree: int, margins: tuple[int, ...] = (), key: str | None = None) -> int:
            j, acts = len(names), bool(margins)
            blocks.append(Block(name, j, j + 1, degree, margins, acts, action_only=False, is_learnt=acts))
            names.append(name)
            keys.append(term_key(key or name))
            return len(blocks) - 1

        main_effects = tuple(number for number, block in enumerate(blocks) if block.action_only)
        degree = max((blocks[number].degree for number in main_effects), default=1)
        if self.baseline:
            add(BASELINE, 1)
        margins = {name: add(name, degree) for name in self.effect_names(labels)}
        for a, (name, margin) in zip(self.effects, margins.items(), strict=True):
            add(
                f"{action}[{labels[a]}]:{name}", degree + 1, (*main_effects, margin), key=f"the action:{name}"
            )
        return replace(formula, names=tuple(names), blocks=tuple(blocks), renamed=tuple(keys))

    def state_parts(self, formula: StateParts, labels: Sequence[Any]) -> StateParts:
        names = [*([BASELINE] if self.baseline else []), *self.effect_names(labels)]
        if not names:
            return formula
        by_action = [self._extended(own, a) for a, own in enumerate(formula.by_action)]
        unnamed = [None] * len(names)
        return StateParts(
            formula.names + names, formula.words + names, by_action, [*formula.indicates, *unnamed]
        )
