"""`qlearn`'s arguments, and its agreement with R."""

import numpy as np
import pandas as pd
import pytest

import transq as tq


@pytest.fixture
def call():
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame({"id": np.arange(n) // 2, "t": np.arange(n) % 2 + 1, "a": rng.integers(0, 2, n)})
    data = data.assign(
        age=rng.normal(size=n), y=rng.normal(size=n), site=np.where(data.id < 30, "rural", "city")
    )
    keys = {"action": "a", "id": "id", "stage": "t", "task": "site", "target": "rural"}
    return {"formula": "y ~ a * age", "data": data, **keys}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(({"gamma": gamma}, "gamma must be") for gamma in (-0.1, 1.1, np.nan, "0.9", None, True, [0.9])),
        *(({"seed": seed}, "seed must be") for seed in (-1, 1.5, None)),
        ({"align": "left"}, "align must be"),
        ({"formula": ["y ~ a"] * 3}, "3 entries, but there are 2 stages"),
        ({"formula": []}, "0 entries"),
        ({"formula": {1: "y ~ a"}}, "no entry for stage 2"),
        ({"formula": {0: "y ~ a", 1: "y ~ a"}}, "names stage 0"),
        *(
            ({"formula": formula}, "A formula is text")
            for formula in (None, 3, "a * age", "", ["y ~ a", None])
        ),
        ({"formula": "~ a"}, "no reward"),
        ({"formula": "y ~ a * Age"}, "no column 'Age'. Did you mean 'age'"),
        ({"formula": "Y ~ a"}, "no column 'Y'. Did you mean 'y'"),
        ({"formula": pd.DataFrame()}, "formula comes first"),
        *(({"data": data}, "must be a pandas DataFrame") for data in (None, "file.csv", {}, np.ones((2, 2)))),
        ({"data": pd.DataFrame()}, "empty"),
        ({"data": pd.DataFrame(columns=["id", "t", "site"])}, "empty"),
        ({"data": pd.DataFrame(np.nan, range(3), ["id", "t", "site"])}, "empty"),
        ({"data": pd.DataFrame({"id;t;a": ["1;1;0"]})}, "separator"),
        *(({key: "nope"}, "no column 'nope'") for key in ("action", "id", "stage", "task", "weights")),
        *(({"action": action}, "action must be") for action in (None, 1, [], [[]], {"a"})),
        ({"action": ["a", "a"]}, "twice"),
        ({"action": "t"}, "cannot be the action"),
        ({"id": ["site", "id"]}, "name of a column"),
        ({"id": None}, "need id="),
        ({"id": "t"}, "different columns"),
        ({"target": "Rural"}, "Did you mean 'rural'"),
        ({"target": None}, "needs target="),
        ({"target": ["rural"]}, "one task"),
        ({"task": None}, "needs task="),
        ({"method": "lasso"}, "method must be"),
        ({"method": tq.OLS}, "with brackets"),
        ({"method": [tq.OLS()]}, "1 entry"),
        ({"weights": "age"}, "negative"),
        ({"weights": "site"}, "must be numbers"),
        ({"weights": np.zeros(120)}, "are 0"),
        ({"weights": np.full(120, np.nan)}, "missing"),
        ({"weights": [[1, 2]] * 120}, "lists"),
        ({"weights": pd.Series([1.0, 2.0])}, "index"),
        *(({"weights": weights}, "one number for each") for weights in (2, [1, 2], [[1], [1, 2]], {1: 2})),
        ({"stage": None, "id": None, "action": ["a", "t"]}, "a formula for each"),
        ({"stage": None, "id": None, "formula": ["y ~ a"] * 2}, "one action"),
    ],
)
def test_invalid_arguments(call, change, cause):
    with pytest.raises(tq.TransQError, match=cause):
        tq.qlearn(**call | change)


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
@pytest.mark.parametrize(
    "name", ["formula", "action", "id", "stage", "task", "target", "feasible", "weights"]
)
def test_no_argument_of_a_wrong_type_escapes_as_another_error(call, name):
    data = call["data"]
    for value in (data.site, data, np.eye(2), object(), b"a", pd.NA, {"a": [1]}, [[None]], ("a", 1), 1j):
        with pytest.raises(tq.TransQError):
            tq.qlearn(**call | {name: value})


def test_formulas_by_stage(call):
    by_list = tq.qlearn(**call | {"formula": ["y ~ a", "y ~ a * age"]})
    by_label = tq.qlearn(**call | {"formula": {2: "y ~ a * age", 1: "y ~ a"}})
    pd.testing.assert_series_equal(by_list.params, by_label.params)
    assert by_list.params.index.get_level_values("stage").tolist() == [1, 1, 2, 2, 2, 2]


def test_the_default_method_depends_on_whether_there_are_sources(call):
    alone = call | {"task": None, "target": None}
    for arguments, method in ((call, tq.TransLasso()), (alone, tq.Lasso())):
        pd.testing.assert_series_equal(
            tq.qlearn(**arguments).params, tq.qlearn(**arguments, method=method).params
        )


def test_a_trial_with_responders_agrees_with_dyntxregime(shared_data):
    wide = shared_data("ctn30_wide")
    formulas = ["~ A1*(age + cocaine1)", "Y ~ age + days + cocaine2 + A2*(R1 + A1)"]
    fit = tq.qlearn(formulas, wide, action=["A1", "A2"], method=tq.OLS())
    assert fit.value == pytest.approx(0.9423705, abs=1e-6)
    assert (fit.recommend(wide[wide.A2.notna()], stage=2) == 1).sum() == 265
