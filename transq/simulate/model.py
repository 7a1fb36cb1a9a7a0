"""What the simulated models share: sampling frames, true values, and an environment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import TransQError, check_integer, check_number, require
from ..trajectories import as_frame, choose

if TYPE_CHECKING:
    from .environment import Environment


@dataclass(kw_only=True)
class Model(ABC):
    """A decision process with a few core covariates, and normal ones `z1, z2, ...` drawn afresh at each stage.

    Parameters
    ----------
    n_noise : int
        How many z's there are.
    correlation : float
        Between neighbouring z's; it decays with their distance.
    effects : sequence of float
        The first z's coefficients in the reward. The rest have none.
    sigma : float
        The standard deviation of the reward's noise.
    gamma : float
        The discount in the true Q-function.
    """

    n_noise: int = 0
    correlation: float = 0.0
    effects: Sequence[float] = ()
    sigma: float = 1.0
    gamma: float = 1.0

    core: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        check_integer("n_noise", self.n_noise)
        check_number("correlation", self.correlation, -1, 1, strict=True)
        check_number("sigma", self.sigma)
        check_number("gamma", self.gamma, 0, 1)
        if len(self.effects) > self.n_noise:
            raise TransQError(
                f"There are {len(self.effects)} effects but only n_noise={self.n_noise} covariates."
            )

    @property
    @abstractmethod
    def horizon(self) -> int:
        """The number of stages."""

    @property
    @abstractmethod
    def actions(self) -> list[Any]:
        """The action labels."""

    @abstractmethod
    def _core_formula(self, t: int) -> str: ...

    @abstractmethod
    def _core_coef(self, t: int) -> dict[str, float]: ...

    @abstractmethod
    def _core_start(self, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _core_step(
        self, t: int, core: Floats, action: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The mean reward, and the next core covariates."""

    @abstractmethod
    def _core_q(self, t: int, core: Floats) -> Floats: ...

    def _is_rewarded(self, t: int) -> bool:
        return True

    @property
    def columns(self) -> list[str]:
        """The names of the state's columns."""
        return [*self.core, *(f"z{j + 1}" for j in range(self.n_noise))]

    @property
    def formulas(self) -> list[str]:
        """A correct formula for each stage, with every z."""
        noise = self.columns[len(self.core) :]
        return [" + ".join([self._core_formula(t), *noise]) for t in range(self.horizon)]

    @property
    def params(self) -> pd.Series:
        """The true non-zero coefficients under `formulas`, indexed like a fit's."""
        values: dict[tuple[int, str], float] = {}
        for t in range(self.horizon):
            noise = {f"z{j + 1}": b for j, b in enumerate(self.effects) if self._is_rewarded(t)}
            values |= {
                (t + 1, term): float(b) for term, b in (self._core_coef(t) | noise).items() if abs(b) > 1e-12
            }
        index = pd.MultiIndex.from_tuples(list(values), names=["stage", "term"])
        return pd.Series(list(values.values()), index, name="true")

    def _noise(self, n: int, rng: np.random.Generator) -> Floats:
        z = rng.standard_normal((n, self.n_noise))
        for j in range(1, self.n_noise if self.correlation else 0):
            z[:, j] = self.correlation * z[:, j - 1] + np.sqrt(1 - self.correlation**2) * z[:, j]
        return z

    def _noise_effect(self, t: int, states: Floats) -> Floats:
        z = states[:, len(self.core) : len(self.core) + len(self.effects)]
        return z @ np.asarray(self.effects, dtype=float) * self._is_rewarded(t)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw first states.

        Returns
        -------
        ndarray
            A row to a subject, with the model's `columns`.
        """
        return np.hstack([self._core_start(n, rng), self._noise(n, rng)])

    def step(self, t: int, states: Floats, action: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Take actions, given by position, at stage `t`, counted from 0.

        Returns
        -------
        tuple of ndarray
            The rewards, and the next states.
        """
        mean, core = self._core_step(t, states[:, : len(self.core)], action, rng)
        noise = self.sigma * rng.standard_normal(len(states)) * self._is_rewarded(t)
        return mean + self._noise_effect(t, states) + noise, np.hstack([core, self._noise(len(states), rng)])

    def true_q(self, t: int, states: Floats) -> Floats:
        """The optimal Q-values at stage `t`, counted from 0.

        Returns
        -------
        ndarray
            Rows by actions.
        """
        return self._core_q(t, states[:, : len(self.core)]) + self._noise_effect(t, states)[:, None]

    def predict(self, new: pd.DataFrame, stage: int) -> pd.DataFrame:
        """The true Q-values.

        Returns
        -------
        DataFrame
            Shaped like a fit's `predict`.
        """
        if stage not in range(1, self.horizon + 1):
            raise TransQError(f"There is no stage {stage!r}. The stages are 1 to {self.horizon}.")
        new = as_frame(new)
        return pd.DataFrame(
            self.true_q(stage - 1, new[self.columns].to_numpy(float)), new.index, self.actions
        )

    def recommend(self, new: pd.DataFrame, stage: int) -> pd.Series:
        """The optimal actions.

        Returns
        -------
        Series
        """
        return self.predict(new, stage).idxmax(axis=1)

    def sample(self, n: int, seed: Any = 0, policy: Any = None) -> pd.DataFrame:
        """Simulate `n` subjects as long data: `id`, `stage`, the state, the action `A` and the reward `R`.

        Actions are uniformly random, unless `policy` is an action, a fit or a function `f(rows, stage)`.

        Returns
        -------
        DataFrame
        """
        check_integer("n", n, 1)
        rng = np.random.default_rng(seed)
        states = self.start(n, rng)
        frames: list[pd.DataFrame] = []
        for t in range(self.horizon):
            keys = pd.DataFrame({"id": np.arange(1, n + 1), "stage": t + 1})
            frame = pd.concat([keys, pd.DataFrame(states, columns=self.columns)], axis=1)
            action = rng.integers(len(self.actions), size=n)
            if policy is not None:
                history = pd.concat([*frames, frame], ignore_index=True), t * n + np.arange(n)
                action = choose(policy, self.actions, t + 1, frame, history)
            reward, states = self.step(t, states, action, rng)
            frames.append(frame.assign(A=np.array(self.actions)[action], R=reward))
        return pd.concat(frames).sort_values(["id", "stage"], ignore_index=True)

    def regret(self, policy: Any, n: int = 10_000, seed: Any = 0) -> float:
        """The optimal value less the policy's: the mean over `n` episodes of the discounted sum of `V* - Q*`.

        Returns
        -------
        float
        """
        frame, total = self.sample(n, seed, policy), 0.0
        for t in range(self.horizon):
            rows = frame[frame["stage"] == t + 1]
            q = self.true_q(t, rows[self.columns].to_numpy(float))
            taken = q[np.arange(n), pd.Index(self.actions).get_indexer(pd.Index(rows["A"]))]
            total += self.gamma**t * float(np.mean(q.max(axis=1) - taken))
        return total

    def env(self) -> Environment:
        """The model as an environment. This needs the `gym` extra.

        Returns
        -------
        gymnasium.Env
        """
        require("gymnasium", "gym")
        from .environment import Environment

        return Environment(self)


def cohorts(tasks: Mapping[Any, tuple[Any, int]], seed: Any = 0) -> pd.DataFrame:
    """Simulate several tasks as one long frame, from a dict of `label: (model, subjects)`.

    Returns
    -------
    DataFrame
        The columns of `Model.sample`, and `task`.

    Examples
    --------
    >>> import transq as tq
    >>> model = tq.simulate.TwoStage(n_noise=2)
    >>> tq.simulate.cohorts({"target": (model, 30), "source": (model, 100)}).shape
    (260, 10)
    """
    seeds = np.random.default_rng(seed).spawn(len(tasks))
    frames = [
        model.sample(n, s).assign(task=name)
        for (name, (model, n)), s in zip(tasks.items(), seeds, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)
