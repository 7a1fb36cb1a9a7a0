"""The two-stage model of Chen, Li and Jordan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from ..arrays import Floats, Ints
from ..errors import TransQError
from .model import Model

_SIGNS = np.array([-1.0, 1.0])


@dataclass
class TwoStage(Model):
    """Binary states and actions, coded -1 and 1, with a reward after the second stage only:

        R = k1 + k2 S1 + k3 A1 + k4 S1 A1 + k5 A2 + k6 S2 A2 + k7 A1 A2 + noise

    where `P(S2 = 1) = expit(b1 S1 + b2 A1)`. A row holds its own state `S`, and the first stage's as
    `prev_S` and `prev_A` (0 at stage 1).

    Parameters
    ----------
    kappa : seven floats
    b : two floats
    n_noise, correlation, effects, sigma, gamma
        As for `Model`. The 92 noise covariates give the paper's 100 columns at stage 2.

    References
    ----------
    Chen, Li and Jordan (2025), "Transfer Q-Learning for Finite-Horizon Markov Decision Processes", Electronic
    Journal of Statistics, doi:10.1214/25-EJS2459.

    Examples
    --------
    >>> import transq as tq
    >>> tq.simulate.TwoStage().params[1].round(2).tolist()
    [2.69, 1.19, 1.69, 1.19]
    """

    kappa: Sequence[float] = (1.0,) * 7
    b: Sequence[float] = (1.0, 1.0)
    n_noise: int = field(default=92, kw_only=True)

    core = ("S", "prev_S", "prev_A")

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.shape(self.kappa) != (7,) or np.shape(self.b) != (2,):
            raise TransQError("kappa must hold seven numbers, and b two.")

    @property
    def horizon(self) -> int:
        return 2

    @property
    def actions(self) -> list[int]:
        return [-1, 1]

    def _is_rewarded(self, t: int) -> bool:
        return t == 1

    def _core_formula(self, t: int) -> str:
        return "R ~ prev_S * prev_A + A * (S + prev_A)" if t else "R ~ S * A"

    def _core_coef(self, t: int) -> dict[str, float]:
        if t:
            terms = ("Intercept", "prev_S", "prev_A", "prev_S:prev_A", "A", "A:S", "A:prev_A")
            return dict(zip(terms, self.kappa, strict=True))
        q = self._core_q(0, np.column_stack([_SIGNS, np.zeros((2, 2))]))  # states by actions
        s, a = _SIGNS[:, None], _SIGNS[None, :]
        return {"Intercept": q.mean(), "S": (q * s).mean(), "A": (q * a).mean(), "S:A": (q * s * a).mean()}

    def _core_start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([rng.choice(_SIGNS, n), np.zeros((n, 2))])

    def _rise(self, s: Floats, a: Floats) -> Floats:
        return expit(self.b[0] * s + self.b[1] * a)

    def _core_step(
        self, t: int, core: Floats, action: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        s, a = core[:, 0], _SIGNS[action]
        following = np.where(rng.random(len(s)) < self._rise(s, a), 1.0, -1.0)
        reward = self._core_q(1, core)[np.arange(len(s)), action] if t else np.zeros(len(s))
        return reward, np.column_stack([following, s, a])

    def _core_q(self, t: int, core: Floats) -> Floats:
        k = self.kappa
        if t:
            s2, s1, a1 = core.T
            level = k[0] + k[1] * s1 + k[2] * a1 + k[3] * s1 * a1
            return level[:, None] + np.outer(k[4] + k[5] * s2 + k[6] * a1, _SIGNS)
        s1, columns = core[:, 0], []
        for sign in _SIGNS:
            a1 = np.full(len(s1), sign)
            low, high = (self._core_q(1, np.column_stack([0 * s1 + s2, s1, a1])).max(axis=1) for s2 in _SIGNS)
            columns.append(self.gamma * (low + self._rise(s1, a1) * (high - low)))
        return np.column_stack(columns)
