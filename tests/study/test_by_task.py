import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import transq as tq

KEYS = {"action": "a", "task": "task", "target": "trial"}


@pytest.fixture(scope="module")
def data():
    """A confounder that the formula omits decides the registry's treatment. The effect is 0.5."""
    rng, task = np.random.default_rng(0), np.repeat(["trial", "registry"], [100, 4000])
    x, z = rng.normal(size=(2, len(task)))
    p = np.where(task == "trial", 0.5, expit(z))
    a = 1 * (rng.random(len(task)) < p)
    y = x + 0.5 * z + 0.5 * a + rng.normal(size=len(task))
    return pd.DataFrame({"task": task, "x": x, "z": z, "a": a, "y": y, "p": np.where(a, p, 1 - p)})


def fit(data, entries, formula="y ~ a * x"):
    return tq.qlearn(formula, data, **KEYS, propensity=tq.by_task(entries))


@pytest.mark.parametrize("registry", ["~ z", "p", ["~ z"]])
def test_a_trial_and_a_registry_go_in_one_call(data, registry):
    found = fit(data, {"trial": 0.5, "registry": registry})
    assert found.params[1, "a"] == pytest.approx(0.5, abs=0.15)
    assert found.effects(bias=0).table()["estimate"].item() == pytest.approx(0.5, abs=0.12)


def test_it_equals_one_column_of_the_same_probabilities(data):
    found = fit(data, {"trial": {0: 0.5, 1: 0.5}, "registry": "p"}, "y ~ a * .")
    expected = tq.qlearn("y ~ a * .", data, **KEYS, propensity="p")
    pd.testing.assert_series_equal(found.params, expected.params)


def test_none_is_the_default_model(data):
    found = fit(data, {"trial": 0.5, "registry": None}, "y ~ a * x + z")
    chances = found.training.prepared.arrays.stages[0].assignment.chances
    z = found.training.prepared.rows(0).get("z").values
    np.testing.assert_allclose(chances[100:, 1], expit(z[100:]), atol=0.05)


def test_evaluation_takes_the_targets_entry_also_from_a_saved_fit(data, tmp_path):
    found, trial = fit(data, {"trial": 0.5, "registry": "~ z"}), data[:100].drop(columns="z")
    pd.testing.assert_frame_equal(
        found.evaluate(n_repeats=1).table(), found.evaluate(propensity=0.5, n_repeats=1).table()
    )
    found.save(tmp_path / "fit.json")
    loaded = tq.load(tmp_path / "fit.json")
    assert loaded.evaluate(trial).table().equals(loaded.evaluate(trial, propensity=0.5).table())
    assert "by_task({'trial': 0.5" in str(loaded.summary())


def test_known_probabilities_that_a_task_contradicts_bring_a_warning(data):
    with pytest.warns(tq.TransQWarning, match="do not follow"):
        fit(data, {"trial": "~ z", "registry": 0.5}, "y ~ a * x + z")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"trial": 0.5}, "no entry for the task 'registry'"),
        ({"trial": 0.5, "Registy": "~ z"}, "which the data lack. Did you mean 'registry'"),
        ({"trial": 0.5, "registry": "~ a"}, "not known before the action"),
        ({"trial": 0.5, "registry": np.ones(3)}, "name of a column"),
        ([0.5, "~ z"], "takes a dict by task"),
    ],
)
def test_mistakes_are_named(data, entries, message):
    with pytest.raises(tq.TransQError, match=message):
        fit(data, entries)


def test_reports_say_which_propensities_were_fitted(data):
    found = fit(data, {"trial": 0.5, "registry": "~ x"}, "y ~ a * x + z")
    assert "Fitted propensities allow for the measured confounders" in " ".join(str(found.summary()).split())
    assert "target's propensities are as given" in " ".join(found.effects().notes)
    assert "target's propensities are fitted" in " ".join(
        fit(data, {"trial": "~ x", "registry": "p"}).effects().notes
    )
