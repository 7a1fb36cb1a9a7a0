"""The paper's online study, simulated: regret against the length of exploration, and by phase."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd

import transq as tq
from transq.simulate import TwoStage

from .common import LONG, mean_se, options, print_table, ratio_se, repeat
from .peers import AuthorsRecipe

TARGET = TwoStage()
SOURCE = TwoStage((1, 1, 1, 2, 1, 1, 1))
N_SOURCE = 100
LENGTHS = range(1, 21)
EPISODES = 100  # after exploring, and in each phase
N_PHASES = 5
ALONE = "No transfer"
METHODS = {
    ALONE: tq.Lasso(),
    "TransLasso.paper()": tq.TransLasso.paper(),
    "Authors' recipe": AuthorsRecipe(),
    "TransLasso()": tq.TransLasso(),
}


def _source(seed: int) -> pd.DataFrame:
    return SOURCE.sample(N_SOURCE, [seed, 1])


def _agent(name: str, seed: int, **schedule: int) -> tq.Agent:
    source = None if name == ALONE else _source(seed)
    keys: dict[str, Any] = {"action": "A", "actions": TARGET.actions, "horizon": TARGET.horizon}
    return tq.Agent(TARGET.formulas, source, **keys, **schedule, method=METHODS[name], seed=seed)


def _expected_regret(fit: Any, seed: int) -> float:
    """Of one episode under the fit. Ties are broken at random, as the agent breaks them."""
    rng = np.random.default_rng([seed, 2])

    def greedy(rows: pd.DataFrame, stage: int) -> np.ndarray:
        q = fit.predict(rows, stage)
        best = q.to_numpy() == q.to_numpy().max(axis=1, keepdims=True)
        return q.columns.to_numpy()[np.argmax(best * rng.random(best.shape), axis=1)]

    return TARGET.regret(greedy, n=1000, seed=[seed, 3])


def _committed(name: str, seed: int) -> dict[Any, float]:
    """By exploration length. An agent commits to `qlearn`'s fit of its first episodes, so one run serves all."""
    agent = _agent(name, seed, explore=max(LENGTHS) + 1)
    tq.run_episodes(agent, TARGET.env(), max(LENGTHS), seed=seed)
    explored, regrets = agent.history.assign(task="target"), {}
    sources = [] if name == ALONE else [_source(seed).assign(task="source")]
    for length in LENGTHS:
        data = pd.concat([*sources, explored[explored["id"] <= length]], ignore_index=True)
        fit = tq.qlearn(TARGET.formulas, data, **LONG, method=METHODS[name], seed=seed)
        regrets[length] = EPISODES * _expected_regret(fit, seed)
    return regrets


def exploration(args: argparse.Namespace) -> pd.DataFrame:
    """The mean regret of the 100 episodes after exploring: exploration lengths by methods."""
    runs = {name: repeat(_committed, args, name) for name in METHODS}
    rows = [{"Episodes explored": n, **{name: mean_se(r[n], 1) for name, r in runs.items()}} for n in LENGTHS]
    means = {name: r.mean(axis=1) for name, r in runs.items()}
    rows.append({"Episodes explored": "Mean", **{name: mean_se(m, 1) for name, m in means.items()}})
    ratios = {name: ratio_se(m, means[ALONE]) for name, m in means.items() if name != ALONE}
    rows.append({"Episodes explored": "Ratio to no transfer", **ratios})
    print_table(f"Regret in the {EPISODES} episodes after exploring ({args.runs} runs)", rows)
    return pd.DataFrame({name: r.mean() for name, r in runs.items()}).rename_axis("explore")


def _by_phase(name: str, seed: int) -> dict[Any, float]:
    agent = _agent(name, seed, explore=0, refit_every=EPISODES)
    regret = tq.run_episodes(agent, TARGET.env(), N_PHASES * EPISODES, seed=seed)["regret"].cumsum()
    return dict(enumerate(regret.iloc[EPISODES - 1 :: EPISODES], 1))


def phased(args: argparse.Namespace) -> pd.DataFrame:
    """The mean cumulative regret at the end of each phase: phases by methods."""
    runs = {name: repeat(_by_phase, args, name) for name in METHODS}
    phases = range(1, N_PHASES + 1)
    rows = [{"Phase": n, **{name: mean_se(r[n], 1) for name, r in runs.items()}} for n in phases]
    print_table(f"Cumulative regret, refitting every {EPISODES} episodes ({args.runs} runs)", rows)
    return pd.DataFrame({name: r.mean() for name, r in runs.items()}).rename_axis("phase")


if __name__ == "__main__":
    parts = {"exploration": exploration, "phased": phased}
    arguments = options(__doc__, 200, parts)
    for part in arguments.only:
        parts[part](arguments)
