"""Files of format version 2, from simulated data. Every release must open them: never write them again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import transq as tq

FOLDER = Path(__file__).parent / "version2"
EXPECTED = pd.read_csv(FOLDER / "fit_predictions.csv")


def test_a_version_2_fit_keeps_its_support_and_its_propensity_formula():
    fit = tq.load(FOLDER / "fit.json")
    np.testing.assert_allclose(fit.predict(EXPECTED), EXPECTED[["Q0", "Q1"]], rtol=1e-10)
    assert fit.recommend(EXPECTED).tolist() == EXPECTED["advice"].tolist()
    assert (EXPECTED["advice"] != (EXPECTED["Q1"] > EXPECTED["Q0"])).any()
    with pytest.warns(tq.TransQWarning, match="Poor overlap"):
        inherited, given = (
            fit.evaluate(EXPECTED, estimator="ipw", propensity=p) for p in (None, "~ x0 + x2")
        )
    assert inherited.value == given.value


def test_a_version_2_agent_resumes():
    agent, states = tq.load(FOLDER / "agent.json"), EXPECTED[["x0", "x1", "x2"]].head(12).to_dict("records")
    assert [agent.act(i, state) for i, state in enumerate(states)] == [0, 0, 1, 0, 0, 0, 0, 1, 0, 1, 1, 1]


def test_a_version_2_binomial_fit_and_its_tree_open():
    new = pd.DataFrame({"x": [-1.5, -0.2, 0.4, 1.5], "z": [0, 1, -1, 0.5]})
    fit, tree = tq.load(FOLDER / "binomial.json"), tq.load(FOLDER / "tree.json")
    np.testing.assert_allclose(fit.predict(new, stage=1).iloc[0], [0.4297724917, 0.3285603953])
    assert fit.recommend(new, stage=1).tolist() == [1, 0, 0, 0]
    assert [tree.recommend(new, stage=t).tolist() for t in (1, 2)] == [[1, 1, 0, 0], [1, 0, 0, 0]]


def test_a_version_2_thompson_agent_keeps_its_draws():
    agent = tq.load(FOLDER / "thompson.json")
    assert [agent.act(i, {"x": i / 4 - 1}) for i in range(10)] == [0, 0, 0, 0, 1, 1, 0, 0, 0, 1]
    agent.observe(0, 0.0)
    assert agent.history["probability"].tolist() == [0.78]
