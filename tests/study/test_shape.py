"""Endings, missing values, alignment, weights and lags, against Q-learning written out by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
WIDE = [f"y{t} ~ a{t} * x{t}" for t in (1, 2, 3)]
ACTIONS = ["a1", "a2", "a3"]
TASKS = {"task": "site", "target": "here"}


def uneven(long):
    return long[long.t <= long.id % 3 + 1]


def test_an_early_ending_has_no_future(long, ols, by_hand, widen):
    expected = by_hand(uneven(long))
    assert_allclose(ols(uneven(long)).params, expected)
    assert_allclose(ols(widen(uneven(long)), WIDE, action=ACTIONS, stage=None).params, expected)


@pytest.mark.parametrize("method", [None, tq.Lasso(), tq.TransLasso.paper()])
def test_long_and_wide_agree(long, ols, widen, method):
    fit = ols(uneven(long), method=method, **TASKS)
    for id in ("id", None):
        wide = ols(widen(uneven(long)), WIDE, action=ACTIONS, stage=None, id=id, method=method, **TASKS)
        assert_allclose(wide.coef_table(), fit.coef_table(), atol=1e-10)
        assert wide.value == pytest.approx(fit.value)


def test_a_reward_without_an_action_is_carried_back(long, ols, by_hand, widen):
    long.loc[(long.t == 2) & (long.id < 10), ["a", "x"]] = np.nan
    long.loc[(long.t == 3) & long.id.between(5, 19), "a"] = np.nan
    fit = ols(long)
    assert_allclose(fit.params, by_hand(long))
    assert_allclose(ols(widen(long), WIDE, action=ACTIONS, stage=None).params, by_hand(long))
    assert [sum(stage.left_out.values()) for stage in fit.record.stages] == [0, 10, 15]
    assert "no decision" in str(fit.summary())


def test_a_responder_passes_through_to_a_final_outcome(long, ols, by_hand, widen):
    long.loc[long.t < 3, "y"] = 0.0
    long.loc[(long.t > 1) & (long.id < 30), "a"] = np.nan
    fit = ols(widen(long), ["~ a1 * x1", "~ a2 * x2", WIDE[2]], action=ACTIONS, stage=None)
    assert_allclose(fit.params, by_hand(long))


def test_the_summary_says_who_ended_without_any_reward(long, ols, widen):
    fit = ols(widen(uneven(long)), ["~ a1 * x1", "~ a2 * x2", WIDE[2]], action=ACTIONS, stage=None)
    assert any("80 subjects ended before any reward" in note for note in fit.record.notes)


def test_missing_values_are_neither_zeros_nor_endings(long, ols, by_hand):
    long.loc[(long.t == 3) & (long.id < 7), "y"] = np.nan
    long.loc[(long.t == 3) & long.id.between(10, 13), "x"] = np.nan
    long.loc[(long.t == 2) & (long.id == 50), ["a", "y"]] = np.nan
    with pytest.warns(tq.TransQWarning, match="missing y: 8; .*missing x: 4") as caught:
        fit = ols(long)
    assert len(caught) == 1
    assert_allclose(fit.params, by_hand(long))
    assert fit.stage_table().n_target.tolist() == [120, 115, 109]


def test_a_level_that_only_responders_have_needs_no_coding(long, ols):
    responded = (long.t == 3) & (long.id < 9)
    long = long.assign(a=long.a.mask(responded), g=long.g.mask(responded, "responder"))
    fit = ols(long, "y ~ a * x + g")
    other = long.assign(id=long.id + 1000)
    assert "g[T.responder]" not in fit.params[3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tq.TransQWarning)
        assert str(fit.evaluate(other)) == str(fit.evaluate(other.replace({"g": {"responder": "p"}})))


def test_an_undefined_reward_in_wide_data_is_not_an_ending(long, ols, widen):
    wide = widen(long).assign(y3=lambda f: np.exp(f.y3))
    wide.loc[:4, ["a3", "x3", "y3"]] = [np.nan, np.nan, -1.0]
    with pytest.warns(tq.TransQWarning, match=r"missing log\(y3\): 5"):
        fit = ols(wide, [*WIDE[:2], "log(y3) ~ a3 * x3"], action=ACTIONS, stage=None)
    assert fit.stage_table().n_target.tolist() == [120, 115, 115]


def test_gaps_and_repeats_are_refused(long, ols, widen):
    gapped = long[(long.id != 17) | (long.t != 2)]
    with pytest.raises(tq.TransQError, match=r"gap .*id 17.* skips stage 2"):
        ols(gapped)
    with pytest.raises(tq.TransQError, match=r"gap .*id 17"):
        ols(widen(gapped), WIDE, action=ACTIONS, stage=None)
    with pytest.raises(tq.TransQError, match=r"repeat .*id 17"):
        ols(pd.concat([long, long.iloc[[52]]]))
    with pytest.raises(tq.TransQError, match="one row per subject"):
        ols(long, stage=None)


def test_align_end_shares_the_last_stage(long, ols, by_hand):
    short = uneven(long)
    moved = short.assign(t=short.t + 2 - short.id % 3)
    fit = ols(short, align="end")
    assert_allclose(fit.params, by_hand(moved))
    assert_allclose(fit.predict(short), ols(moved).predict(moved))
    filled = moved.assign(before=moved.groupby("id").x.shift().fillna(0))
    fit = ols(short, "y ~ a * x + lag(x, fill=0)", align="end")
    assert_allclose(fit.params, by_hand(filled, ["a * x", *["a * x + before"] * 2]))
    with pytest.raises(tq.TransQError, match="fill=0"):
        ols(short, "y ~ a * x + lag(x)", align="end")


def test_ids_repeat_between_tasks(long, ols):
    formula, reused = "y ~ a * x + lag(x)", long.assign(id=long.id.where(long.id < 40, long.id - 40))
    fit, expected = (ols(frame, formula, method=None, **TASKS) for frame in (reused, long))
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(reused), expected.predict(long))
    with pytest.raises(tq.TransQError, match="give task="):
        ols(reused)


@pytest.mark.parametrize("method", [tq.OLS(), tq.TransLasso.paper(lambda_source=0.02, lambda_target=0.05)])
def test_weights_are_duplicated_subjects(long, ols, method):
    long["w"] = long.id % 4
    copies = pd.concat([long[long.w > k].assign(id=lambda f, k=k: f.id + 1000 * k) for k in range(3)])
    expected = ols(copies, method=method, **TASKS)
    for weights in ("w", long.w[::-1], long.w.to_numpy() * 1e-9, long.w.tolist()):
        fit = ols(long, weights=weights, method=method, **TASKS)
        assert_allclose(fit.params, expected.params, atol=1e-7)
        assert fit.value == pytest.approx(expected.value)


@pytest.mark.parametrize(
    ("term", "first", "values"),
    [
        ("lag(x)", 2, lambda f, by: by.x.shift()),
        ("lag(y)", 2, lambda f, by: by.y.shift()),
        ("lag(a)", 2, lambda f, by: by.a.shift()),
        ("lag(g)", 2, lambda f, by: by.g.shift()),
        ("C(lag(g, fill='none'))", 2, lambda f, by: by.g.shift()),
        ("lag(x, 2)", 3, lambda f, by: by.x.shift(2)),
        ("lag(lag(x))", 3, lambda f, by: by.x.shift(2)),
        ("lag(x * a)", 2, lambda f, by: by.x.shift() * by.a.shift()),
        ("I(x - lag(x))", 2, lambda f, by: by.x.diff()),
        ("I(x - lag(x, fill=-1))", 1, lambda f, by: f.x - by.x.shift(fill_value=-1)),
        ("I(x + lag(x, k=2, fill=x))", 1, lambda f, by: f.x + by.x.shift(2).fillna(f.x)),
        ("I(x + ~lag(x > 0, fill=False))", 1, lambda f, by: f.x + ~(by.x.shift() > 0)),
    ],
)
def test_lags(long, ols, by_hand, term, first, values):
    plain = long.assign(v=values(long, long.groupby("id")))
    terms = ["a * v" if t >= first else "a" for t in (1, 2, 3)]
    shuffled = long.sample(frac=1, random_state=0)
    fit = ols(shuffled, f"y ~ a * {term}")
    assert_allclose(fit.params, by_hand(plain, terms))
    assert_allclose(
        fit.predict(shuffled).sort_index(), ols(plain, [f"y ~ {t}" for t in terms]).predict(plain)
    )
    assert sum("Dropped at stage" in note for note in fit.record.notes) == first - 1


def test_a_fill_does_not_cover_a_missing_value(long, ols):
    long.loc[(long.t == 1) & (long.id < 6), "x"] = np.nan
    with pytest.warns(tq.TransQWarning, match=r"missing lag\(x\): 6"):
        assert ols(long, "y ~ a * lag(x, fill=0)").stage_table().n_target.tolist() == [114, 114, 120]


@pytest.mark.parametrize("term", ["lag(x, 0)", "lag(x, -1)", "lag(x, 1.5)", "lag()", "lag(x, 1, k=2)"])
def test_a_bad_lag(long, ols, term):
    with pytest.raises(tq.TransQError, match="whole number of at least 1"):
        ols(long, f"y ~ a * {term}")


def test_untaken_actions_are_not_candidates(long, ols):
    long["a"] = pd.Categorical.from_codes(long.a + (long.t == 3), ["low", "mid", "top", "unused"])
    fit = ols(long)
    assert fit.actions == {1: ["low", "mid"], 2: ["low", "mid"], 3: ["mid", "top"]}
    assert set(fit.recommend(long)[long.t == 3]) == {"mid", "top"}
    assert fit.predict(long).top.notna().tolist() == (long.t == 3).tolist()


def test_two_action_columns_give_the_observed_combinations(long, ols):
    long["b"] = np.where(long.a == 1, long.g, "p")
    fit = ols(long, "y ~ (a + b) * x", action=["a", "b"])
    joined = ols(long.assign(a=long.a.astype(str) + long.b))
    assert fit.actions[1] == [(0, "p"), (1, "p"), (1, "q"), (1, "r")]
    assert_allclose(fit.predict(long), joined.predict(long))
    assert [f"{a}{b}" for a, b in fit.recommend(long)] == joined.recommend(long).tolist()


def test_thin_tasks_fit_and_say_so(long, ols):
    for rows, message in [
        (long[(long.site == "here") | (long.t < 3)], "Source 'there' has no rows to fit at stage 3"),
        (long[(long.site == "there") | (long.t < 3)], "target 'here' has no rows to fit at stage 3"),
        *((long[long.id >= 40 - n], f"target has only {n} subject") for n in (1, 2, 5)),
    ]:
        with pytest.warns(tq.TransQWarning) as caught:
            fit = ols(rows, method=None, **TASKS)
        assert any(message in str(w.message) for w in caught)
        assert np.isfinite(fit.params).all()
        assert fit.params[3, "a:x"] > 1


def test_a_source_is_said_to_have_ended_only_if_its_rows_stop(long, ols):
    stopping = long[(long.site == "here") | (long.t < 3)]
    unrecorded = long.assign(x=long.x.mask(long.site == "there"))
    for rows, has_ended in [(stopping, True), (unrecorded, False)]:
        with pytest.warns(tq.TransQWarning) as caught:
            ols(rows, method=None, **TASKS)
        (message,) = (str(w.message) for w in caught if "has no rows to fit" in str(w.message))
        assert ("read as ended" in message) == has_ended


@pytest.mark.parametrize(
    ("terms", "is_linear"),
    [
        *((terms, True) for terms in ("a * x", "I(a / 10) * x", "center(a)", "I(a * exp(x))")),
        *((terms, False) for terms in ("C(a) * x", "a + I(a ** 2)", "bs(a, df=2, degree=2)", "a + I(a > 0)")),
    ],
)
def test_a_linear_dose_is_warned_of(long, ols, terms, is_linear):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ols(long.assign(a=long.g.map({"p": 0, "q": 10, "r": 25})), f"y ~ {terms}")
    assert ["Write C(a)" in str(w.message) for w in caught] == [True] * is_linear


def test_a_continuous_action_is_refused():
    doses = pd.DataFrame({"a": np.linspace(0, 1, 2000), "y": 1.0})
    with pytest.raises(tq.TransQError, match="2,000 distinct values"):
        tq.qlearn("y ~ a", doses, action="a")


@pytest.mark.parametrize(
    ("formulas", "cause"),
    [
        (["y1 ~ a1 * y1", WIDE[1]], "its own reward, 'y1'"),
        (["log(y1) ~ a1 + I(y1 > 0)", WIDE[1]], "its own reward"),
        (["y1 ~ a1 * y2", WIDE[1]], "a later reward, 'y2'"),
        (["y1 ~ a1 * y2", "I(y2 - y1) ~ a2"], "a later reward, 'y2'"),
        (["~ a1", "I(y2 - a1) ~ a2 + y2"], "its own reward, 'y2'"),
        (["y1 ~ a1 * C(a2)", WIDE[1]], "a later action, 'a2'"),
        (["y2 ~ a1", "y2 ~ a2"], "count twice"),
    ],
)
def test_the_future_is_refused(long, widen, formulas, cause):
    with pytest.raises(tq.TransQError, match=cause):
        tq.qlearn(formulas, widen(long), action=["a1", "a2"])


def test_doubtful_formulas_are_warned_of(long, ols):
    with pytest.warns(tq.TransQWarning, match="leaves out the action"):
        ols(long, "y ~ x")
    with pytest.warns(tq.TransQWarning, match="'y' is both a covariate and part of a reward"):
        ols(long, "I(y - x) ~ a * y")
    with pytest.warns(tq.TransQWarning, match="anew for each stage"):
        ols(long, "standardize(y) ~ a * x")


def test_collinear_columns_and_more_terms_than_rows(long, ols, by_hand):
    long = long.assign(same=3.0, twice=2 * long.x)
    with pytest.warns(tq.TransQWarning, match="aliased.*'same', 'twice'"):
        fit = ols(long, "y ~ a * x + same + twice")
    assert_allclose(fit.params.dropna(), by_hand(long))
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(long), 130))).add_prefix("v")
    lasso = ols(long.join(noise)[long.t == 3], "y ~ a * .", method=tq.Lasso())
    assert np.isfinite(lasso.params).all()
    assert np.corrcoef(lasso.predict(long.join(noise))[1], long.x)[0, 1] > 0.7


def test_tasks_share_one_coding(long, ols):
    long.loc[(long.site == "there") & (long.id % 4 == 0), "g"] = "only there"
    mixed = long.assign(
        a=long.a.astype(object).where(long.site == "here", long.a.astype(float).astype(object))
    )
    fit, expected = (ols(f, "y ~ C(a) * x + g", method=None, **TASKS) for f in (mixed, long))
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert fit.actions[1] == [0, 1]
    assert fit.predict(long).notna().all(axis=None)


def test_numbered_covariates_that_are_no_stages_keep_their_names(long, ols, widen):
    wide = widen(long).assign(z1=long["x"].to_numpy()[1::3][::-1], z2=long["x"].to_numpy()[::3][::-1])
    keys = {"action": ACTIONS, "stage": None, "method": None, **TASKS}
    numbered = ols(wide, [f"{text} + a{t} * (z1 + z2)" for t, text in enumerate(WIDE, 1)], **keys)
    renamed = wide.rename(columns={"z1": "u", "z2": "v"})
    named = ols(renamed, [f"{text} + a{t} * (u + v)" for t, text in enumerate(WIDE, 1)], **keys)
    assert_allclose(numbered.params, named.params, atol=1e-10)
