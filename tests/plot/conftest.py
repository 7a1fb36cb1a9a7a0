import matplotlib
import matplotlib.pyplot as plt
import pytest

import transq as tq

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="package")
def trial():
    return tq.datasets.load_trial()


@pytest.fixture(scope="package")
def fit_trial(trial):
    def make(data=trial, **more):
        formulas = ["~ A1 * severity + anxiety", "Y ~ A1 * severity + anxiety + A2 * (response + A1)"]
        return tq.qlearn(formulas, data, action=["A1", "A2"], task="site", target="rural", **more)

    return make


@pytest.fixture(scope="package")
def fit(fit_trial):
    return fit_trial()


@pytest.fixture
def loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return tq.load(tmp_path / "fit.json")
