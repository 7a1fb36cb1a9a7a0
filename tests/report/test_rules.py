"""Rules in words. Each is read back as arithmetic, and must give the fit's own advice."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq
from benchmarks.common import LONG
from benchmarks.workloads import sepsis_shaped

pytestmark = pytest.mark.filterwarnings("error")
TRIAL = tq.datasets.load_trial().assign(year=lambda rows: 1990 + rows["severity"])


def fitted(formula, **more):
    return tq.qlearn(formula, TRIAL, **{"action": "A1", "method": tq.OLS()} | more)


def computed(text, data):
    """The value of a sum or an inequality, as a reader would work it out."""
    text = re.sub(r"\[(\w+) is (\w+)\]", r"(1 * (\1 == '\2'))", text).replace(" × ", " * ")
    return eval(re.sub(r"(\d) (?=[\w(])", r"\1 * ", text), {}, dict(data.items()))


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize(
    "terms", ["severity", "year", "year + age + site", "severity * age", "site * year - site"]
)
@pytest.mark.parametrize("action", ["A1", "C(A1, Sum)"])
def test_a_rule_between_two_actions_gives_the_fits_advice(action, terms, minimize):
    fit = fitted(f"Y ~ {action} * ({terms})", minimize=minimize)
    first, conditions, second = re.fullmatch(r"(\w+) if (.*); otherwise (\w+)", fit.rules().text[1]).groups()
    q = fit.predict(TRIAL).diff(axis=1).iloc[:, 1]
    is_clear = q.abs() > 0.02 * q.std()
    for condition in conditions.split(", that is "):
        assert (np.where(computed(condition, TRIAL), first, second) == fit.recommend(TRIAL))[is_clear].all()


def test_several_actions_each_get_a_score():
    fit = fitted("Y ~ site * severity + age", action="site")
    opening, *lines = fit.rules().text[1].splitlines()
    assert opening == "the action with the highest score"
    q = fit.predict(TRIAL)
    for action, score in (line.strip().split(": ") for line in lines):
        assert_allclose(computed(score, TRIAL) + q["city"], q[action], atol=0.1)


def test_a_rule_without_a_choice_or_with_one_condition_is_said_plainly():
    assert fitted("Y ~ A1").rules().text[1] == "always medication"
    assert fitted("Y ~ A1", minimize=True).rules().text[1] == "always counselling"
    assert (
        fitted("Y ~ A1 * I(severity > 20)").rules().text[1]
        == "medication if severity > 20; otherwise counselling"
    )
    assert "medication needs age < 60" in str(
        tq.qlearn(
            "Y ~ A1",
            TRIAL.query("age < 60 or A1 != 'medication'"),
            action="A1",
            feasible={"medication": "age < 60"},
        ).rules()
    )


def test_a_condition_may_hold_brackets_of_its_own():
    text = fitted("Y ~ A1 * pd.cut(severity, [0, 20, 99])").rules().text[1]
    assert text == "medication if pd.cut(severity, [0, 20, 99]) is (20, 99]; otherwise counselling"


def test_the_table_is_the_difference_in_q_values_whatever_the_coding():
    plain = fitted("Y ~ A1 * severity + age")
    expected = plain.params[1][["A1[T.medication]", "A1[T.medication]:severity"]]
    for formula in (
        "Y ~ A1 * severity + age",
        "Y ~ age + 0 + A1 + A1:severity",
        "Y ~ C(A1, Sum) * severity + age",
    ):
        table = fitted(formula).rules().table()
        assert table.index.tolist() == [(1, "medication", "Intercept"), (1, "medication", "severity")]
        assert_allclose(table["estimate"], expected)
        assert set(table["against"]) == {"counselling"}


def test_intervals_come_from_the_bootstrap():
    boot = fitted("Y ~ A1 * severity + age").bootstrap(40)
    expected = boot.coef_table(0.1).loc[1].loc[["A1[T.medication]", "A1[T.medication]:severity"]]
    assert_allclose(boot.rules(0.1).table()[list(expected)], expected)
    assert "90% intervals" in str(boot.rules(0.1))


def test_nine_actions_and_400_terms_stay_readable_and_say_what_is_left_out(tmp_path):
    formula, data = sepsis_shaped(400, 1200, 1, dense=True)
    fit, target = tq.qlearn(formula, data, **LONG), data.query("task == 'target'")
    rules = fit.rules()
    assert len(rules.table()) == 8 * 45
    assert len(str(rules).splitlines()) < 50 and max(map(len, str(rules).splitlines())) <= 100
    opening, *lines, caveat = rules.text[1].splitlines()
    scores = pd.DataFrame({a: computed(line.split(": ")[1], target) for a, line in enumerate(lines)})
    agreement = (scores.idxmax(axis=1) == fit.recommend(target)).mean()
    assert opening.startswith("roughly")
    assert int(re.search(r"for (\d+)%", caveat)[1]) == pytest.approx(100 * agreement, abs=2)
    fit.save(tmp_path / "fit")
    assert str(tq.load(tmp_path / "fit").rules()) == str(rules)


def test_the_summary_gives_the_rule_after_the_model():
    fit = fitted("Y ~ A1 * severity", method=None, task="site", target="rural")
    titles = [section.title for section in fit.summary().sections]
    assert titles[:2] == ["Model", "Rule"]
    assert fit.rules().text[1] in str(fit.summary())


def test_a_method_without_coefficients_has_no_rule_to_write():
    from sklearn.linear_model import Ridge

    fit = fitted("Y ~ A1 * severity", method=tq.TwoStep(Ridge(), Ridge()))
    assert "see recommend()" in str(fit.summary())
    with pytest.raises(tq.TransQError, match="no rule to write out"):
        fit.rules()


def test_a_rule_that_treats_the_whole_target_alike_says_so_first():
    data = TRIAL.assign(Y=TRIAL["Y"] + 30 * (TRIAL["A1"] == "medication"))
    first, second = tq.qlearn("Y ~ A1 * severity", data, action="A1").rules().text[1].splitlines()
    assert first == "medication for everyone in the target"
    assert second.startswith("  In general, medication if")


@pytest.mark.parametrize(
    ("gain", "terms", "expected"),
    [
        ("lunch - 0.3", "lunch", "a = 1 if lunch is 1; otherwise a = 0"),
        ("lunch + 17", "lunch", "always a = 1"),
        ("1.5 - sex", "sex", "a = 0 if sex is 2; otherwise a = 1"),
        ("(g != 'mid') - 0.5", "g", "a = 1 if g is low or top; otherwise a = 0"),
        ("lunch + (g == 'top') - 1.5", "lunch + g", "a = 1 if"),
        ("x + lunch", "x + lunch", "[lunch is 1]"),
    ],
)
def test_rules_on_two_values_and_on_levels_read_as_cases(gain, terms, expected):
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame(
        {"lunch": rng.integers(2, size=n), "sex": rng.integers(1, 3, n), "x": rng.normal(size=n)}
    )
    data = data.assign(g=rng.choice(["low", "mid", "top"], n), a=rng.integers(2, size=n))
    data["y"] = data["a"] * data.eval(gain, engine="python") + rng.normal(0, 0.05, n)
    text = tq.qlearn(f"y ~ a * ({terms})", data, action="a", method=tq.OLS()).rules().text[1]
    if terms == "lunch + g":
        assert "lunch is 1" in text and "g is top" in text and " and " in text and " > " not in text
    elif terms == "g":
        assert text in (expected, "a = 0 if g is mid; otherwise a = 1")
    else:
        assert expected in text
