"""Simulated sepsis cohorts, and the exact value of a policy in them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..arrays import Floats
from ..errors import TransQError, check_integer, check_number, few, nearest, show
from ..fit import Fit
from ..trajectories import choose
from .doses import ACTIONS
from .dynamics import DEATH, FLUID, N_STATES, SURVIVAL, VASOPRESSOR, Dynamics, load
from .recipe import DOSES_FOLLOW_STATE, GAMMA, Study, prepare
from .reward import Reward, penalty


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """Simulated patients from the package icu-sepsis, a decision process estimated from MIMIC-III.

    Cohorts share its transitions, and differ in their starting states and rewards. A state has a mean `SOFA`
    score in points, and 47 features, which are `x1` to `x47` here. All but the first four are standardised. `x45`
    and `x3` are the state's typical doses of fluid and vasopressor. This needs the extra "sepsis".

    Parameters
    ----------
    severity : float
        Multiplies each starting state's probability by `exp(severity * SOFA)`. Above 0 is sicker.
    reward : Reward
        By default the recipe's, with SOFA from 0 to 6 as its only range.
    gamma : float
        The discount.
    horizon : int
        The most stages that a stay records, and that a policy governs.
    follow_up : bool
        A patient who is still in the unit at the horizon stays in the clinicians' care, and the eventual
        outcome is credited to the last stage. With False, such a patient counts as having died.

    References
    ----------
    Choudhary, Gupta and Thomas (2024), "ICU-Sepsis: A Benchmark MDP Built from Real Medical Data",
    Reinforcement Learning Conference.

    Examples
    --------
    >>> import transq as tq
    >>> sicker = tq.sepsis.Cohort(severity=0.2)
    >>> sicker.value("clinicians") < tq.sepsis.Cohort().value("clinicians")
    True
    """

    severity: float = 0.0
    reward: Reward = field(default_factory=lambda: Reward(ranges={"SOFA": (0, 6)}))
    gamma: float = GAMMA
    horizon: int = 20
    follow_up: bool = True

    def __post_init__(self) -> None:
        check_number("severity", self.severity, -10, 10)
        check_number("gamma", self.gamma, 0, 1)
        check_integer("horizon", self.horizon, 1)
        if not isinstance(self.follow_up, bool):
            raise TransQError(f"follow_up must be True or False, not {show(self.follow_up)}.")
        if not isinstance(self.reward, Reward):
            raise TransQError(f"reward must be tq.sepsis.Reward(...), not {show(self.reward)}.")
        features = load().features
        if unknown := [name for name in self.reward.ranges if name not in features]:
            raise TransQError(
                f"Simulated patients have only SOFA and x1 to x47, not {few(unknown)}. Give the reward other "
                "ranges, as in Reward(ranges={'SOFA': (0, 6)})."
            )

    @property
    def actions(self) -> list[str]:
        """The nine actions: fluid, then vasopressor."""
        return list(ACTIONS)

    def sample(self, n: int, seed: Any = 0) -> pd.DataFrame:
        """Simulate `n` stays under the clinicians' policy, as a table that `prepare` reads.

        Returns
        -------
        DataFrame
            `id`, `stage`, the features, the levels of `fluid` and `vasopressor` (1 to 5), and `died`. A row's doses
            were chosen in its state. `prepare` knows that from the frame's `attrs`; if those are lost, as in a
            CSV file, give it `pairing="same"`.

        Examples
        --------
        >>> import transq as tq
        >>> list(tq.sepsis.Cohort().sample(5))
        ['id', 'stage', 'x1', ..., 'x47', 'SOFA', 'fluid', 'vasopressor', 'died']
        """
        check_integer("n", n, 1)
        dynamics, rng = load(), _generator(seed)
        present, state = np.arange(n), rng.choice(N_STATES, n, p=self._start(dynamics))
        died, steps = np.zeros(n, int), []
        for t in range(self.horizon):
            dose = dynamics.doses.draw(state, rng)
            steps.append(np.stack([present, np.full(len(present), t), state, dose]))
            state = dynamics.moves.draw(state * len(FLUID) + dose, rng)
            died[present[state == DEATH]] = 1
            present, state = present[state < N_STATES], state[state < N_STATES]
        died[present] = rng.random(len(present)) >= self._survival_after(dynamics)[state]

        rows = np.hstack(steps)
        stay, time, state, dose = rows[:, np.argsort(rows[0], kind="stable")]
        keys = pd.DataFrame({"id": stay + 1, "stage": time + 1})
        frame = pd.concat([keys, dynamics.features.take(state).reset_index(drop=True)], axis=1)
        frame = frame.assign(fluid=FLUID[dose], vasopressor=VASOPRESSOR[dose], died=died[stay])
        frame.attrs[DOSES_FOLLOW_STATE] = True
        return frame

    def value(self, policy: Any) -> float:
        """A policy's expected discounted reward from admission, exactly, by dynamic programming.

        Parameters
        ----------
        policy : str, Fit or callable
            "clinicians"; "optimal"; an action, always taken; a fit; or a function `f(rows, stage)` that
            returns an action for each row of features.

        Returns
        -------
        float

        Notes
        -----
        A fit's rule for stage t is applied at the t-th step after admission, and its last rule after that.
        Under `align="end"` a row's stage depends on how long the stay will last, which nobody knows at the
        bedside. Such a fit is therefore run as if every stay would be of the greatest length.

        Examples
        --------
        >>> import transq as tq
        >>> cohort = tq.sepsis.Cohort()
        >>> def by_sofa(rows, stage):
        ...     return ["high/low" if sofa > 8 else "low/low" for sofa in rows["SOFA"]]
        >>> cohort.value(by_sofa) < cohort.value("optimal")
        True
        """
        dynamics, reward = load(), self.reward
        onward = dynamics.transitions[:, :, :N_STATES]
        ending = dynamics.transitions[:, :, [DEATH, SURVIVAL]] @ np.array([reward.died, reward.survived])
        measured = {name: dynamics.features[name].to_numpy() for name in reward.ranges}
        cost = penalty(reward, {name: values[:, None] for name, values in measured.items()}, measured)
        immediate = ending - np.einsum("san,sn->sa", onward, np.broadcast_to(cost, (N_STATES, N_STATES)))

        outcome = reward.died + (reward.survived - reward.died) * self._survival_after(dynamics)
        values = _follow(policy, ending + onward @ outcome, self.horizon, dynamics)
        for stage in range(self.horizon - 1, 0, -1):
            values = _follow(policy, immediate + self.gamma * (onward @ values), stage, dynamics)
        return float(self._start(dynamics) @ values)

    def _start(self, dynamics: Dynamics) -> Floats:
        weights = dynamics.start * softmax(self.severity * dynamics.features["SOFA"].to_numpy())
        return weights / weights.sum()

    def _survival_after(self, dynamics: Dynamics) -> Floats:
        """By state, the chance that a patient who is there at the horizon is recorded as surviving."""
        return dynamics.survival * self.follow_up


def simulate(tasks: Mapping[Any, tuple[Cohort, int]], seed: Any = 0) -> Study:
    """Simulate several cohorts and pass them through `prepare`, each with its own reward.

    Parameters
    ----------
    tasks : dict
        From label to `(cohort, stays)`. The first is the target, and its discount is the study's.
    seed : int

    Returns
    -------
    Study
        Its covariates are `x1` to `x47`, and its column `task` holds the labels.

    Examples
    --------
    >>> import transq as tq
    >>> target, source = tq.sepsis.Cohort(severity=0.1, horizon=3), tq.sepsis.Cohort(horizon=3)
    >>> study = tq.sepsis.simulate({"target": (target, 200), "source": (source, 400)})
    >>> target.value(study.fit(align="start")) < target.value("optimal")
    True
    """
    entries = list(tasks.values()) if isinstance(tasks, Mapping) else []
    if not entries or not all(
        isinstance(e, tuple | list) and len(e) == 2 and isinstance(e[0], Cohort) for e in entries
    ):
        raise TransQError(
            "tasks must be a dict such as {'target': (Cohort(), 200), 'source': (Cohort(), 2000)}."
        )
    frames, before = [], 0
    for label, (cohort, n), rng in zip(tasks, entries, _generator(seed).spawn(len(tasks)), strict=True):
        frame = cohort.sample(n, rng)
        frames.append(frame.assign(id=frame["id"] + before, task=label))
        before += n
    table = pd.concat(frames, ignore_index=True)
    table.attrs[DOSES_FOLLOW_STATE] = True
    study = prepare(
        table,
        id="id",
        stage="stage",
        task="task",
        target=next(iter(tasks)),
        fluid="fluid",
        vasopressor="vasopressor",
        doses="levels",
        died="died",
        covariates=list(load().features.columns.drop("SOFA")),
        reward={label: cohort.reward for label, (cohort, _) in tasks.items()},
    )
    return replace(study, arguments=study.arguments | {"gamma": entries[0][0].gamma})


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TransQError(f"seed must be a whole number of at least 0, not {show(seed)}.") from None


def _follow(policy: Any, q: Floats, stage: int, dynamics: Dynamics) -> Floats:
    """Each state's value when the policy chooses among these Q-values."""
    if isinstance(policy, str):
        if policy == "optimal":
            return q.max(axis=1)
        if policy == "clinicians":
            return (q * dynamics.clinicians).sum(axis=1)
        if policy not in ACTIONS:
            raise TransQError(
                f"There is no policy {policy!r}. {nearest(policy, ['clinicians', 'optimal', *ACTIONS])}"
            )
    if isinstance(policy, Fit):
        if any(rule.looks_back for rule in policy.policy.rules):
            raise TransQError(
                "An exact value needs a policy of the current state alone, but this fit uses lag()."
            )
        stage = policy.stages[min(stage, len(policy.stages)) - 1]
    return q[np.arange(N_STATES), choose(policy, ACTIONS, stage, dynamics.features)]
