"""Files of format version 1, from simulated data. Every release must open them: never write them again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import transq as tq

FOLDER = Path(__file__).parent / "version1"


def test_a_version_1_fit_predicts_as_it_did():
    fit = tq.load(FOLDER / "fit.json")
    expected = pd.read_csv(FOLDER / "fit_predictions.csv", parse_dates=["visit"])
    q = fit.predict(expected[["id", "visit", "x", "age", "g"]])
    assert list(q) == [("new", 0), ("new", 1), ("old", 0), ("old", 1)]
    np.testing.assert_allclose(q, expected[["new/0", "new/1", "old/0", "old/1"]], rtol=1e-10)
    assert fit.stages == [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-07-01")]
    assert "gamma=0.9" in str(fit.summary())


def test_a_version_1_agent_resumes():
    agent, expected = tq.load(FOLDER / "agent.json"), pd.read_csv(FOLDER / "agent_predictions.csv")
    history = agent.history
    pd.testing.assert_frame_equal(history, expected[list(history)], check_dtype=False)
    np.testing.assert_allclose(agent.fit.predict(history), expected[["Q -1", "Q 1"]], rtol=1e-10)
    assert agent.open_episodes == {"waiting": "observe", "between": "act"}
    assert agent.act("between", {"S": 1, "z1": 0.0}) == 1
    assert agent._progress.rng.random() == 0.5414612202490917

    pytest.importorskip("gymnasium")
    agent.observe("between", 4.0)
    tq.run_episodes(agent, tq.simulate.TwoStage(n_noise=1).env(), 18)
    assert agent.fit.stage_table()["n_target"].tolist() == [26, 26]
