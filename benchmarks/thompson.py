"""The regret of Thompson sampling and of the greedy agent, with a wrong source, a good one and none. Simulated."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import transq as tq
from transq.simulate import Chain

from .common import mean_se, options, print_table, repeat
from .online import N_SOURCE, SOURCE, TARGET

REFIT_EVERY = 20
LONG = Chain(5, 3)
# By study: the target, a wrong source, a source's subjects, and the episodes.
STUDIES = {
    "two_stages": (TARGET, SOURCE, N_SOURCE, 500),
    "five_stages": (LONG, replace(LONG, transition_shift=-3.0), 300, 300),
}


def _regret(study: str, source: Any, strategy: str, seed: int) -> dict[str, float]:
    model, _, n_source, n_episodes = STUDIES[study]
    keys = {"action": "A", "actions": model.actions, "horizon": model.horizon, "explore": 0}
    rows = None if source is None else source.sample(n_source, [seed, 1])
    agent = tq.Agent(model.formulas, rows, **keys, refit_every=REFIT_EVERY, strategy=strategy, seed=seed)
    regret = tq.run_episodes(agent, model.env(), n_episodes, seed=seed)["regret"]
    return {"all": regret.sum(), "last": regret.iloc[-100:].sum()}


def run(study: str, args: argparse.Namespace) -> None:
    model, wrong, _, n_episodes = STUDIES[study]
    rows = []
    for name, source in {"Wrong": wrong, "Good": model, "None": None}.items():
        for strategy in ("thompson", "greedy") if source else ("thompson",):
            runs = repeat(_regret, args, study, source, strategy)
            rows.append({"Source": name, "Strategy": strategy, "Regret": mean_se(runs["all"], 1)})
            rows[-1] |= {"Worst run": f"{runs['all'].max():.0f}", "In the last 100": mean_se(runs["last"], 1)}
    print_table(
        f"{model.horizon} stages, {len(model.actions)} actions, {n_episodes} episodes ({args.runs} runs)",
        rows,
    )


if __name__ == "__main__":
    arguments = options(__doc__, 20, STUDIES)
    for part in arguments.only:
        run(part, arguments)
