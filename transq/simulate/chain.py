"""A longer model with several actions, whose true Q-function is linear."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints
from ..errors import TransQError, check_integer
from .model import Model

_PERSISTENCE = 0.5
_MARKERS = np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])


@dataclass
class Chain(Model):
    """A course of treatment in which each dose costs now and improves `health` later.

    With `dose` running from 0 for the first action to 1 for the last, and two markers `m1`, `m2` that are
    -1 or 1 at random at each stage,

        R       = (1 + reward_shift) health - dose / 2 + m1 [action is odd] - m2 [action is even, not 0] + noise
        health' = health / 2 + (1 + transition_shift) (dose - 1/2) / 2 + standard normal noise

    Parameters
    ----------
    n_stages, n_actions : int
    reward_shift, transition_shift : float, or one for each stage
        How a task departs from the base model.
    n_noise, correlation, effects, sigma, gamma
        As for `Model`.

    Examples
    --------
    >>> import transq as tq
    >>> tq.simulate.Chain(n_stages=5, n_actions=3, n_noise=1).formulas[0]
    'R ~ health + C(A) * (m1 + m2) + z1'
    """

    n_stages: int = 5
    n_actions: int = 3
    reward_shift: float | Sequence[float] = 0.0
    transition_shift: float | Sequence[float] = 0.0
    n_noise: int = field(default=20, kw_only=True)

    core = ("health", "m1", "m2")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("n_stages", self.n_stages, 1)
        check_integer("n_actions", self.n_actions, 2)
        for name in ("reward_shift", "transition_shift"):
            if np.shape(getattr(self, name)) not in ((), (self.n_stages,)):
                raise TransQError(
                    f"{name} must be one number, or one for each of the {self.n_stages} stages."
                )

    @property
    def horizon(self) -> int:
        return self.n_stages

    @property
    def actions(self) -> list[int]:
        return list(range(self.n_actions))

    @property
    def _dose(self) -> Floats:
        return np.linspace(0, 1, self.n_actions)

    @property
    def _modifiers(self) -> Floats:
        """Markers by actions."""
        action = np.arange(self.n_actions)
        return np.where([action % 2 == 1, (action % 2 == 0) & (action > 0)], [[1.0], [-1.0]], 0.0)

    def _slope(self, t: int) -> float:
        return 1 + float(np.broadcast_to(self.reward_shift, self.n_stages)[t])

    def _drift(self, t: int) -> Floats:
        return (1 + np.broadcast_to(self.transition_shift, self.n_stages)[t]) * (self._dose - 0.5) / 2

    @functools.cached_property
    def _solution(self) -> list[tuple[float, Floats]]:
        """By stage, Q's slope in health and its level for each action."""
        slope, value, stages = 0.0, 0.0, []
        for t in reversed(range(self.n_stages)):
            levels = -self._dose / 2 + self.gamma * (slope * self._drift(t) + value)
            slope = self._slope(t) + self.gamma * _PERSISTENCE * slope
            value = float((levels + _MARKERS @ self._modifiers).max(axis=1).mean())
            stages.append((slope, levels))
        return stages[::-1]

    def _core_formula(self, t: int) -> str:
        return "R ~ health + C(A) * (m1 + m2)"

    def _core_coef(self, t: int) -> dict[str, float]:
        slope, levels = self._solution[t]
        coef = {"Intercept": levels[0], "health": slope}
        for a in self.actions[1:]:
            name = f"C(A)[T.{a}]"
            coef |= {
                name: levels[a] - levels[0],
                f"{name}:m1": self._modifiers[0, a],
                f"{name}:m2": self._modifiers[1, a],
            }
        return coef

    def _core_start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([rng.standard_normal(n), rng.choice(_MARKERS, n)])

    def _core_step(
        self, t: int, core: Floats, action: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        benefit = (core[:, 1:] @ self._modifiers)[np.arange(len(core)), action]
        following = self._core_start(len(core), rng)
        following[:, 0] += _PERSISTENCE * core[:, 0] + self._drift(t)[action]
        return self._slope(t) * core[:, 0] - self._dose[action] / 2 + benefit, following

    def _core_q(self, t: int, core: Floats) -> Floats:
        slope, levels = self._solution[t]
        return slope * core[:, :1] + levels + core[:, 1:] @ self._modifiers
