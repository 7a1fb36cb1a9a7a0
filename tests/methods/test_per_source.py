"""Removing each source's own sparse difference."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import transq as tq

KEYS = {"action": "A", "task": "task", "target": 0}


def cohorts(n, binary=False):
    """Source k differs by 3 in covariate k, and source 1 in its effect too."""
    rng = np.random.default_rng(0)
    task = np.repeat(np.arange(7), [30, *[n] * 6])
    x, action = rng.normal(size=(len(task), 12)), rng.integers(2, size=len(task))
    signal = x[:, :3].sum(axis=1) + action * (0.5 - x[:, 0])
    signal += 3 * (task > 0) * x[np.arange(len(task)), task] + 3 * (task == 1) * action * x[:, 0]
    y = rng.random(len(task)) < expit(signal) if binary else signal + 0.5 * rng.normal(size=len(task))
    return pd.DataFrame(x).add_prefix("x").assign(A=action, task=task, y=1.0 * y)


def error(fit):
    truth = pd.Series({"x0": 1, "x1": 1, "x2": 1, "A": 0.5, "A:x0": -1})
    return (fit.params[1].sub(truth, fill_value=0) ** 2).sum()


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
@pytest.mark.parametrize(("family", "n", "most"), [("gaussian", 150, 0.03), ("binomial", 1000, 1.0)])
def test_sources_that_each_differ_in_their_own_terms_are_pooled_without_those(family, n, most):
    data = cohorts(n, binary=family == "binomial")
    plain, removed = (
        tq.qlearn("y ~ A * .", data, **KEYS, method=tq.TransLasso(family=family, per_source=choice))
        for choice in (False, True)
    )
    assert error(removed) < min(most, 0.5 * error(plain))


def test_refits_keep_the_option_and_the_responses_are_the_observed_ones():
    data = cohorts(150)
    fit = tq.qlearn("y ~ A * .", data, **KEYS, method=tq.TransLasso(per_source=True))
    again = tq.qlearn("y ~ A * .", data, **KEYS, method=fit.tuned_methods)
    assert again.params.to_numpy() == pytest.approx(fit.params.to_numpy(), abs=1e-8)
    assert fit.pseudo_responses[1].tolist() == data["y"].tolist()


def test_a_sources_confounding_does_not_pass_for_its_own_difference():
    rng, n, sizes = np.random.default_rng(0), 4150, []
    for _ in range(4):
        data = pd.DataFrame(
            {"x": rng.normal(size=n), "task": np.repeat(["t", "care", "trial"], [150, 2000, 2000])}
        )
        data["A"] = 1 * (rng.random(n) < expit((data["x"] - 1) * (data["task"] == "care")))
        data["Y"] = data["x"] ** 2 + rng.normal(size=n)
        fit = tq.qlearn(
            "Y ~ A * x", data, action="A", task="task", target="t", method=tq.TransLasso(per_source=True)
        )
        sizes.append(fit.params[1][["A", "A:x"]].abs().max())
    assert max(sizes) < 0.15
