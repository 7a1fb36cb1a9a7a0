"""`predict` and `recommend` on new frames."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"action": "a", "id": "id", "stage": "t", "method": tq.OLS()}


@pytest.fixture(scope="module")
def long():
    rng, n = np.random.default_rng(0), 200
    frame = pd.DataFrame({"id": np.arange(n) // 2, "t": np.arange(n) % 2 + 1, "x": rng.normal(size=n)})
    frame = frame.assign(g=rng.choice(["p", "q"], n), a=rng.choice(["no", "yes"], n))
    return frame.assign(y=frame.x * (frame.a == "yes") + rng.normal(size=n))


@pytest.fixture(scope="module")
def fit(long):
    return tq.qlearn("y ~ a * x + g + lag(x)", long, **KEYS)


def test_rows_are_scored_at_their_own_stage(fit):
    new = pd.DataFrame({"id": [9, 9], "t": [2, 1], "x": [2.0, -1.0], "g": ["q", "p"]}, index=["r", "r"])
    first, second = fit.params[1], fit.params[2]
    late = second["Intercept"] + second["g[T.q]"] + 2 * second["x"] - second["lag(x)"]
    early = first["Intercept"] - first["x"]
    expected = [
        [late, late + second["a[T.yes]"] + 2 * second["a[T.yes]:x"]],
        [early, early + first["a[T.yes]"] - first["a[T.yes]:x"]],
    ]
    q = fit.predict(new)
    pd.testing.assert_frame_equal(q, pd.DataFrame(expected, new.index, ["no", "yes"]))
    assert fit.recommend(new).tolist() == q.idxmax(axis=1).tolist() == ["yes", "no"]
    assert_allclose(fit.predict(new[["x", "g"]], stage=1).iloc[1], expected[1])


@pytest.mark.parametrize("column", ["x", "g"])
@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, ""])
def test_a_missing_covariate_gives_a_row_of_nan(fit, long, column, blank):
    new = long.astype({column: object})
    new.loc[3, column] = blank
    expected = fit.predict(long)
    expected.loc[3] = np.nan
    pd.testing.assert_frame_equal(fit.predict(new), expected)
    assert fit.recommend(new).isna().tolist() == (new.index == 3).tolist()
    assert fit.predict(new.loc[[3]], stage=1).isna().all(axis=None)


def test_a_row_without_its_history_is_nan(fit, long):
    assert fit.predict(long.drop(0)).isna().any(axis=1).tolist() == [True] + [False] * 198


def test_a_fill_that_stands_in_for_absent_rows_is_warned_of(long):
    filled = tq.qlearn("y ~ a * lag(x, fill=0)", long, **KEYS)
    with pytest.warns(tq.TransQWarning, match="takes its fill value in 100 rows"):
        q = filled.predict(long[long.t == 2])
    assert_allclose(q["no"], filled.params[2, "Intercept"])


def test_an_empty_frame(fit, long):
    for stage in (None, 1, 2):
        assert fit.predict(long.iloc[:0], stage).shape == (0, 2)
        assert fit.recommend(long.iloc[:0], stage).empty


@pytest.mark.parametrize("labels", [(False, True), (-1, 1), (0.5, 2.5), ("0", "1"), ("a<b", "c&d")])
def test_recommendations_are_the_users_labels(fit, long, labels):
    recode = dict(zip(["no", "yes"], labels, strict=True))
    other = tq.qlearn("y ~ a * x + g + lag(x)", long.assign(a=long.a.map(recode)), **KEYS)
    pd.testing.assert_series_equal(other.recommend(long), fit.recommend(long).map(recode))


def test_an_action_typed_differently_at_two_stages_has_one_column(long):
    numbers = (long.a == "yes").astype(int)
    mixed = long.assign(a=numbers.astype(object).where(long.t == 1, numbers.astype(str)))
    expected = tq.qlearn("y ~ a * x", long.assign(a=numbers), **KEYS).predict(long)
    pd.testing.assert_frame_equal(tq.qlearn("y ~ a * x", mixed, **KEYS).predict(long), expected)


@pytest.mark.parametrize("method", ["predict", "recommend"])
@pytest.mark.parametrize(
    ("change", "stage", "cause"),
    [
        (lambda f: f.assign(g="new"), None, "not seen in fitting: 'new'"),
        (lambda f: f.assign(g=3), 1, "not seen in fitting: 3"),
        (lambda f: f.assign(x="high"), None, "has text: 'high'"),
        (lambda f: f.assign(x=np.inf), None, "infinite"),
        (lambda f: f.assign(x=pd.Timestamp("2020")), None, "Timestamp"),
        (lambda f: f.rename(columns={"x": "X"}), None, "Did you mean 'X'"),
        (lambda f: f.drop(columns="t"), None, "Say which stage"),
        (lambda f: f.drop(columns="id"), None, "no column 'id'"),
        (lambda f: f[f.t == 2], None, "earlier rows"),
        (lambda f: f.assign(t=f.t + 1), None, "stages that the fit lacks: 3"),
        (lambda f: pd.concat([f, f]), None, "repeat"),
        (lambda f: pd.concat([f, f.x], axis=1), None, "2 columns named 'x'"),
        (lambda f: f.iloc[0], 1, "not a Series"),
        (lambda f: f.to_numpy(), 1, "DataFrame"),
        (lambda f: None, 1, "DataFrame"),
        *((lambda f: f, stage, "There is no stage") for stage in (0, "last", [1], np.array([1, 2]), pd.NA)),
    ],
)
def test_mistakes(fit, long, method, change, stage, cause):
    with pytest.raises(tq.TransQError, match=cause):
        getattr(fit, method)(change(long), stage)
