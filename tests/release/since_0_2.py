"""The calls and files that release 0.2.0 added, on simulated data.

The tuned defaults may get better, so the numbers of the cases in `TUNED` hold only for the latest release.
"""

import numpy as np

import transq as tq
from benchmarks.trials import Trial, treat_if_high

from . import cases

DEFAULT = tq.TransLasso()
METHODS = {
    "contrasts": DEFAULT,
    "contrasts, target only": tq.Lasso(),
    "DWOLS": tq.DWOLS(),
    "aligned features": tq.TransLasso(shift=tq.AlignedFeatures()),
    "per source": tq.TransLasso(per_source=True),
}
NEW_ROWS = Trial("survival").sample(40, 7)


def outcome_fit(outcome, method=tq.TransLasso):
    trial = Trial(outcome)
    data = trial.sample(450, 1).assign(task=lambda rows: np.where(rows["id"] < 200, "target", "source"))
    # Since 0.3.0 the action stratifies a Cox model. Written so, it is a covariate, as it then was.
    censoring = "~ x + I(A + 0 * x)" if outcome == "survival" else trial.censoring
    options = {"censoring": censoring, "minimize": outcome == "event", "propensity": 0.5}
    return tq.qlearn(trial.formula, data, **cases.LONG, method=method(family=trial.family), **options)


def of_inference(fit):
    values = [fit.evaluate(policy=treat_if_high, estimator=name).table() for name in ("dr", "fqe")]
    return {"intervals": fit.bootstrap(30, seed=3).coef_table(), "dr": values[0], "fqe": values[1]}


def of_advice(policy):
    return {"advice": policy.recommend(NEW_ROWS)}


def of_loaded_fit(fit):
    return cases.of_fit(fit) | of_advice(fit) | {"q": fit.predict(NEW_ROWS)}


def thompson_agent():
    source, chain = cases.chain_data().query("task == 'near' and id % 3 == 0"), cases.CHAIN
    schedule = {"explore": 0, "refit_every": 10, "strategy": "thompson", "method": DEFAULT}
    agent = tq.Agent(chain.formulas, source, action="A", actions=chain.actions, horizon=3, **schedule, seed=4)
    return cases.play(agent, range(14))


CASES = {
    **{f"chain, {name}": lambda m=m: cases.of_fit(cases.chain_fit(m)) for name, m in METHODS.items()},
    "wide, contrasts": lambda: cases.of_fit(cases.wide_fit(30, DEFAULT)),
    **{
        f"{outcome}, OLS": lambda outcome=outcome: of_inference(outcome_fit(outcome, tq.OLS))
        for outcome in ("survival", "score", "event")
    },
}

TUNED = {name for name in CASES if "OLS" not in name}

# How to make each, and what to read from it before it is saved and after it is loaded.
FILES = {
    "survival.json": (lambda: outcome_fit("survival"), of_loaded_fit),
    "event.json": (lambda: outcome_fit("event"), of_loaded_fit),
    "tree.json": (lambda: outcome_fit("score").simplify(), of_advice),
    "thompson.json": (thompson_agent, lambda agent: cases.of_agent(cases.play(agent, range(14, 23)))),
}
