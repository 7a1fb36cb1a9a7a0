import os
from pathlib import Path

import pandas as pd
import pytest

import transq as tq

SHARED = Path(os.environ.get("TRANSQ_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    """Reads a real study's CSV by name, or skips the test where those files are absent."""

    def read(name):
        path = SHARED / f"{name.removesuffix('.csv')}.csv"
        if not path.exists():
            pytest.skip(f"{path.name} is not distributed with the project")
        return pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def simulated():
    """Simulates a target and sources, and returns the frame with a function that fits it."""

    def make(model, n_target, *sources, seed=0):
        tasks = {"target": (model, n_target), **{f"source {k + 1}": s for k, s in enumerate(sources)}}
        frame = tq.simulate.cohorts(tasks, seed)

        def fit(method=None, data=frame, formula=model.formulas, **more):
            keys = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": "target"}
            return tq.qlearn(formula, data, **keys, gamma=model.gamma, method=method, **more)

        return frame, fit

    return make
