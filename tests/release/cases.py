"""Calls whose numbers are pinned. They are release 0.1.0's, on simulated data, with later ingredients switched off.

`test_golden.py` compares what they return with that release's record.
"""

import functools

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import transq as tq
from transq.simulate import Chain, TwoStage

TRIAL_FORMULAS = ["~ A1 * severity + age", "Y ~ A1 * severity + A2 * (response + A1) + anxiety + age"]
LONG = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": "target"}
CHAIN = Chain(3, 3, n_noise=4, effects=(0.5,), correlation=0.5)
WIDE = TwoStage(n_noise=40, correlation=0.6, effects=(0.5, -0.5))

OFF = {"separate_contrasts": False}
DEFAULT = tq.TransLasso(**OFF)
METHODS = {
    "default": DEFAULT,
    "Lasso": tq.Lasso(**OFF),
    "OLS": tq.OLS(),
    "paper": tq.TransLasso.paper(c1=0.5),
    "paper at given penalties": tq.TransLasso.paper(lambda_source=0.01, lambda_target=0.05),
    "unguarded": tq.TransLasso(guard=False, pool_target=False, relax=False, adaptive=False, **OFF),
    "raw columns": tq.TransLasso(
        standardize=False, free_action=False, free_intercept=False, n_folds=4, **OFF
    ),
    "no re-targeting": tq.TransLasso(retarget=False, **OFF),
    "importance weights": tq.TransLasso(shift=tq.ImportanceWeights(), **OFF),
    "MMD weights": tq.TransLasso(shift=tq.MMDWeights(whole_rows=True), **OFF),
}


def trial_fit(method=DEFAULT, **more):
    keys = {"action": ["A1", "A2"], "task": "site", "target": "rural"}
    return tq.qlearn(TRIAL_FORMULAS, tq.datasets.load_trial(), **keys, method=method, **more)


@functools.cache
def chain_data():
    """Three actions, a near source, one with other transitions and one with other rewards."""
    near, moved, far = (
        Chain(3, 3, *shifts, n_noise=4, effects=(0.5,), correlation=0.5)
        for shifts in ((0.1, 0.0), (0.0, 3.0), (-2.0, 0.0))
    )
    tasks = {"target": (CHAIN, 70), "near": (near, 150), "moved": (moved, 120), "far": (far, 100)}
    data = tq.simulate.cohorts(tasks, seed=1)
    data = data[(data["stage"] < 3) | (data["id"] % 7 > 0)]  # some end early
    return data.assign(ward=data["id"] % 12, weight=1 + data["id"] % 3)


def chain_fit(method=DEFAULT, **more):
    return tq.qlearn(CHAIN.formulas, chain_data(), **LONG, gamma=0.9, method=method, **more)


def wide_fit(n_target, method=DEFAULT):
    """More terms than target subjects."""
    data = tq.simulate.cohorts({"target": (WIDE, n_target), "source": (WIDE, 120)}, seed=2)
    return tq.qlearn(WIDE.formulas, data, **LONG, method=method)


def of_fit(fit):
    tuning = fit.stage_table().filter(regex="lambda|share|error|gain")
    return {"coefficients": fit.coef_table(), "tuning": tuning, "value": fit.value}


def of_bootstrap(fit, new, **options):
    boot = fit.bootstrap(n_boot=30, seed=3, **options)
    return {
        "table": boot.coef_table(),
        "percentile": boot.conf_int(method="percentile"),
        "advantage": boot.advantage(new, stage=1).select_dtypes(float),
        "m": boot.m,
    }


def of_values(fit, **options):
    return {
        name: fit.compare(estimator=name, n_repeats=1, **options).table() for name in ("dr", "ipw", "wipw")
    }


def two_step():
    fit = trial_fit(tq.TwoStep(Ridge(), Ridge(10.0)))
    return {"q": fit.predict(tq.datasets.load_trial().head(8), stage=1)}


def held_out_values():
    def by_marker(rows, stage):
        return np.where(rows["m1"] > 0, 1, 2)

    new = CHAIN.sample(150, seed=9).assign(weight=lambda rows: 1 + rows["id"] % 2)
    policies = [by_marker, [0, 1, 2], chain_fit(tq.OLS())]
    return {"values": chain_fit(weights="weight").compare(new, policies, propensity="~ health").table()}


def assumptions():
    found = chain_fit().check_assumptions(n_permutations=19)
    return {"sources": found.sources, "coverage": found.coverage}


def play(agent, episodes):
    """Run these episodes of the chain, each with its own seed."""
    for episode in episodes:
        rng = np.random.default_rng(episode)
        state = CHAIN.start(1, rng)
        for t in range(CHAIN.horizon):
            action = agent.act(episode, dict(zip(CHAIN.columns, state[0], strict=True)))
            reward, state = CHAIN.step(t, state, np.array([action]), rng)
            agent.observe(episode, reward[0])
    return agent


def new_agent(has_source=True):
    source = chain_data().query("task == 'near'") if has_source else None
    schedule = {"explore": 10, "refit_every": 10, "method": DEFAULT if has_source else tq.Lasso(**OFF)}
    return tq.Agent(CHAIN.formulas, source, action="A", actions=CHAIN.actions, horizon=3, **schedule, seed=4)


def of_agent(agent):
    return {"history": agent.history[["A", "R", "probability"]], "coefficients": agent.fit.coef_table()}


def stream():
    data = chain_data()
    found = tq.Stream(
        CHAIN.formulas, action="A", horizon=3, gamma=0.9, sweep_every=15, capacity=50, method=DEFAULT
    )
    found.extend(data.query("task == 'near'"))
    steps = data.query("task == 'target'").eval("time = id + 4.5 * stage")  # many episodes are open at once
    for step in steps.sort_values(["time", "id"]).to_dict("records"):
        found.add(step["id"], step, done=step["stage"] == 2 and step["id"] % 7 == 0)
    found.sweep()
    return {"swept": found.params, "refitted": found.refit().params, "sweeps": found.n_sweeps}


CASES = {
    **{f"trial, {name}": lambda m=m: of_fit(trial_fit(m)) for name, m in METHODS.items()},
    **{f"chain, {name}": lambda m=m: of_fit(chain_fit(m)) for name, m in METHODS.items()},
    "chain, weighted and aligned at the end": lambda: of_fit(chain_fit(weights="weight", align="end")),
    "wide, default": lambda: of_fit(wide_fit(30)),
    "wide, Lasso": lambda: of_fit(wide_fit(30, tq.Lasso(**OFF))),
    "wide, five subjects": lambda: of_fit(wide_fit(5)),
    "two steps": two_step,
    "bootstrap, trial": lambda: of_bootstrap(trial_fit(), tq.datasets.load_trial().head(4)),
    "bootstrap, OLS": lambda: of_bootstrap(trial_fit(tq.OLS()), tq.datasets.load_trial().head(4), m="n"),
    "bootstrap, clusters": lambda: of_bootstrap(chain_fit(), chain_data().head(4), cluster="ward"),
    "bootstrap, wide": lambda: of_bootstrap(wide_fit(40), WIDE.sample(2, seed=5)),
    "values, trial": lambda: of_values(trial_fit(), propensity=0.5),
    "values, fitted propensities": lambda: of_values(chain_fit(), propensity="~ m1", cluster="ward"),
    "values, held out": held_out_values,
    "assumptions": assumptions,
    "agent": lambda: of_agent(play(new_agent(), range(32))),
    "agent without a source": lambda: of_agent(play(new_agent(has_source=False), range(32))),
    "stream": stream,
}


def flat(found):
    """A case's results, each as one array."""
    return {
        name: np.ravel(pd.DataFrame(np.atleast_1d(value)).to_numpy(float)) for name, value in found.items()
    }
