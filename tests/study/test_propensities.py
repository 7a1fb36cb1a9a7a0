"""`qlearn(propensity=)`: its forms, and how evaluation and saved fits inherit it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import transq as tq
from transq.storage.envelope import checksum

pytestmark = pytest.mark.filterwarnings("error")


def confounded(n=3000, seed=0, n_actions=2):
    """`u` draws subjects to the later actions and raises the reward. The formulas leave it out. Each step adds 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "u": rng.normal(size=n)})
    chances = softmax(np.outer(data["u"], np.linspace(0, 1, n_actions)), axis=1)
    data["a"] = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    data["p"] = chances[np.arange(n), data["a"]]
    return data.assign(y=data["x"] + 2 * data["u"] + data["a"] + rng.normal(0, 0.5, n))


DATA = confounded()


def twice(values):
    return 2 * values


@pytest.mark.parametrize("method", [None, tq.DWOLS()], ids=repr)
@pytest.mark.parametrize("n_actions", [2, 3])
@pytest.mark.parametrize("form", ["formula", "column", "array"])
def test_it_removes_a_confounder_that_the_formula_lacks(method, n_actions, form):
    data = confounded(8000, n_actions=n_actions)
    propensity = {"formula": "a ~ u", "column": "p", "array": data["p"].to_numpy()}[form]
    fit = tq.qlearn("y ~ C(a) * x", data, action="a", propensity=propensity, method=method)
    last = f"C(a)[T.{n_actions - 1}]"
    assert fit.params[1, last] == pytest.approx(n_actions - 1, abs=0.2)
    assert fit.bootstrap(5).debiased[1, last] == pytest.approx(n_actions - 1, abs=0.2)


def test_without_it_that_confounder_biases_the_contrast():
    assert tq.qlearn("y ~ a * x", DATA, action="a").params[1, "a"] > 2


def test_a_number_a_dict_and_a_column_agree(long):
    keys = {"action": "a", "id": "id", "stage": "t", "task": "site", "target": "here"}
    forms = (0.5, {0: 0.5, 1: 0.5}, "half", [0.5, "half", {0: 0.5, 1: 0.5}])
    first, *others = (
        tq.qlearn("y ~ a * x", long.assign(half=0.5), **keys, propensity=form) for form in forms
    )
    for other in others:
        assert_allclose(other.params, first.params, atol=1e-12)
    assert "given" in str(first.summary(details=True))


def test_chances_that_the_actions_contradict_are_warned_of():
    with pytest.warns(tq.TransQWarning, match="do not follow the probabilities"):
        tq.qlearn("y ~ a * (x + u)", DATA, action="a", propensity=0.5)


def test_the_column_is_no_covariate_of_a_dot():
    assert "p" not in tq.qlearn("y ~ a * .", DATA, action="a", propensity="p").params[1]


def test_a_row_without_a_propensity_is_left_out_only_by_a_method_that_needs_it():
    data = DATA.assign(u=DATA["u"].mask(DATA.index < 7))
    with pytest.warns(tq.TransQWarning, match="missing propensity: 7"):
        fit = tq.qlearn("y ~ a * x", data, action="a", propensity="~ u", method=tq.DWOLS())
    expected = tq.qlearn("y ~ a * x", data[7:], action="a", propensity="~ u", method=tq.DWOLS())
    assert_allclose(fit.params, expected.params, atol=1e-6)
    fit = tq.qlearn("y ~ a * x", data, action="a", propensity="~ u", method=tq.OLS())
    assert fit.stage_table()["n_target"].item() == len(data)
    assert "does not use propensity=" in str(fit.summary())


@pytest.mark.parametrize(
    ("propensity", "message"),
    [
        ("~ y", "not known before"),
        ("x", "above 0 and at most 1"),
        ("q", "no column"),
        ([0.5, 0.5], "2 entries"),
    ],
)
def test_a_bad_one_is_refused_at_once(propensity, message):
    with pytest.raises(tq.TransQError, match=message):
        tq.qlearn("y ~ a * x", DATA, action="a", propensity=propensity)


@pytest.mark.parametrize("propensity", ["~ twice(u) + np.abs(x)", "p"])
def test_evaluation_inherits_it_also_after_saving_or_pickling(propensity, tmp_path):
    fit, new = tq.qlearn("y ~ a * x", DATA, action="a", propensity=propensity), confounded(seed=1)
    expected = fit.evaluate(new, propensity=propensity)
    assert expected.value == pytest.approx(1, abs=0.2)
    fit.save(tmp_path / "fit")
    for each in (fit, tq.load(tmp_path / "fit", [twice]), pickle.loads(pickle.dumps(fit))):
        assert each.evaluate(new).value == expected.value
    assert fit.evaluate(new, propensity="~ 1").value > 1.5


def test_an_array_serves_the_fitted_rows_alone_and_is_not_saved(tmp_path):
    fit = tq.qlearn("y ~ a * x", DATA, action="a", propensity=DATA["p"], method=tq.DWOLS())
    assert fit.evaluate().value == fit.evaluate(propensity="p").value
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 5000
    for each in (fit, tq.load(tmp_path / "fit")):
        with pytest.raises(tq.TransQError, match="were an array"):
            each.evaluate(confounded(seed=1))


def test_a_saved_formula_is_held_to_what_a_file_may_contain(tmp_path):
    tq.qlearn("y ~ a * x", DATA, action="a", propensity="~ u").save(tmp_path / "fit")
    saved = json.loads((tmp_path / "fit").read_text())
    saved["content"]["propensity"]["stages"] = ["~ u.apply('abs')"]
    (tmp_path / "fit").write_text(json.dumps(saved | {"sha256": checksum(saved["content"])}))
    with pytest.raises(tq.TransQError, match="apply"):
        tq.load(tmp_path / "fit").evaluate(confounded(seed=1))


@pytest.mark.parametrize("slope", [0, 1])
def test_a_column_with_the_probability_of_treatment_brings_one_warning_everywhere(slope):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500), "z": rng.normal(size=500)})
    data["ps"] = 1 / (1 + np.exp(1 - slope - slope * data["z"]))  # z is in no formula
    data["a"] = 1 * (rng.random(500) < data["ps"])
    data = data.assign(y=data["x"] + rng.normal(size=500), p=data["ps"].where(data["a"] == 1, 1 - data["ps"]))
    fit, said = tq.qlearn("y ~ a * x", data, action="a", propensity="p"), set()
    for call in (
        lambda: tq.qlearn("y ~ a * x", data, action="a", propensity="ps"),
        lambda: tq.qlearn("y ~ a * x", data, action="a", propensity="ps", method=tq.DWOLS()),
        lambda: fit.evaluate(policy=0, propensity="ps"),
        lambda: fit.compare(propensity="ps", n_repeats=1),
    ):
        with pytest.warns(tq.TransQWarning) as caught:
            call()
        said |= {str(caught[0].message)}
    assert len(said) == 1 and "probability of the action that it took" in said.pop()
