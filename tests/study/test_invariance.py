"""Under the default method, nothing about how a frame is held changes a result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("ignore:Rows were left out")
NAMES = [
    "base.age",
    "Âge (ans)",
    "C",
    "Q",
    "I",
    "class",
    "a b",
    "<b>",
    "it's",
    "log",
    "zz",
    "_x",
    "50%",
    "np",
]


def dtypes(column):
    """The dtypes that can hold a column's values."""
    pytest.importorskip("pyarrow")
    if pd.api.types.is_bool_dtype(column):
        return ["boolean", "bool[pyarrow]", object, "category"]
    if pd.api.types.is_integer_dtype(column):
        return ["Int64", "int16", "Float64", "int64[pyarrow]", float, object, "string"]
    if pd.api.types.is_float_dtype(column):
        return ["Float64", "double[pyarrow]", object]
    return [object, "string", "string[pyarrow]", "category"]


def disguise(frame, rng):
    """The frame in another order, index, dtypes and names; the rows' order; and the new names."""
    order = rng.permutation(len(frame))
    out = frame.iloc[order, rng.permutation(frame.shape[1])]
    out = out.astype({name: dtypes(out[name])[rng.integers(len(dtypes(out[name])))] for name in out})
    indexes = [pd.RangeIndex(len(out)), [7] * len(out), pd.MultiIndex.from_arrays([order % 3, order % 2])]
    names = dict(zip(frame, rng.permutation(NAMES).tolist(), strict=False))
    return out.set_axis(indexes[rng.integers(3)]).rename(columns=names), order, names


@pytest.mark.parametrize("seed", range(8))
def test_long_data(long, seed):
    rng = np.random.default_rng(seed)
    long = long[long.t <= 2].assign(flag=lambda f: f.id % 5 < 2)
    long["y"] = (long.y > 1) if seed % 2 else long.y
    long.loc[rng.random(len(long)) < 0.03, "x"] = np.nan
    long.loc[rng.random(len(long)) < 0.03, "g"] = np.nan

    def fit(frame, names):
        formula = "`{y}` ~ `{a}` * (center(`{x}`) + `{g}` + `{flag}` + lag(`{x}`))".format(**names)
        keys = {"action": names["a"], "id": names["id"], "stage": names["t"], "task": names["site"]}
        return tq.qlearn(formula, frame, **keys, target="here")

    expected = fit(long, {name: name for name in long})
    other, order, names = disguise(long, rng)
    before = other.copy(deep=True)
    found = fit(other, names)
    assert_allclose(found.coef_table(), expected.coef_table(), atol=1e-10)
    assert_allclose(found.predict(other), expected.predict(long).iloc[order], atol=1e-10)
    assert_allclose(found.resid, expected.resid.iloc[order], atol=1e-10)
    pd.testing.assert_frame_equal(other, before)


@pytest.mark.parametrize("seed", range(8))
def test_wide_data_without_ids_and_with_tied_rewards(seed):
    rng, n = np.random.default_rng(seed), 160
    wide = pd.DataFrame(rng.integers(0, 2, (n, 4)), columns=["s", "a", "b", "ok"])
    wide["u"] = rng.normal(size=n) if seed % 4 == 0 else rng.choice(["p", "q", "r"], n)
    wide["b"] *= wide.ok
    wide["open"] = np.where(wide.ok, "0, 1", "0")
    wide["site"], wide["w"] = rng.choice(["here", "there"], n), rng.integers(1, 3, n)
    wide["y"] = rng.random(n) < 0.15 + 0.3 * wide.a * wide.s + 0.4 * wide.b

    def fit(frame, names):
        formulas = [f.format(**names) for f in ("~ `{a}` * (`{s}` + `{u}`)", "`{y}` ~ `{a}` * `{s}` + `{b}`")]
        rules = [{1: names["ok"]}, names["open"], lambda rows, b: rows[names["ok"]].astype(float) >= float(b)]
        keys = {"action": [names["a"], names["b"]], "task": names["site"], "weights": names["w"]}
        return tq.qlearn(formulas, frame, **keys, target="here", feasible=[None, rules[seed % 3]])

    expected = fit(wide, {name: name for name in wide})
    other, order, names = disguise(wide, rng)
    found = fit(other, names)
    assert_allclose(found.coef_table(), expected.coef_table(), atol=1e-10)
    assert_allclose(found.stage_table(), expected.stage_table(), atol=1e-8)
    assert_allclose(found.predict(other, 2), expected.predict(wide, 2).iloc[order], atol=1e-10)


def test_blank_rows_and_keys_in_the_index(long, ols):
    keys = {"method": None, "task": "site", "target": "here"}
    expected = ols(long, **keys)
    padded = long.reindex(range(-2, len(long) + 3))
    padded.loc[-1, ["site", "g"]] = ["", " "]
    for frame in (padded, long.set_index(["site", "id", "t"])):
        fit = ols(frame, **keys)
        pd.testing.assert_series_equal(fit.params, expected.params)
        assert_allclose(fit.predict(frame).dropna(), expected.predict(long))


def test_a_fit_and_its_frame_do_not_touch_each_other(long):
    def meddle(values):
        values *= 2
        return values

    def meddling_rule(rows, action):
        rows["x"] = 0.0
        return True

    before = long.copy(deep=True)
    fit = tq.qlearn("y ~ a * meddle(x)", long, action="a", id="id", stage="t", feasible=meddling_rule)
    fit.predict(long)
    pd.testing.assert_frame_equal(long, before)
    fitted = fit.fittedvalues
    long.loc[:, "a"] = 1 - long.a
    long.loc[:, "x"] = 0.0
    pd.testing.assert_frame_equal(fit.training.prepared.trajectories.table.frame, before)
    pd.testing.assert_series_equal(fit.fittedvalues, fitted)
