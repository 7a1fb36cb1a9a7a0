"""The calls and files that release 0.3.0 added, on simulated data.

The tuned defaults may get better, so the numbers of the cases in `TUNED` hold only for the latest release.
"""

import numpy as np

import transq as tq
from benchmarks.trials import Trial

from . import cases, since_0_2

NEW_ROWS = since_0_2.NEW_ROWS.assign(z=lambda rows: rows["z"].mask(rows["id"] % 4 == 0))


def trial_fit(outcome, method=None, has_gaps=False, **more):
    trial = Trial(outcome)
    data = trial.sample(450, 1, loses=outcome == "survival")
    data["task"] = np.where(data["id"] < 200, "target", "source")
    if has_gaps:
        data["z"] = data["z"].mask(data["id"] % 5 == 0)
        more["missing"] = "impute"
    return tq.qlearn(trial.formula, data, **cases.LONG, method=method, **more)


def of_effects(fit):
    effects = fit.effects(by="x > 0", bias=0.2)
    tables = {"effects": effects.table(), "by task": effects.by_task(), "test": effects.heterogeneity}
    return {name: table.select_dtypes("number") for name, table in tables.items()}


def of_advice(policy, rows=NEW_ROWS):
    return {"advice": policy.recommend(rows)}


def of_imputing_fit(fit):
    return cases.of_fit(fit) | of_advice(fit) | {"q": fit.predict(NEW_ROWS)}


def of_boosted_fit(fit):
    return of_advice(fit, since_0_2.NEW_ROWS) | {"q": fit.predict(since_0_2.NEW_ROWS)}


def boosted_fit():
    """With an effect that no straight line follows, so that the file holds trees."""
    data = Trial("score").sample(900, 2, loses=False)
    data["R"] += 3 * data["A"] * ((data["x"].abs() < 1) - 0.5)
    keys = {"action": "A", "id": "id", "stage": "stage"}
    return tq.qlearn("R ~ A * (x + z)", data, **keys, learner="boost")


def imputing_agent():
    source, chain = cases.chain_data().query("task == 'near'"), cases.CHAIN
    source = source.assign(health=source["health"].mask(source["id"] % 5 == 0))
    schedule = {"explore": 10, "refit_every": 10, "method": cases.DEFAULT, "missing": "impute"}
    agent = tq.Agent(chain.formulas, source, action="A", actions=chain.actions, horizon=3, **schedule, seed=4)
    return cases.play(agent, range(14))


BY_TASK = tq.by_task({"target": 0.5, "source": "~ x"})
CASES = {
    **{name: since_0_2.CASES[name] for name in sorted(since_0_2.TUNED - {"chain, DWOLS"})},
    "propensities by task": lambda: cases.of_fit(trial_fit("score", propensity=BY_TASK)),
    "effects": lambda: of_effects(trial_fit("score")),
    "effects, OLS": lambda: of_effects(trial_fit("score", tq.OLS())),
    "censoring by arm, OLS": lambda: cases.of_fit(trial_fit("survival", tq.OLS())),
    "imputation, OLS": lambda: of_imputing_fit(trial_fit("score", tq.OLS(), has_gaps=True)),
}

TUNED = {name for name in CASES if "OLS" not in name}

# How to make each, and what to read from it before it is saved and after it is loaded.
FILES = {
    "imputed.json": (lambda: trial_fit("score", has_gaps=True), of_imputing_fit),
    "imputed_tree.json": (lambda: trial_fit("score", has_gaps=True).simplify(), of_advice),
    "boosted.json": (boosted_fit, of_boosted_fit),
    "agent.json": (imputing_agent, lambda agent: cases.of_agent(cases.play(agent, range(14, 23)))),
}
