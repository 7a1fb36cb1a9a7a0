"""A simulated model as a Gymnasium environment."""

from __future__ import annotations

from typing import Any, Protocol

import gymnasium
import numpy as np

from ..arrays import Floats, Ints
from ..errors import TransQError

_BOUND = 1e6  # Gymnasium wants finite bounds


class Process(Protocol):
    """What an environment needs of a simulated model."""

    @property
    def horizon(self) -> int: ...
    @property
    def actions(self) -> list[Any]: ...
    @property
    def columns(self) -> list[str]: ...
    def start(self, n: int, rng: np.random.Generator) -> Floats: ...
    def step(
        self, t: int, states: Floats, action: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]: ...
    def true_q(self, t: int, states: Floats) -> Floats: ...


class Environment(gymnasium.Env[Floats, int]):
    """Observations are vectors named by `columns`, the stage first. Action i is `action_labels[i]`.

    Each `info` holds the state's optimal Q-values as "true_q".
    """

    def __init__(self, model: Process) -> None:
        self.model = model
        self.columns = ["stage", *model.columns]
        self.action_labels = model.actions
        self.observation_space = gymnasium.spaces.Box(-_BOUND, _BOUND, (len(self.columns),), np.float64)
        self.action_space = gymnasium.spaces.Discrete(len(model.actions))  # type: ignore[assignment]
        self._t = model.horizon
        self._state: Floats = np.zeros((1, len(model.columns)))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._t, self._state = 0, self.model.start(1, self.np_random)
        return self._observe()

    def step(self, action: int) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if self._t == self.model.horizon:
            raise TransQError("The episode is over, or has not begun: call reset().")
        if not self.action_space.contains(action):
            raise TransQError(
                f"The action must be a position from 0 to {len(self.action_labels) - 1}, not {action!r}."
            )
        reward, self._state = self.model.step(self._t, self._state, np.array([action]), self.np_random)
        self._t += 1
        observation, info = self._observe()
        return observation, float(reward[0]), self._t == self.model.horizon, False, info

    def _observe(self) -> tuple[Floats, dict[str, Any]]:
        info = {"true_q": self.model.true_q(self._t, self._state)[0]} if self._t < self.model.horizon else {}
        return np.append(self._t + 1.0, self._state[0]), info
