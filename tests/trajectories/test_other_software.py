"""Frames as they come from Stata, SAS, SPSS, spreadsheets, polars and Arrow."""

import io

import numpy as np
import pandas as pd
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
FORMULA = "y ~ a * x + age + g"


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 120
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "age": rng.integers(20, 80, n), "g": rng.choice(list("wvu"), n)}
    )
    frame["a"] = rng.choice(["drug", "placebo"], n)
    return frame.assign(y=frame.x * (frame.a == "drug") + frame.age / 30 + rng.normal(size=n))


def ols(frame, formula=FORMULA, **more):
    return tq.qlearn(formula, frame, action="a", method=tq.OLS(), **more)


def first(frame, name, value, n=5):
    """The frame with this value in a column's first rows."""
    return frame.assign(**{name: [value] * n + frame[name].tolist()[n:]})


def via_stata(frame, labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("y", -99),
        ("x", -9),
        ("age", -9),
        ("age", 999),
        ("x", 9999),
        *(("g", code) for code in (".", "NA", "n/a", "UNK")),
    ],
)
def test_a_missing_value_code_is_warned_of(frame, name, code):
    with pytest.warns(tq.TransQWarning, match=f"{name!r} holds {code!r} in 5 rows"):
        ols(first(frame, name, code))


@pytest.mark.parametrize("values", [range(-12, 12), range(940, 1000), range(60, 100), range(-9, 4)], ids=str)
def test_a_number_within_reach_of_the_others_is_no_code(frame, values):
    assert ols(frame.assign(age=np.resize(values, 120))).stage_table()["n_target"].item() == 120


def test_a_code_is_not_hidden_by_its_neighbours(frame):
    with pytest.warns(tq.TransQWarning, match="'age' holds -9 in"):
        ols(frame.assign(age=np.resize([-9, -8, -1, 1, 2, 3], 120)))


def test_a_code_that_the_formula_deals_with_is_not_warned_of(frame):
    fit = ols(first(frame, "age", 999), "y ~ a + I(age.replace(999, 50))")
    np.testing.assert_allclose(fit.params, ols(first(frame, "age", 50), "y ~ a + age").params)


@pytest.mark.parametrize(("arms", "code"), [(None, "."), (None, "UNK"), ([0, 1], -99), ([1, 2], 999)])
def test_a_code_is_never_a_recommended_action(frame, arms, code):
    frame = frame if arms is None else frame.assign(a=np.resize(arms, 120))
    coded = first(first(frame, "a", code), "y", 50.0)
    with pytest.warns(tq.TransQWarning) as caught:
        fit = ols(coded)
    assert "never recommended" in str(caught[0].message)
    assert code not in fit.actions[1]
    np.testing.assert_allclose(fit.params, ols(frame[5:]).params)


def test_a_code_in_new_rows_is_warned_of_by_fits_agents_and_streams(frame):
    new, source = first(frame, "age", 999).head(1), frame.assign(id=frame.index, stage=1)
    agent = tq.Agent(FORMULA, source, action="a", actions=["drug", "placebo"], horizon=1, explore=9)
    stream = tq.Stream(FORMULA, action="a", horizon=1)
    stream.extend(source)
    stream.add("new", new.iloc[0])
    for use in (lambda: ols(frame).recommend(new), lambda: agent.act("new", new.iloc[0]), stream.sweep):
        with pytest.warns(tq.TransQWarning, match="'age' holds 999 in 1 row"):
            use()


def test_numbers_with_one_labelled_code_do_not_become_dummies(frame):
    labelled = via_stata(first(frame, "age", 999), {"age": {999: "Refused"}})
    with pytest.raises(tq.TransQError, match=r"'age' is mostly numbers but holds text: 'Refused'.*C\(age\)"):
        ols(labelled)
    assert "C(age)[T.Refused]" in ols(labelled, "y ~ a + C(age)").params[1]
    assert len(ols(frame.assign(age=pd.Categorical(np.resize(["1", "2", "3+"], 120)))).params) == 8


@pytest.mark.parametrize("labels", [["week 12", "week 2"], ["Baseline", "week 12", "week 2"], ["10", "2"]])
def test_stages_ordered_by_their_spelling_are_warned_of(frame, labels):
    stages = pd.Categorical(np.resize(labels, 120), labels, ordered=True)
    with pytest.warns(tq.TransQWarning, match="against the numbers"):
        fit = ols(frame.assign(id=frame.index // len(labels), t=stages), id="id", stage="t")
    assert fit.stages == labels


@pytest.mark.parametrize(
    "labels", [["0_no", "1_yes"], ["1. Mild", "2. Severe"], ["1 mild", "2 severe"], ["0=F", "1=M"]]
)
def test_labels_that_open_with_a_code_are_categories(frame, labels):
    flag = frame.g == "u"
    fit = ols(frame.assign(g=np.where(flag, labels[1], labels[0])))
    assert fit.params[1, f"g[T.{labels[1]}]"] == pytest.approx(ols(frame.assign(g=1 * flag)).params[1, "g"])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_byte_strings_are_text(frame, dtype):
    frame = frame.replace({"g": {"u": "ü"}})
    encoded = {
        name: frame[name].map(lambda text: text.encode("latin-1")).astype(dtype) for name in ("a", "g")
    }
    fit = ols(frame.assign(**encoded))
    pd.testing.assert_series_equal(fit.params, ols(frame).params)
    assert fit.recommend(frame.assign(**encoded)).equals(fit.recommend(frame))


@pytest.mark.parametrize("name", ["y", "age", "g"])
def test_statas_extended_missing_values_are_missing(frame, name):
    with pytest.warns(tq.TransQWarning, match=f"missing {name}: 5"):
        fit = ols(first(frame, name, pd.io.stata.StataMissingValue(102)))
    np.testing.assert_allclose(fit.params, ols(frame[5:]).params)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow_frames_work_throughout(frame, library):
    module = pytest.importorskip(library)
    frame = first(frame, "age", np.nan).astype({"g": "category"})
    foreign = module.from_pandas(frame) if library == "polars" else module.Table.from_pandas(frame)
    with pytest.warns(tq.TransQWarning, match="missing age: 5"):
        fit, expected = ols(foreign), ols(frame)
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert fit.recommend(foreign).equals(expected.recommend(frame))
    assert fit.bootstrap(5).advantage(foreign).equals(expected.bootstrap(5).advantage(frame))
    with pytest.warns(tq.TransQWarning, match="left out"):
        assert fit.evaluate(foreign, "drug").value == pytest.approx(expected.evaluate(frame, "drug").value)


@pytest.mark.parametrize("kind", ["title", "units", "repeated"])
def test_a_misread_header_is_named(frame, kind):
    header, *rows = frame.to_csv(index=False).splitlines()
    lines = {
        "title": ["Simulated trial,,,,", header, *rows],
        "units": [header, "mmol/L,years,,,points", *rows],
        "repeated": [header, *rows[:60], header, *rows[60:]],
    }[kind]
    misread = pd.read_csv(io.StringIO("\n".join(lines)))
    for use in (ols, ols(frame).predict):
        with pytest.raises(tq.TransQError, match="header="):
            use(misread)


def test_an_id_or_an_index_reached_through_the_dot_is_warned_of(frame):
    with pytest.warns(tq.TransQWarning, match="'name' has 120 levels for 120 subjects.*saved fit would list"):
        tq.qlearn("y ~ a + .", frame.assign(name=[f"P{i}" for i in frame.index]), action="a")
    with pytest.warns(tq.TransQWarning, match="index_col=0"):
        ols(pd.read_csv(io.StringIO(frame.to_csv())), "y ~ a + .")


def test_an_arm_named_none_is_not_lost_in_silence(frame):
    text = frame.assign(a=np.resize(["None", "drug", "surgery"], 120)).to_csv(index=False)
    with pytest.warns(tq.TransQWarning, match="40 first-stage rows.*keep_default_na=False"):
        ols(pd.read_csv(io.StringIO(text)))
    assert ols(pd.read_csv(io.StringIO(text), keep_default_na=False)).actions == {
        1: ["None", "drug", "surgery"]
    }


def test_polars_and_arrow_columns_serve_as_arguments_and_unused_ones_may_be_of_any_type():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.integers(2, size=60), "y": rng.normal(size=60), "p": rng.uniform(0.4, 0.6, 60)}
    )
    call = {"formula": "y ~ a", "action": "a", "method": tq.DWOLS()}
    expected, k = tq.qlearn(data=data, propensity="p", weights="p", **call), pl.col("a")
    frame = pl.from_pandas(data).with_columns(
        huge=k.cast(pl.Int128),
        exact=k.cast(pl.Decimal(10, 2)),
        nested=pl.struct("a", "y"),
        listed=pl.concat_list("a", "a"),
        fixed=pl.concat_list("a", "a").list.to_array(2),
        clock=k.cast(pl.Time),
        nothing=pl.lit(None),
        raw=pl.lit(b"\xff"),
        far=(k + 10**8).cast(pl.Date),
    )
    table = pa.Table.from_pandas(data)
    table = table.append_column("gap", pa.array([pa.MonthDayNano([1, 2, 3])] * 60))
    table = table.append_column(
        "either", pa.UnionArray.from_sparse(pa.array([0] * 60, pa.int8()), [pa.array(range(60))])
    )
    for given in (frame, table):
        for propensity in (given["p"], [given["p"]]):
            fit = tq.qlearn(data=given, propensity=propensity, weights=given["p"], **call)
            np.testing.assert_allclose(fit.params, expected.params)
        assert fit.evaluate(policy=1, propensity=given["p"]).value == expected.evaluate(policy=1).value
        assert len(fit.recommend(given)) == 60
