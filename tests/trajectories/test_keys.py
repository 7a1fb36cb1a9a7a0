"""Stages, ids and tasks."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
pa = pytest.importorskip("pyarrow")
WORDS = ["start", "middle", "end"]


@pytest.fixture
def long():
    rng, n = np.random.default_rng(0), 90
    frame = pd.DataFrame({"id": np.arange(n) // 3, "t": np.arange(n) % 3, "a": rng.integers(0, 2, n)})
    return frame.assign(x=rng.normal(size=n), y=rng.normal(size=n)).sample(frac=1, random_state=1)


def fit(frame, **more):
    return tq.qlearn("y ~ a * x + lag(x)", frame, action="a", id="id", stage="t", method=tq.OLS(), **more)


@pytest.mark.parametrize(
    "labels",
    [
        [-5, 0, 12],
        [1999.0, 2004.0, 2020.0],
        ["2", "10", "11"],
        ["week 2", "Week 10", "week 11"],
        ["V2", "V10", "V100"],
        ["visit-2", "visit-3", "visit-10"],
        ["day -7", "day -1", "day 3"],
        ["day_-7", "day_-2", "day_-1"],
        ["-3 weeks", "-2 weeks", "-1 week"],
        ["1st", "2nd", "10th"],
        ["2023/12/30", "2024/1/15", "2024/02/03"],
        ["2019Q4", "2020Q1", "2020Q2"],
        ["2019-12-31", "2020-01-02", "2020-10-01"],
        ["2020-01-01 9:00", "2020-01-01 10:00", "2020-01-02 8:00"],
        ["2020-01-01T23:00", "2020-01-02T01:00", "2020-02-01T00:00"],
        [datetime.date(2020, month, 1) for month in (2, 10, 11)],
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-01-01", periods=3, tz="UTC"),
        pd.period_range("2019-12", periods=3, freq="M"),
        pd.to_timedelta([4, 8, 12], unit="h"),
        pd.Categorical(WORDS, ["unused", *WORDS], ordered=True),
        pd.Categorical(["week 2", "week 10", "week 11"]),
        pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(WORDS, WORDS, ordered=True))),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_stages_take_their_natural_order(long, labels):
    relabelled = long.assign(t=pd.Series(labels).take(long.t).array)
    found, expected = fit(relabelled), fit(long)
    assert found.stages == list(labels)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(relabelled), expected.predict(long))
    assert_allclose(found.predict(relabelled, labels[0]), expected.predict(long, 0))


@pytest.mark.parametrize(
    "labels",
    [
        WORDS,
        ["baseline", "week 2", "week 10"],
        ["day 1", "week 1", "month 1"],
        ["01/02/2024", "02/01/2024", "03/03/2024"],
        ["15.01.2024", "03.02.2024", "01.03.2024"],
        ["week 0,25", "week 0,5", "week 0,75"],
        ["2020-13-01", "2021-14-02", "2022-15-03"],
        [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-02", tz="UTC"), pd.Timestamp("2020-01-03")],
    ],
)
def test_stages_without_an_evident_order(long, labels):
    with pytest.raises(tq.TransQError, match=r"no evident order.*ordered=True"):
        fit(long.assign(t=[labels[t] for t in long.t]))


def test_keys_that_are_numbers_in_some_rows_and_text_in_others(long):
    long["site"] = long.id % 2
    mixed = long.assign(
        **{
            key: long[key].astype(object).where(long.x > 0, long[key].astype(str))
            for key in ("id", "t", "site")
        }
    )
    expected = fit(long, task="site", target=1)
    pd.testing.assert_series_equal(fit(mixed, task="site", target=1).params, expected.params)


def test_large_ids_stay_apart(long):
    assert_allclose(fit(long.assign(id=long.id + 2**62)).params, fit(long).params)


@pytest.mark.parametrize("key", ["id", "t", "site"])
def test_a_missing_key(long, key):
    long["site"] = 1
    long[key] = long[key].mask(long.index == 4)
    with pytest.raises(tq.TransQError, match=f"'{key}' is missing in 1 row"):
        fit(long, task="site")
