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
