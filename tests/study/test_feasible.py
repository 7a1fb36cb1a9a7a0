import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def limited(long):
    """Action 1 is closed where x > 0.5 and g is not "p"."""
    ok = (long.x <= 0.5) | (long.g == "p")
    return long.assign(
        a=long.a * ok,
        ok=ok,
        bit=ok.astype(int),
        lists=[[0, 1] if o else [0] for o in ok],
        sets=[{0.0, 1.0} if o else {0.0} for o in ok],
        arrays=[np.arange(1 + o) for o in ok],
        dicts=[{0: True, 1: o} for o in ok],
        text=np.where(ok, "0; 1", "0"),
        printed=np.where(ok, "[0, 1]", "[0]"),
        from_numpy=np.where(ok, "[0 1]", "[0]"),
    )


@pytest.mark.parametrize(
    "feasible",
    [
        {1: "ok"},
        {1.0: "bit"},
        {"1": "(x <= 0.5) | (g == 'p')"},
        {1: "x <= 0.5 | g == 'p'"},
        {1: "not (x > 0.5 and g != 'p')"},
        {1: "x < 99 & ok"},
        {1: "x < 99 & bit"},
        *("lists", "sets", "arrays", "dicts", "text", "printed", "from_numpy"),
        lambda rows, action: rows.ok | (action == 0),
        lambda rows, action: rows.ok.to_numpy() if action else True,
        [{1: "ok"}, "lists", lambda rows, action: rows.bit >= action],
        {3: {1: "ok"}, 1: {1: "bit"}, 2: {1: "ok"}},
    ],
)
def test_every_form(limited, ols, by_hand, feasible):
    frame = limited.sample(frac=1, random_state=0).set_axis([0] * len(limited))
    fit = ols(frame, feasible=feasible)
    assert_allclose(fit.params, by_hand(limited, is_open=lambda rows, action: rows.ok | (action == 0)))
    assert fit.predict(frame).notna().to_numpy().tolist() == [[True, ok] for ok in frame.ok]
    assert set(fit.recommend(frame)[~frame.ok]) == {0}


def test_a_condition_on_the_previous_action(long, ols, by_hand):
    long["a"] = long.groupby("id").a.cummin()
    long["before"] = long.groupby("id").a.shift(fill_value=1)
    fit = ols(long, feasible={1: "lag(a) == 1"})
    assert_allclose(fit.params, by_hand(long, is_open=lambda rows, action: rows.before >= action))
    assert any("feasible condition lag(a) == 1" in note for note in fit.record.notes)


def test_a_filled_condition_holds_at_the_first_stage_too(long, ols):
    with pytest.raises(tq.TransQError, match=r"Stage 1: .* rules out"):
        ols(long.assign(a=long.id % 2), feasible={1: "lag(a, fill=0) == 1"})


def test_combinations_listed_as_text(long, ols):
    long["b"] = long.a * (long.x > 0)
    long["open"] = np.where(long.x > 0, "[(0, 0), (1, 0), (1, 1)]", "(0, 0), (1, 0)")
    long.loc[long.id % 2 == 0, "b"] = 0
    fit = ols(long, "y ~ a + b", action=["a", "b"], feasible="open")
    assert fit.predict(long).iloc[:, 2].notna().tolist() == (long.x > 0).tolist()


@pytest.mark.parametrize(("column", "blank"), [("bit", np.nan), ("text", None), ("text", " ")])
def test_unknown_feasibility_is_a_missing_value(limited, ols, column, blank):
    limited[column] = limited[column].astype(object).mask((limited.t == 3) & (limited.id < 4), blank)
    with pytest.warns(tq.TransQWarning, match="missing feasibility: 4"):
        fit = ols(limited, feasible={1: "bit"} if column == "bit" else "text")
    assert fit.stage_table().n_target.tolist() == [120, 116, 116]
    assert fit.recommend(limited).isna().sum() == 4


def test_a_misspelt_action_in_new_rows(long, ols):
    long = long.assign(a=long.a.map({0: "drug", 1: "talk"}), open="drug, talk")
    with pytest.raises(tq.TransQError, match=r"'Drug'\. Did you mean 'drug'"):
        ols(long, feasible="open").predict(long.assign(open="Drug, talk"))


@pytest.mark.parametrize(
    ("feasible", "cause"),
    [
        ({1: "x < 0"}, "took an action that feasible= rules out"),
        ({2: "ok"}, "nobody took"),
        ({1: "x"}, "True or False"),
        ({1: "okk"}, "Did you mean 'ok'"),
        ({1: "x <"}, "not a valid"),
        ({1: "y > 0"}, "its own reward"),
        ({1: "ok | x > x.median() + 1"}, "other rows"),
        ({1: "ok | center(x) > 1"}, "other rows"),
        ({1: True}, "must be a dict"),
        (3, "must be a dict"),
        ("ok", "True/False"),
        ("nope", "no column 'nope'"),
        ([None, None], "3 stages"),
        (lambda rows: True, "failed"),
        (lambda rows, action: pd.Series(rows.ok.to_numpy()), "index of the rows"),
        (lambda rows, action: rows.x, "True or False"),
    ],
)
def test_mistakes(limited, ols, feasible, cause):
    with pytest.raises(tq.TransQError, match=cause):
        ols(limited, feasible=feasible)


@pytest.mark.filterwarnings("error")
def test_what_is_known_may_settle_a_condition():
    data = pd.DataFrame({"a": [0, 1] * 20, "x": 0.0, "z": 0.0, "g": ["none", "none", "renal", "mild"] * 10})
    data["y"] = 9 * data["a"] + np.linspace(0, 1, 40)
    new = pd.DataFrame({"x": [0, 200, 200], "z": [np.nan, np.nan, 200], "g": None})

    def advice(condition):
        return tq.qlearn("y ~ a", data, action="a", feasible={1: condition}, method=tq.OLS()).recommend(new)

    np.testing.assert_array_equal(advice("x < 99 | z < 99").astype(float), [1, np.nan, 0])
    np.testing.assert_array_equal(advice("x < 99 & z < 99").astype(float), [np.nan, 0, 0])
    assert (
        advice("g %in% c('none', 'mild')").tolist()
        == advice("!(g %in% 'renal') & !is.na(g)").tolist()
        == [0] * 3
    )
    with pytest.warns(tq.TransQWarning, match=r"g is missing .* add & !is.na\(g\)"):
        assert advice("!(g %in% 'renal')").tolist() == [1] * 3
