"""What a formula's text means, beyond plain patsy."""

import pickle
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
OLS = {"action": "a", "method": tq.OLS()}


def assert_means(frame, term, values):
    """The term fits and predicts as a column of these values does."""
    fit = tq.qlearn(f"y ~ a * {term}", frame, **OLS)
    plain = frame.assign(v=np.asarray(values, dtype=float))
    expected = tq.qlearn("y ~ a * v", plain, **OLS).predict(plain)
    np.testing.assert_allclose(fit.predict(frame), expected, atol=1e-9)
    for i in range(4):
        np.testing.assert_allclose(fit.predict(frame.iloc[[i]]), expected.iloc[[i]], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        (name, name)
        for name in ("base.age", "C", "Q", "I", "lag", "log", "lambda", "class", "Âge", "年齢", "x.1")
    ]
    + [
        (name, f"`{name}`")
        for name in ("Âge (ans)", "a~b", "it's", 'a "b"', "<b>&_%", "2020", "a + b", "p|q")
    ],
)
def test_awkward_names(frame, name, written):
    renamed = frame.rename(columns={"z": name})
    assert_means(renamed, written, frame.z)
    assert_means(renamed, f"log({written} + 1)", np.log(frame.z + 1))
    dot = tq.qlearn("y ~ a * .", renamed[["y", "a", name]], **OLS)
    assert list(dot.params[1].index) == ["Intercept", "a", written, f"a:{written}"]
    as_reward = tq.qlearn(f"{written} ~ a * x", renamed, **OLS)
    np.testing.assert_allclose(as_reward.params, tq.qlearn("z ~ a * x", frame, **OLS).params)


def test_columns_named_like_functions_work_beside_them(frame):
    renamed = frame.rename(columns={"k": "C", "x": "I", "z": "Q"})
    fit = tq.qlearn("y ~ a * C(C) + I(I ** 2) + Q('Q')", renamed, **OLS)
    np.testing.assert_allclose(fit.params, tq.qlearn("y ~ a * C(k) + I(x ** 2) + z", frame, **OLS).params)


def test_markup_stays_text(frame):
    marked = frame.assign(g=frame.g.replace("mid", "m<i>5%</i>")).rename(columns={"x": "<b>a_b&c"})
    summary = tq.qlearn("y ~ a * (`<b>a_b&c` + g)", marked, **OLS).summary()
    assert "&lt;b&gt;a_b&amp;c" in summary.as_html()
    assert "<i>" not in summary.as_html()
    assert r"a\_b\&c" in summary.as_latex()
    assert r"5\%" in summary.as_latex()


def test_dot_leaves_out_the_columns_with_a_part_to_play(frame):
    long = frame[["y", "a", "x", "z"]].assign(
        id=frame.index // 2, t=frame.index % 2, site="s", w=2.0, ok=True
    )
    keys = {"id": "id", "stage": "t", "task": "site", "weights": "w", "feasible": {1: "ok"}, **OLS}
    explicit = tq.qlearn("y ~ a * (x + z)", long, **keys).params
    pd.testing.assert_series_equal(tq.qlearn("y ~ a * .", long, **keys).params, explicit)
    assert list(tq.qlearn("y ~ a + . - x", long, **keys).params[0].index) == ["Intercept", "a", "z"]
    with pytest.warns(tq.TransQWarning, match="leaves out the action"):
        assert list(tq.qlearn("y ~ .", long, **keys).params[0].index) == ["Intercept", "x", "z"]


def test_dot_includes_columns_whose_names_are_numbers(frame):
    numbered = frame[["y", "a", "x", "z"]].rename(columns={"x": 0, "z": 1})
    expected = tq.qlearn("y ~ a * (x + z)", frame, **OLS).predict(frame)
    np.testing.assert_allclose(tq.qlearn("y ~ a * .", numbered, **OLS).predict(numbered), expected)


def test_dot_is_refused_in_wide_data_of_several_stages(frame):
    with pytest.raises(tq.TransQError, match="future"):
        tq.qlearn(["~ a * .", "y ~ d * x"], frame, action=["a", "d"])


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("log(z)", lambda f: np.log(f.z)),
        ("I(x^2)", lambda f: f.x**2),
        ("I(flag + other)", lambda f: 1 * f.flag + f.other),
        ("I((x > 0) + (z > 3))", lambda f: 1 * (f.x > 0) + (f.z > 3)),
        ("I(flag - (other & ~flag))", lambda f: 1 * f.flag - (f.other & ~f.flag)),
        ("I(z < 3 & flag)", lambda f: (f.z < 3) & f.flag),
        ("I(x > 1 | z > 3 & k == 2)", lambda f: (f.x > 1) | ((f.z > 3) & (f.k == 2))),
        ("I(x > 0 and not flag)", lambda f: (f.x > 0) & ~f.flag),
        ("I(2 < z <= 4)", lambda f: (f.z > 2) & (f.z <= 4)),
        ("I(g not in ['low', 'top'])", lambda f: f.g == "mid"),
        (
            "I(exp(flag) * np.log1p(other) + x)",
            lambda f: np.exp(1.0 * f.flag) * np.log1p(1.0 * f.other) + f.x,
        ),
        ("I(tenths == 0.1)", lambda f: f.k == 1),
        ("np.sqrt(np)", lambda f: np.sqrt(f.z)),
        ("I(code == '2')", lambda f: f.k == 2),
        ("I('2' != code)", lambda f: f.k != 2),
        ("code.isin(['1', '3'])", lambda f: f.k != 2),
        ("I(mixed == '1')", lambda f: (f.k == 1) & (f.x > 0.5)),
        ("g.map({'low': 1, 'mid': 2, 'top': 5})", lambda f: f.g.map({"low": 1, "mid": 2, "top": 5})),
    ],
)
def test_operators_read_as_in_r(frame, term, values):
    frame["tenths"], frame["np"] = (frame.k / 10).astype("float32"), frame.z
    frame["code"] = frame.k.astype(str)
    frame["mixed"] = frame.code.where(frame.x > 0.5, frame.g)
    assert_means(frame, term, values(frame))


def test_the_callers_functions_and_settings(frame):
    def hinge(values, at):
        return np.maximum(values - at, 0)

    knot = 2.5
    fit = tq.qlearn("y ~ a * hinge(z, at=knot)", frame, **OLS)
    expected = tq.qlearn("y ~ a * v", frame.assign(v=hinge(frame.z, knot)), **OLS)
    np.testing.assert_allclose(fit.params, expected.params)
    knot = 4.0
    np.testing.assert_allclose(fit.predict(frame), expected.predict(frame.assign(v=hinge(frame.z, 2.5))))


@pytest.mark.parametrize(
    "term", ["age", "log(age)", "I(x * age)", "center(age)", "np.clip(x, a_min=age, a_max=9)"]
)
def test_a_missing_column_is_never_a_local_variable(frame, term):
    age = frame.z.to_numpy() - 1  # noqa: F841
    with pytest.raises(tq.TransQError, match=r"'age'|order of the rows"):
        tq.qlearn(f"y ~ a + {term}", frame, **OLS)


def test_the_callers_stateful_transform_is_reused_and_survives_pickling(frame):
    own = patsy.stateful_transform(patsy.state.Center)  # noqa: F841
    fit = pickle.loads(pickle.dumps(tq.qlearn("y ~ a * own(z)", frame, **OLS)))
    expected = tq.qlearn("y ~ a * z", frame, **OLS).predict(frame.head(3))
    np.testing.assert_allclose(fit.predict(frame.head(3)), expected)


def test_only_the_column_that_the_code_fills_may_be_missing(frame):
    frame.loc[:9, "x"] = np.nan
    assert_means(frame, "np.where(x.isna(), 1, x)", frame.x.fillna(1))
    frame.loc[20:24, "z"] = np.nan
    with pytest.warns(tq.TransQWarning, match=r"\(missing z: 5\)"):
        fit = tq.qlearn("y ~ a * I(x.fillna(0) + (z > 3))", frame, **OLS)
    assert fit.predict(frame).isna().all(axis=1).tolist() == frame.z.isna().tolist()


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > x.median())", "np.minimum(x, x.quantile(0.99))"])
def test_code_that_reads_other_rows_is_warned_of(frame, term):
    with pytest.warns(tq.TransQWarning, match="depends on the other rows"):
        tq.qlearn(f"y ~ a * {term}", frame, **OLS)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ a * x.shift()", "order of the rows"),
        ("y ~ a * x.cumsum()", "order of the rows"),
        ("y.diff() ~ a * x", "order of the rows"),
        ("y ~ I(a - a.mean())", "other actions"),
        ("y ~ a * I(g > 'low')", "isin"),
        ("y ~ a + x - yaer", "Did you mean 'year'"),
        ("y ~ a + I(x * ('low' in g))", "list of labels"),
        ("y ~ a + I(x * (g is None))", "isna"),
        ("y ~ a + log(.)", "inside a function"),
        ("y ~ a + (1 | k)", "random effect"),
        ("y ~ a + (x | g)", "random effect"),
        ("y ~ a + lgo(x)", "no function lgo"),
        ("y ~ a + np.lgo(x)", "np.lgo"),
        ("y ~ a + log(g)", "log"),
        ("y ~ a + log(k - 1)", "infinite"),
        ("y ~ a + I(1 / (k - 1))", "infinite"),
        ("y ~ a + log(-z)", "every row"),
        ("y ~ a + bs(x, df=1)", "df=1"),
        ("y ~ a + bs(x, df=10**6)", "too large"),
        ("y ~ a + C(g, Treatment('nope'))", "nope"),
        ("y ~ a + C(g, levels=['low'])", "mid"),
        ("y ~ a + C(g, 3)", "cannot be coded"),
        ("y ~ a + C()", "C()"),
        ("y ~ a + x.mean()", "one value for each"),
        ("y ~ a + body weight", "backticks"),
        ("y ~ a + (x", "cannot be read"),
        ("y ~ a + x)", "cannot be read"),
        ("y ~ a + 'x", "cannot be read"),
        ("y ~ a + `x", "cannot be read|backticks"),
        ("y ~ a + x$z", "cannot be read|backticks"),
        ("y ~ a + x # note", "cannot be read"),
        ("y ~ a +", "cannot be read"),
        ("y ~", "cannot be read"),
        ("y ~ a ~ x", "cannot be read"),
        ("y ~ a + 2", "cannot be read"),
        ("y:z ~ a", "a range such as 1:3"),
        ("g ~ a", "must be numbers"),
        ("y ~ a + lag(x)", "needs long data"),
        ("y ~ a + Intercept", "Intercept"),
    ],
)
def test_mistakes_are_named(frame, formula, cause):
    with pytest.raises(tq.TransQError, match=cause):
        tq.qlearn(formula, frame.assign(Intercept=frame.x), **OLS)


@pytest.mark.parametrize("spelt_out", [False, True])
def test_five_thousand_terms(spelt_out):
    rng, n, p = np.random.default_rng(0), 60, 5000 if spelt_out else 2500
    wide = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"v{j}" for j in range(p)])
    formula = "y ~ a + " + " + ".join(wide) if spelt_out else "y ~ a * ."
    wide = wide.assign(a=rng.choice([-1, 1], n), y=5 * wide.v7 + rng.normal(size=n) / 10)
    fit = tq.qlearn(formula, wide, action="a")
    assert len(fit.params) == 5002
    assert fit.params[1, "v7"] == pytest.approx(5, abs=0.2)
    assert np.abs(fit.predict(wide)[1] - wide.y).max() < 1


@pytest.mark.parametrize(
    "terms", ["a * C(id)", "a + name", "a + C(id % 200):C(id % 199)", "a + C(id % 11000)"]
)
def test_a_huge_design_is_refused_before_it_is_allocated(terms):
    rng, n = np.random.default_rng(0), 50_000
    big = pd.DataFrame({"id": np.arange(n), "a": rng.choice([0, 1], n), "y": rng.normal(size=n)})
    big["name"] = "p" + (big.id % 13_000).astype(str)
    tracemalloc.start()
    try:
        with pytest.raises(tq.TransQError, match=r"too large: 50,000 rows by [\d,]+ columns \([\d.]+ GB"):
            tq.qlearn(f"y ~ {terms}", big, action="a")
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_a_huge_expansion_is_refused_before_it_is_written_out():
    wide = pd.DataFrame(np.ones((3, 500))).assign(a=1, y=1)
    start = time.process_time()
    with pytest.raises(tq.TransQError, match="expands to about 20,833,750 terms"):
        tq.qlearn("y ~ a + .^3", wide, action="a")
    assert time.process_time() - start < 5


def test_the_size_limit_can_be_changed(frame, monkeypatch):
    monkeypatch.setenv("TRANSQ_DESIGN_LIMIT", "0.001")
    with pytest.raises(tq.TransQError, match="limits are 12 columns"):
        tq.qlearn("y ~ a * g * C(k)", frame, **OLS)
    monkeypatch.setenv("TRANSQ_DESIGN_LIMIT", "nan")
    with pytest.raises(tq.TransQError, match="positive number"):
        tq.qlearn("y ~ a * x", frame, **OLS)


@pytest.mark.parametrize(
    "right", ["a * {}", "{}:a + x", "({})**2", "a * ({} - z)", "{} / a", "a + {} - 1", "{}:{}"]
)
def test_a_dot_gives_the_terms_of_its_sum_in_order(right):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=["y", "x", "z", "_dot_"])
    data = data.assign(a=np.arange(60) % 2, g=np.tile(list("pqr"), 20))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tq.TransQWarning)  # some of these leave out the action
        short, long = (
            tq.qlearn(
                "y ~ " + right.replace("{}", dot), data, action="a", method=tq.Lasso(lambda_target=0.1)
            ).params
            for dot in (".", "(x + z + _dot_ + g)")
        )
    pd.testing.assert_series_equal(short, long)
