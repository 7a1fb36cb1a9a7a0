"""Reading columns of every dtype."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import transq as tq
from transq.trajectories import read_column

pytestmark = pytest.mark.filterwarnings("error")
pa = pytest.importorskip("pyarrow")
OLS = {"action": "a", "method": tq.OLS()}


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 60
    return pd.DataFrame({"x": rng.integers(0, 4, n), "a": rng.integers(0, 2, n), "y": rng.normal(size=n)})


@pytest.mark.parametrize(
    "values",
    [
        *(pd.Series([3, None, 1], dtype=t) for t in ("Int8", "UInt64", "Float32", "int32[pyarrow]", object)),
        *(pd.Series(["3", None, " 1.0 "], dtype=t) for t in (object, "string", pd.ArrowDtype(pa.string()))),
        pd.Series([3.0, pd.NA, np.int8(1)], dtype=object),
        pd.Series(["3e0", " ", 1], dtype=object),
        pd.Series([decimal.Decimal(3), decimal.Decimal("NaN"), decimal.Decimal("1.0")]),
        pd.Series([decimal.Decimal(3), None, decimal.Decimal(1)], dtype=pd.ArrowDtype(pa.decimal128(5, 1))),
        pd.Series([3, np.nan, 1], dtype="Sparse[float]"),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array([3.0, np.nan, 1.0]))),
    ],
    ids=lambda values: str(values.dtype),
)
def test_numbers(values):
    column = read_column("x", values)
    assert column.levels is None
    assert_array_equal(column.values, [3, np.nan, 1])


@pytest.mark.parametrize(
    "values",
    [
        *(pd.Series(["b", None, "a"], dtype=t) for t in (object, "string", "string[pyarrow]", "category")),
        pd.Series(["b", "", "a"]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(["b", None, "a"]).dictionary_encode())),
    ],
    ids=lambda values: str(values.dtype),
)
def test_text(values):
    column = read_column("g", values)
    assert column.levels == ("a", "b")
    assert_array_equal(column.values, [1, np.nan, 0])


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]", "category"])
def test_true_and_false(frame, dtype):
    assert_array_equal(
        read_column("b", pd.Series([True, None, False], dtype=dtype)).numbers(), [1, np.nan, 0]
    )
    fit = tq.qlearn("y ~ a", frame.assign(y=(frame.y > 0).astype(dtype)), **OLS)
    assert_allclose(fit.predict(frame).iloc[0], (frame.y > 0).groupby(frame.a).mean())


def test_the_first_used_category_is_the_reference(frame):
    frame["g"] = pd.Categorical.from_codes(frame.x % 2 + 1, ["unused", "z", "b"])
    for term in ("g", "C(g)"):
        assert tq.qlearn(f"y ~ {term} + a", frame, **OLS).params[1].index[1] == f"{term}[T.b]"


@pytest.mark.parametrize("odd", ["1,5", "12 kg", ".", "n/a", "<0.1", "1 200", "?", "see notes"])
def test_text_among_numbers(frame, odd):
    dirty = frame.assign(x=frame.x.astype(object).mask(frame.index < 8, odd))
    for formula in ("y ~ a + x", "y ~ a + I(x * 2)", "y ~ a + log(x)", "y ~ a + center(x)", "x ~ a"):
        with pytest.raises(tq.TransQError, match="mostly numbers") as caught:
            tq.qlearn(formula, dirty, **OLS)
        assert repr(odd) in str(caught.value)
    assert f"C(x)[T.{odd}]" in tq.qlearn("y ~ a + C(x)", dirty, **OLS).params[1]
    with pytest.raises(tq.TransQError, match="mostly numbers"):
        tq.qlearn("y ~ a + x", frame, **OLS).predict(dirty)


@pytest.mark.parametrize("pattern", ["{},5", "{} kg", "{} kg/m2", "${}", "{}%", "{} yrs.", "({}.5)", "{}.5-"])
def test_numbers_that_all_carry_text(frame, pattern):
    with pytest.raises(tq.TransQError, match="mostly numbers"):
        tq.qlearn("y ~ a + x", frame.assign(x=frame.x.map(pattern.format)), **OLS)


def test_measurements_that_are_outnumbered_by_one_phrase(frame):
    frame["x"] = np.where(frame.index < 20, frame.y.round(3).astype(str), "not detected")
    with pytest.raises(tq.TransQError, match="not detected"):
        tq.qlearn("y ~ a + x", frame, **OLS)


def test_codes_that_are_the_same_number_are_warned_of(frame):
    frame["code"] = frame.x.map({0: "1.1", 1: "1.10", 2: "2", 3: "2.0"})
    with pytest.warns(tq.TransQWarning, match=r"count as the same: '1.10?', '1.10?'\."):
        tq.qlearn("y ~ a + C(code)", frame, **OLS)


def test_true_and_false_as_text_or_beside_numbers(frame):
    expected = tq.qlearn("y ~ a", frame.assign(y=frame.y > 0), **OLS).params
    assert_allclose(
        tq.qlearn("y ~ a", frame.assign(y=np.where(frame.y > 0, "TRUE", "FALSE")), **OLS).params, expected
    )
    mixed = pd.Series([True, False, 1, 0], dtype=object)
    assert read_column("b", mixed).levels == read_column("b", mixed[::-1]).levels == (False, True)


def test_doses_as_text_are_actions(frame):
    fit = tq.qlearn("y ~ a", frame.assign(a=frame.a.map({0: "10 mg", 1: "20 mg"})), **OLS)
    assert fit.actions == {1: ["10 mg", "20 mg"]}


@pytest.mark.parametrize("column", ["g", "a", "site"])
@pytest.mark.parametrize("twin", ["Drug", "drug ", "drug\u200b", "ｄｒｕｇ"])
def test_labels_that_nearly_match(frame, column, twin):
    frame = frame.assign(g=frame.x, site="drug").assign(**{column: np.where(frame.index % 2, "drug", twin)})
    with pytest.warns(tq.TransQWarning, match=f"'{column}' has labels that differ only in case"):
        tq.qlearn("y ~ a + g", frame, task="site", target="drug", **OLS)


@pytest.mark.parametrize("column", ["x", "y", "a"])
@pytest.mark.parametrize("value", [np.inf, -np.inf, "Inf"])
def test_infinity(frame, column, value):
    frame[column] = frame[column].astype(object).mask(frame.index == 9, value)
    with pytest.raises(tq.TransQError, match=f"'{column}' is infinite.*row 9"):
        tq.qlearn("y ~ a * x", frame, **OLS)


@pytest.mark.parametrize(
    ("convert", "cause"),
    [
        (lambda x: pd.to_datetime(x, unit="D"), "Timestamp"),
        (lambda x: pd.to_timedelta(x, unit="D"), "Timedelta"),
        (lambda x: x.map(lambda v: [v]), "lists"),
        (lambda x: x.map(lambda v: {"v": v}), "lists"),
        (lambda x: x * 1j, "complex"),
        (lambda x: x * 1e200, "Rescale"),
        (lambda x: x * np.nan, "60 lack x"),
        (lambda x: None, "60 lack x"),
    ],
)
def test_columns_that_are_not_covariates(frame, convert, cause):
    with pytest.raises(tq.TransQError, match=cause):
        tq.qlearn("y ~ a * x", frame.assign(x=convert(frame.x)), **OLS)


@pytest.mark.parametrize(
    "values", [[1, 10**400], pd.Series([1, -(10**400)], dtype=object)], ids=["list", "Series"]
)
def test_a_whole_number_that_no_float_can_hold_is_refused(values):
    with pytest.raises(tq.TransQError, match="'x' holds a whole number that is too large"):
        read_column("x", values)
