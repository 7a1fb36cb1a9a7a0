"""Running an agent in a Gymnasium environment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, check_integer, few, show
from ..trajectories.layout import find_label
from .agent import Agent


def run_episodes(
    agent: Agent,
    env: Any,
    n_episodes: int,
    *,
    state: Callable[[Any], Mapping[str, Any]] | None = None,
    true_q: Callable[[Any, int], Any] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Let an agent act and learn in a Gymnasium environment, and report each episode's reward and regret.

    An episode lasts until the agent's horizon. If the environment terminates sooner it has ended, and if it is
    truncated sooner it is censored at its last state.

    Parameters
    ----------
    agent : Agent
        It keeps what it learns, so a second call continues the first.
    env : gymnasium.Env
    n_episodes : int
    state : callable, optional
        From an observation to the agent's state. By default a simulated model's columns keep their names, a
        vector is `x1, x2, ...`, a discrete observation is `x`, and a dict's keys are its columns.
    true_q : callable, optional
        `f(observation, t)`, with t counted from 1: the optimal Q-values, in the order of the environment's
        actions or as a dict by the agent's. By default `info["true_q"]`, if the environment gives it.
    seed : int
        Seeds the environment, together with each episode's id.

    Returns
    -------
    DataFrame
        A row for each episode, indexed by its id: `steps`; `reward`, the sum of `gamma^(t-1) r_t`; `regret`, the
        sum of `gamma^(t-1) (V*_t(s) - Q*_t(s, a))`, or NaN if Q* is unknown; `exploring`; and `truncated`.

    Examples
    --------
    >>> import transq as tq
    >>> model = tq.simulate.TwoStage(n_noise=2)
    >>> agent = tq.Agent(model.formulas, model.sample(200), action="A", actions=[-1, 1], horizon=2, explore=20)
    >>> episodes = tq.run_episodes(agent, model.env(), 50)
    >>> float(episodes.query("not exploring")["regret"].mean()) < 0.1
    True
    """
    if not isinstance(agent, Agent):
        raise TransQError(f"agent must be a tq.Agent, not a {type(agent).__name__}.")
    if not all(hasattr(env, name) for name in ("reset", "step", "action_space")):
        hint = " Write model.env()." if hasattr(env, "env") else ""
        raise TransQError(f"env must be a Gymnasium environment, not a {type(env).__name__}.{hint}")
    for name, function in (("state", state), ("true_q", true_q)):
        if function is not None and not callable(function):
            raise TransQError(f"{name} must be a function, not {show(function)[:80]}.")
    check_integer("seed", seed)
    run = _Run(agent, env, state, true_q)
    unused = (key for key in itertools.count(1) if not agent._has_used(key) and not agent._has_used(str(key)))
    ids = list(itertools.islice(unused, check_integer("n_episodes", n_episodes, 1)))
    rows = [run.episode(key, int(np.random.SeedSequence([seed, key]).generate_state(1)[0])) for key in ids]
    return pd.DataFrame(rows, pd.Index(ids, name="episode"))


class _Run:
    def __init__(self, agent: Agent, env: Any, state: Any, true_q: Any) -> None:
        self.agent, self.env, self.given_state, self.true_q = agent, env, state, true_q
        self.plan, inner = agent._plan, getattr(env, "unwrapped", env)
        self.columns = getattr(inner, "columns", None)
        self.labels = list(dict.fromkeys(label for actions in self.plan.actions for label in actions))
        self.moves = _moves(self.labels, env.action_space, getattr(inner, "action_labels", None))
        self.gamma = float(self.plan.call.gamma)
        # A simulated model's Q* is defined by its own discount.
        self.true_gamma = (
            self.gamma if true_q else getattr(getattr(inner, "model", None), "gamma", self.gamma)
        )

    def episode(self, key: int, seed: int) -> dict[str, Any]:
        agent, horizon = self.agent, len(self.plan.stages)
        observation, info = self.env.reset(seed=seed)
        exploring, total, regret, is_cut = agent.fit is None, 0.0, 0.0, False
        for t in range(horizon):
            q = self.true_q(observation, t + 1) if self.true_q else info.get("true_q")
            label = agent.act(key, self.state(observation))
            regret += self.true_gamma**t * self.shortfall(q, label)
            observation, reward, terminated, truncated, info = self.env.step(self.moves[label][0])
            agent.observe(key, reward, done=bool(terminated))
            total += self.gamma**t * float(reward)
            is_cut = bool(truncated) and not terminated and t + 1 < horizon
            if is_cut:
                agent.censor(key, self.state(observation))
            if terminated or truncated:
                break
        return {
            "steps": t + 1,
            "reward": total,
            "regret": regret,
            "exploring": exploring,
            "truncated": is_cut,
        }

    def state(self, observation: Any) -> Mapping[str, Any]:
        if self.given_state is not None:
            return self.given_state(observation)
        if self.columns is not None and getattr(observation, "shape", None) == (len(self.columns),):
            named = dict(zip(self.columns, observation.tolist(), strict=True))
            return {name: value for name, value in named.items() if name != "stage"}  # the agent has its own
        return _flattened(observation, "")

    def shortfall(self, q: Any, label: Any) -> float:
        """How much worse the Q* of the action taken is than the best."""
        if q is None:
            return np.nan
        if isinstance(q, Mapping):
            position, values = find_label(label, list(q)), np.array(list(q.values()), dtype=float)
        else:
            position, values = self.moves[label][1], np.ravel(np.asarray(q, dtype=float))
            position = (
                position if len(values) == getattr(self.env.action_space, "n", len(self.labels)) else None
            )
        if position is None:
            raise TransQError(f"true_q must give a value for each action, not {show(q)[:80]}.")
        merits = -values if self.plan.call.minimize else values
        return float(np.nanmax(merits) - merits[position])


def _moves(labels: Sequence[Any], space: Any, names: Sequence[Any] | None) -> dict[Any, tuple[Any, int]]:
    """For each of the agent's actions, what the environment takes, and its position among the true Q-values."""
    if hasattr(space, "start") and np.shape(getattr(space, "n", [])) == ():  # Discrete
        start = int(space.start)
        known = list(range(start, start + int(space.n)) if names is None else names)
        found = [find_label(label, known) for label in labels]
        if None in found and names is None and len(labels) == len(known):
            found = list(range(len(labels)))
        if None in found:
            raise TransQError(
                f"The agent's actions are {few(labels, 10)}, but the environment's are {few(known, 10)}."
            )
        return {label: (start + i, i) for label, i in zip(labels, found, strict=True) if i is not None}
    moves = {}
    for i, label in enumerate(labels):
        try:
            move = label if space.shape is None else np.asarray(label, space.dtype).reshape(space.shape)
        except (TypeError, ValueError):
            move = None
        if move is None or not space.contains(move):
            raise TransQError(f"The action {show(label)} is not in the environment's action space, {space}.")
        moves[label] = move, i
    return moves


def _flattened(observation: Any, name: str) -> dict[str, Any]:
    """An observation's single values, each with a name."""
    if isinstance(observation, Mapping):
        parts = {f"{name}_{key}" if name else str(key): value for key, value in observation.items()}
    elif isinstance(observation, tuple | list) or np.ndim(observation):
        values = observation.ravel().tolist() if isinstance(observation, np.ndarray) else observation
        stem = f"{name}_" if name[-1:].isdigit() else name or "x"
        parts = (
            {name: values[0]}
            if name and len(values) == 1
            else {f"{stem}{i}": v for i, v in enumerate(values, 1)}
        )
    else:
        return {name or "x": observation}
    return {key: value for part, inner in parts.items() for key, value in _flattened(inner, part).items()}
