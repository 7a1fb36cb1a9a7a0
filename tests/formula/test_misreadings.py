"""Formulas that do not mean what they seem to, and labels that a column never holds."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")


def ols(formula, frame, **more):
    return tq.qlearn(formula, frame, action="a", method=tq.OLS(), **more)


def test_a_cost_on_the_left_reverses_the_advice(frame):
    frame = frame.assign(y=frame.a + frame.x / 100, cost=3.0 * frame.a)
    assert set(ols("y ~ a", frame).recommend(frame)) == {1}
    fit = ols("y - cost ~ a", frame)
    assert set(fit.recommend(frame)) == {-1}
    assert fit.params[1, "a"] == pytest.approx(-2, abs=0.01)


def test_a_subject_with_a_part_of_a_reward_does_not_end_in_silence(frame):
    wide = frame.assign(b=frame.a.shift().mask(frame.index < 7), cost=frame.z.mask(frame.index < 7))
    with pytest.warns(
        tq.TransQWarning, match="7 subjects with no action and only a part of the reward y - cost"
    ):
        tq.qlearn(["~ a", "y - cost ~ a * x + b"], wide, action=["a", "b"])


@pytest.mark.parametrize("term", ["x^2", "x ** 3", "x:x", "x * x", "a:x:x", "a:x^2", "(x)^2"])
def test_a_square_without_i_is_warned_of(frame, term):
    with pytest.warns(tq.TransQWarning, match=r"I\(x \*\* 2\)"):
        ols(f"y ~ a + {term}", frame)


@pytest.mark.parametrize("terms", ["a + x - z", "a * (x - z)", "a + x - np.log(z)"])
def test_subtracting_what_is_not_there_is_warned_of(frame, terms):
    with pytest.warns(tq.TransQWarning, match="does nothing"):
        ols(f"y ~ {terms}", frame)


@pytest.mark.parametrize("terms", ["a + -1 + x", "a + x + -1", "a + x + z + -1 + k"])
def test_adding_minus_one_removes_the_intercept(frame, terms):
    assert "Intercept" not in ols(f"y ~ {terms}", frame).params[1]


@pytest.mark.parametrize("terms", ["a + (x - 1)", "a * (x - 1)", "a + (0 + x)"])
def test_a_removal_of_the_intercept_that_patsy_passes_over_is_warned_of(frame, terms):
    with pytest.warns(tq.TransQWarning, match="the intercept stays"):
        assert "Intercept" in ols(f"y ~ {terms}", frame).params[1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + (flag | other)", r"random effect.*I\(x \| z\)"),
        ("y ~ a + (1 + x || g)", "random effect"),
        ("y ~ a + offset(x)", "y - x ~"),
        ("y ~ a + s(x)", r"ns\(x, 4\)"),
        ("y ~ a + I(x - mean(x))", r"center\(x\)"),
        ("y ~ a + g %in% h", "a / b"),
        ("y ~ a + as.numeric(g)", "x.map"),
        ("y ~ a + as.numeric(factor(k))", "x.map"),
        ("y ~ a + I(x == NA)", r"is.na\(x\)"),
        ("y ~ a + poly(x, z)", r"poly\(x, 2\) \* poly|no column"),
        ("y ~ a + relevel(g, ref='Mid')", "Did you mean 'mid'"),
        ("y ~ a + I(g * k)", "text cannot be multiplied"),
        ("y ~ a + 2 * x", r"inside I\(\)"),
        ("y ~ a + I(x + 9 ** 9 ** 9)", "cannot be computed"),
        ("cbind(y, z) ~ a", "one reward"),
        ("y ~ a + C(year, Poly)", "too many levels"),
        ("2 ~ a", "reads no column"),
    ],
)
def test_what_cannot_work_is_refused_with_a_spelling_that_does(frame, formula, message):
    with pytest.raises(tq.TransQError, match=message):
        ols(formula, frame)


def test_a_condition_may_stand_as_a_term(frame):
    fit = ols("y ~ a + (x > 0 || z > 4 && z < 9)", frame)
    np.testing.assert_allclose(fit.params, ols("y ~ a + I((x > 0) | (z > 4))", frame).params)


def test_a_score_of_a_thousand_items_fits_and_saves(tmp_path):
    items = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 1001))).add_prefix("x")
    frame = items.assign(a=np.arange(30) % 2, total=items.iloc[:, :999].sum(axis=1) - items.x999)
    ols(f"x1000 ~ a + I({' + '.join(items.columns[:999])} - x999)", frame).save(tmp_path / "fit")
    np.testing.assert_allclose(
        tq.load(tmp_path / "fit").predict(frame), ols("x1000 ~ a + total", frame).predict(frame)
    )


COSTLY = r"""
import numpy as np, pandas as pd, transq as tq
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 40)) + 100).add_prefix("x")
frame, xs = frame.assign(a=np.arange(400) % 2, y=frame.x39), [f"x{j}" for j in range(26)]
for terms in [
    ":".join(xs), "*".join(xs), f"({'+'.join(xs[:15])}) ** 15", f"I({'*'.join(xs)})", "cr(x0, df=20000)",
    "bs(x0, degree=10 ** 6)", "poly(x0, 10 ** 6)", "cut(x0, 10 ** 10)", "te(cr(x0, 300), cr(x1, 300))",
    "(" * 5000 + "x0" + ")" * 5000, "log(" * 3000 + "x0" + ")" * 3000, "I(" + "-" * 5000 + "x0)",
    "I(x0 + len('a' * 10 ** 10))", "x0.isin([0] * 10 ** 10)", "x0.isin(range(10 ** 12))", "I(x0 + (1 << 10 ** 11))",
    "I(" + "(" * 12 + "x0" + " ** 6)" * 12 + ")", ":".join(["x0", "x1"] * 3000),
]:
    try:
        tq.qlearn("y ~ a + " + terms, frame, action="a")
    except tq.TransQError:
        pass
print("done")
"""


def test_costly_formulas_fit_or_are_refused_under_a_cap():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    ran = subprocess.run(
        [sys.executable, "-c", COSTLY], capture_output=True, text=True, timeout=240, preexec_fn=cap
    )
    assert ran.stdout == "done\n", ran.stderr[-2000:]


@pytest.fixture
def renal(frame):
    """The drug, 1, is best for everyone, and was never given to those with renal disease."""
    frame = frame.assign(renal=np.where(frame.flag, "Yes", "No"), code=1 * frame.flag)
    return frame.assign(a=np.where(frame.flag, -1, frame.a)).eval("y = a + x")


@pytest.mark.parametrize(
    "condition",
    [
        "renal != 'yes'",
        "'yes' != renal",
        "renal not in ['Yes ', 'No?']",
        "!(renal %in% c('yes'))",
        "~renal.isin(['yes'])",
        "!(renal %in% c('yes', NA)) & x < 9",
        "renal.ne('yes')",
        "~np.isin(renal, ['yes'])",
        "renal.str.upper() != 'Yes'",
        "renal != 1",
        "code != 'Yes'",
        "code != 2",
        "flag != 'TRUE'",
    ],
)
def test_a_label_that_the_column_never_holds_is_refused(renal, condition):
    with pytest.raises(tq.TransQError, match="never holds"):
        ols("y ~ a + x", renal, feasible={1: condition})
    with pytest.raises(tq.TransQError, match="never holds"):
        ols(f"y ~ a + I({condition})", renal)


def test_the_nearest_label_is_offered_for_rewards_and_propensities_too(renal):
    with pytest.raises(tq.TransQError, match="Did you mean 'Yes'"):
        ols("renal == 'yes' ~ a", renal)
    with pytest.raises(tq.TransQError, match="Did you mean 'Yes'"):
        ols("y ~ a", renal).evaluate(propensity="~ I(renal == 'yes')")


def test_a_label_may_be_declared_and_a_number_may_be_absent_by_chance(renal):
    well = renal[~renal.flag].astype({"renal": pd.CategoricalDtype(["No", "Yes"])})
    for condition in ("renal != 'Yes'", "code != 1", "code != 1 & x != -99"):
        fit = ols("y ~ a + x", well, feasible={1: condition})
        assert fit.recommend(renal).tolist() == np.where(renal.flag, -1, 1).tolist()


@pytest.mark.parametrize(
    ("condition", "recoded"),
    [
        ("renal != 'Yes'", {"renal": "yes"}),
        ("renal != 'Yes'", {"renal": "Y"}),
        ("renal != 'Yes'", {"renal": 1}),
        ("renal != 'Yes'", {"renal": True}),
        ("code != 1", {"code": "Yes"}),
    ],
)
def test_new_rows_coded_otherwise_are_refused_also_after_saving(renal, condition, recoded, tmp_path):
    fit = ols("y ~ a + x", renal, feasible={1: condition})
    fit.save(tmp_path / "fit")
    for model in (fit, tq.load(tmp_path / "fit"), ols(f"y ~ a + I({condition})", renal)):
        for use in (model.recommend, model.evaluate):
            with pytest.raises(tq.TransQError, match="not coded as"):
                use(renal.assign(**recoded))


def test_a_flag_that_gains_other_values_is_warned_of(renal):
    with pytest.warns(tq.TransQWarning, match="only 0 and 1 in fitting, but here has 2"):
        ols("y ~ a + code", renal).predict(renal.assign(code=renal.code + 1))


def test_labels_that_differ_in_case_may_be_meant(frame):
    frame = frame.assign(gene=frame.g.map({"low": "AA", "mid": "Aa", "top": "aa"}))
    with pytest.warns(tq.TransQWarning, match="differ only in case"):
        q = ols("y ~ a * I(gene == 'aa')", frame).predict(frame)
    np.testing.assert_allclose(q, ols("y ~ a * I(g == 'top')", frame).predict(frame))


def test_a_rule_whose_labels_cannot_be_checked_is_warned_of_if_it_never_applies(renal):
    with pytest.warns(tq.TransQWarning, match="rules out no action"):
        ols("y ~ a + x", renal, feasible=lambda rows, a: (rows.renal != "yes") | (a == -1))
    with pytest.warns(tq.TransQWarning, match="matches no row"):
        ols("y ~ a + x", renal, feasible={1: "~renal.str.startswith('y') & x < 9"})


def test_values_that_may_or_may_not_be_another_coding_are_warned_of(renal):
    renal = renal.assign(grade=np.where(renal.flag, 4, renal.k))
    for condition, recoded in [("~renal.str.contains('Yes')", {"renal": "Y"}), ("grade != 4", {"grade": 40})]:
        with pytest.warns(tq.TransQWarning, match="not coded as"):
            ols("y ~ a + x", renal, feasible={1: condition}).recommend(renal.assign(**recoded))
    with pytest.warns(tq.TransQWarning, match="not coded as"):
        ols("y ~ a + I(code == 0)", renal).predict(renal.assign(code=2))
    with pytest.raises(tq.TransQError, match="not coded as"):
        ols("y ~ a + x", renal, feasible={1: "code != 1"}).predict(renal.assign(code=2))


@pytest.mark.parametrize("coding", [{"Yes": "Y", "No": "N"}, {"Yes": "oui", "No": "non"}])
def test_a_cohort_that_is_coded_otherwise_is_warned_of(renal, coding):
    renal = renal.assign(renal=renal.renal.mask(renal.other, renal.renal.map(coding)))
    with pytest.warns(tq.TransQWarning, match=f"also holds.*{coding['Yes']}"):
        ols("y ~ a + x", renal, task="other", target=True, feasible={1: "renal != 'Yes'"})


def test_a_comparison_with_a_missing_value_is_unknown_unless_the_rest_settles_it(renal):
    fit = ols("y ~ a + x", renal, feasible={1: "!(z < 0) | (is.na(z) & k == 1)"})
    new = pd.DataFrame({"x": 0.0, "z": [np.nan, np.nan, -1.0, 1.0], "k": [1, 2, 1, 2]})
    np.testing.assert_array_equal(fit.recommend(new), [1, np.nan, -1, 1])

    gaps = renal.assign(z=renal.z.mask(renal.index < 30))
    with pytest.warns(tq.TransQWarning, match="left out"):
        fit = ols("y ~ a + ifelse(is.na(z) & flag, 'unknown', ifelse(z > 3, 'high', 'low'))", gaps)
    assert fit.stage_table()["n_target"].item() == (gaps.z.notna() | gaps.flag).sum()


def test_names_and_labels_keep_their_spelling(frame):
    frame = frame.assign(days_in_care=frame.x, _not_=frame.z, g=frame.g.replace("low", "do _not_ treat"))
    names = ols("y ~ a + days_in_care + _not_ + I(g == 'do _not_ treat')", frame).params[1].index
    assert {"days_in_care", "_not_", "I(g == 'do _not_ treat')[T.True]"} < set(names)


def test_an_agent_and_a_stream_never_let_a_contraindication_lapse(renal):
    source = renal.assign(id=renal.index, stage=1)
    keys = {"action": "a", "horizon": 1}

    def agent(source, condition):
        return tq.Agent("y ~ a + x", source, **keys, actions=[-1, 1], explore=5, feasible={1: condition})

    with pytest.raises(tq.TransQError, match="Did you mean 'Yes'"):
        agent(source, "renal != 'yes'")
    with pytest.raises(tq.TransQError, match="not coded as"):
        agent(source, "renal != 'Yes'").act("new", {"x": 0.0, "renal": "Y"})
    for value in ("Yes", "Y", 1):
        with pytest.raises(tq.TransQError, match="not coded as"):
            agent(None, "renal != 'yes'").act("new", {"x": 0.0, "renal": value})
    stream = tq.Stream("y ~ a + x", **keys, feasible={1: "renal != 'yes'"})
    with pytest.raises(tq.TransQError, match="not coded as"):
        stream.add(1, {"x": 0.0, "a": -1, "y": 0.0, "renal": "Yes"})
    with pytest.raises(tq.TransQError, match="not coded as"):
        stream.extend(source)

    alone = agent(None, "renal != 'oui'")
    with pytest.warns(tq.TransQWarning) as caught:
        for id, row in enumerate(renal.head(5).to_dict("records")):
            alone.act(id, row)
            alone.observe(id, row["y"])
    assert any("never holds" in str(warning.message) for warning in caught)


def test_rs_spellings_work_in_an_agent_without_a_source(frame):
    formula = (
        "y ~ a * ifelse(g %in% c('low', 'mid') & !flag, 1, 0) + splines::ns(x, 2) + scale(z, scale=FALSE)"
    )
    agent = tq.Agent(formula, action="a", actions=[-1, 1], horizon=1, explore=40, method=tq.OLS())
    for id, row in enumerate(frame.head(40).to_dict("records")):
        agent.act(id, {name: row[name] for name in ("g", "flag", "x", "z")})
        agent.observe(id, row["y"])
    np.testing.assert_allclose(agent.fit.params, ols(formula, agent.history).params)
