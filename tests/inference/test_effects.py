"""Effects and their intervals, against hand computations, R's survfit and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

import transq as tq
from benchmarks.common import LONG
from benchmarks.effects import Design, subjects
from transq.inference.effects.borrowing import critical_value

pytestmark = pytest.mark.filterwarnings("error")
TASKS = {"action": "a", "task": "site", "target": "here"}


def study(n=200, n_source=0, seed=0, slope=0.5, shift=0.0, confounding=0.0, bend=0.0, case_mix=0.0):
    """The effect is `0.5 + slope * x`, and `shift` more in the source."""
    rng, is_source = np.random.default_rng(seed), np.arange(n + n_source) >= n
    x = rng.normal(size=len(is_source)) + case_mix * is_source
    data = pd.DataFrame({"x": x, "z": rng.normal(size=len(x)), "g": rng.choice(["f", "m"], len(x))})
    data["ps"] = expit(confounding * x - 0.3)
    data["a"] = 1 * (rng.random(len(x)) < data["ps"])
    data["y"] = x + bend * x**2 + data["a"] * (0.5 + slope * x + shift * is_source) + rng.normal(size=len(x))
    return data.assign(
        site=np.where(is_source, "there", "here"), p=data["ps"].where(data["a"] == 1, 1 - data["ps"])
    )


def first(effects):
    return effects.table().iloc[0]


def test_it_is_the_augmented_estimate_computed_by_hand():
    data = study(400, confounding=0.6, bend=0.5).query("0.06 < ps < 0.94")
    fit = tq.qlearn("y ~ a * x + z", data, action="a", propensity="p")
    model = smf.wls("y ~ a * x + z", data, weights=_balance(data)).fit()
    expected = {}
    for name, rows in {"all": data, "g = f": data[data.g == "f"], "g = m": data[data.g == "m"]}.items():
        means = [
            model.predict(rows.assign(a=a)).mean()
            + np.average(rows.y - model.predict(rows), weights=(rows.a == a) / rows.p)
            for a in (0, 1)
        ]
        expected[name] = means[1] - means[0]
    assert fit.effects(by="g").table()["estimate"].droplevel([0, 1]).to_dict() == pytest.approx(
        expected, abs=1e-9
    )


def _balance(data):
    """Overlap weights, scaled in each arm to its share."""
    share = data.ps.mean()
    return (1 - data.p) * np.where(data.a, share, 1 - share)


def test_in_a_trial_it_is_lins_estimator_with_its_robust_error():
    data = study().assign(x=lambda d: d.x - d.x.mean())
    expected = smf.ols("y ~ a * x", data).fit(cov_type="HC2")
    found = first(tq.qlearn("y ~ a * x", data, action="a").effects())
    assert found["estimate"] == pytest.approx(expected.params["a"])
    assert found["se"] == pytest.approx(expected.bse["a"], rel=0.005)


def test_the_breast_cancer_trial_agrees_with_survfit():
    """R 4.5, survival 3.8: the restricted means at 60 months, and their standard errors."""
    women = tq.datasets.load_breast_cancer()
    fit = tq.qlearn(
        "Surv(months, event, tau=60) ~ hormon", women, action="hormon", task="study", target="gbsg"
    )
    found = first(fit.effects())
    assert found["estimate"] == pytest.approx(46.46073423 - 41.54953945, abs=1e-6)
    assert found["se"] == pytest.approx(np.hypot(1.008668, 1.246612), rel=0.01)


@pytest.mark.parametrize(("bend", "propensity"), [(1.0, None), (1.0, "p"), (0.0, "~ z")])
def test_it_is_right_if_either_the_propensities_or_the_baseline_is(bend, propensity):
    errors = []
    for data in (study(2000, seed=seed, confounding=0.8, bend=bend) for seed in range(25)):
        fit = tq.qlearn("y ~ a * x", data, action="a", propensity=propensity, method=tq.OLS())
        errors.append(first(fit.effects())["estimate"] - (0.5 + 0.5 * data.x.mean()))
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 5 < 0.08


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
@pytest.mark.parametrize("outcome", ["score", "event", "survival"])
def test_the_first_of_two_stages_has_the_effect_of_following_the_rule(outcome):
    design, rng = Design(outcome, 2, True), np.random.default_rng(0)
    entry = subjects(3000, rng)
    cohorts = {"target": design.course(entry, rng), "source": design.course(subjects(3000, rng, 0.5), rng)}
    method = tq.OLS(family="binomial" if outcome == "event" else "gaussian")
    fit = tq.qlearn(
        design.formula, pd.concat(cohorts, names=["task", None]).reset_index("task"), **LONG, method=method
    )
    found = fit.effects().by_task().loc[1]
    assert ((found["estimate"] - design.effect(entry, fit, 0)).abs() < 3 * found["se"]).all()


def test_a_source_is_standardised_to_the_targets_subjects():
    data = study(300, 5000, case_mix=1.0)
    source = tq.qlearn("y ~ a * x", data, **TASKS).effects().by_task().iloc[1]
    assert abs(source["estimate"] - (0.5 + 0.5 * data.x[:300].mean())) < 3 * source["se"] < 0.15


def test_without_a_bound_no_source_matters():
    data = study(100, 500, shift=3)
    with_source, alone = (tq.qlearn("y ~ a * x", d, **TASKS).effects().table() for d in (data, data[:100]))
    pd.testing.assert_frame_equal(with_source, alone)


def test_the_critical_values_are_armstrong_and_kolesars():
    assert [critical_value(b, np.inf, 0.05) for b in (0, 1)] == pytest.approx([1.959964, 2.646146], abs=1e-6)


@pytest.fixture(scope="module")
def borrowing():
    return tq.qlearn("y ~ a * x", study(80, 2000, seed=3, slope=0.2), **TASKS)


def test_a_bound_of_zero_pools_and_a_huge_one_gives_the_targets_interval(borrowing):
    tasks, own = borrowing.effects().by_task(), first(borrowing.effects())
    pooled = first(borrowing.effects(bias=0))
    assert pooled["estimate"] == pytest.approx(np.average(tasks["estimate"], weights=tasks["se"] ** -2))
    assert pooled["se"] == pytest.approx((tasks["se"] ** -2).sum() ** -0.5)
    assert pooled["borrowed"] == pytest.approx(80 * (own["se"] / pooled["se"]) ** 2 - 80, rel=0.08)
    for huge in (1e4, np.inf):
        ends = first(borrowing.effects(bias=huge))[["lower", "upper"]]
        assert_allclose(ends.astype(float), own[["lower", "upper"]].astype(float), atol=1e-5)


def test_no_other_weight_gives_a_shorter_interval(borrowing):
    found, (target, source) = first(borrowing.effects(bias=0.15)), borrowing.effects().by_task()["se"]
    shares = np.linspace(0, 1, 201)
    errors = np.hypot((1 - shares) * target, shares * source)
    widths = [se * critical_value(0.15 * s / se, np.inf, 0.05) for s, se in zip(shares, errors, strict=True)]
    assert found["weight_there"] == pytest.approx(shares[np.argmin(widths)], abs=0.005)
    assert found["upper"] - found["estimate"] == pytest.approx(min(widths), rel=0.01)


def test_the_weights_do_not_depend_on_the_estimates():
    fits = [tq.qlearn("y ~ a * x", study(80, 400, shift=shift), **TASKS) for shift in (0, 0.3)]
    assert_allclose(*(first(fit.effects(bias=0.3))["weight_there"] for fit in fits))


def test_the_interval_reaches_zero_at_the_tipping_point():
    fit = tq.qlearn("y ~ a * x", study(30, 2000, seed=1), **TASKS)
    tipping = fit.effects().tipping_point().iloc[0]
    assert first(fit.effects())["lower"] < 0 < tipping < np.inf
    assert first(fit.effects(bias=tipping))["lower"] == pytest.approx(0, abs=1e-5)
    assert first(fit.effects(bias=tipping))["p_value"] == pytest.approx(0.05, abs=1e-4)
    assert (fit.effects().sensitivity(np.linspace(0, 0.99 * tipping, 9))["lower"] > 0).all()


def test_a_source_that_plainly_breaks_the_bound_is_named():
    fit = tq.qlearn("y ~ a * x", study(200, 500, shift=1.5), **TASKS)
    with pytest.warns(tq.TransQWarning, match="Source 'there' plainly breaks the bound"):
        fit.effects(bias=0.2)
    fit.effects(bias=1.5)


def test_a_target_that_took_one_action_has_an_effect_only_by_borrowing():
    data = study(60, 500).query("site == 'there' or a == 0")
    fit = tq.qlearn("y ~ a * x", data, **TASKS)
    assert np.isnan(first(fit.effects())["estimate"]) and "A dash marks" in str(fit.effects())
    assert first(fit.effects(bias=0.1))["weight_there"] == 1


def test_weights_act_as_copies_and_clusters_undo_the_copying():
    data = study().assign(w=lambda d: 1 + (d.z > 0), pair=range(200))
    copies = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    weighted = first(tq.qlearn("y ~ a * x", data, action="a", weights="w", propensity="p").effects())
    copied = first(tq.qlearn("y ~ a * x", copies, action="a", propensity="p").effects(cluster="pair"))
    assert copied["estimate"] == pytest.approx(weighted["estimate"])
    assert copied["se"] == pytest.approx(weighted["se"], rel=0.01)


def test_only_those_who_had_the_choice_count_and_any_action_can_be_the_reference():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.choice(["drug", "none", "surgery"], n)})
    data.loc[(data.x > 0) & (data.a == "surgery"), "a"] = "none"
    data["y"] = data.x + (data.a == "drug") + (data.a == "surgery") * data.x + rng.normal(size=n)
    fit = tq.qlearn("y ~ a * x", data, action="a", feasible={"surgery": "x <= 0"})
    table = fit.effects(reference="none").table().droplevel([0, 2])
    assert table["n"].to_dict() == {"drug": n, "surgery": (data.x <= 0).sum()}
    assert ((table["estimate"] - [1, data.x[data.x <= 0].mean()]).abs() < 3 * table["se"]).all()


def test_an_arm_without_events_has_an_interval_of_some_width():
    data = study(60).assign(y=0)
    found = first(tq.qlearn("y ~ a", data, action="a", method=tq.OLS()).effects())
    assert found["lower"] < -0.05 and found["upper"] > 0.05


def test_groups_are_columns_conditions_or_bands_that_are_known_before_the_decision():
    formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * response"]
    fit = tq.qlearn(formulas, tq.datasets.load_trial(), action=["A1", "A2"], task="site", target="rural")
    effects = fit.effects(by=["age > 50", "cut(age, c(0, 40, Inf))", "A1"])
    assert effects.table().loc[1].index.get_level_values("group").tolist() == [
        "all",
        "age > 50",
        "not (age > 50)",
        "age in (0,40]",
        "age in (40,Inf]",
    ]
    assert "A1 = medication" in effects.table().loc[2].index.get_level_values("group")
    assert "measured before that decision" in " ".join(fit.effects(by="response > 5").notes)
    for arguments, cause in [
        ({"by": "Y > 3"}, "not known before any decision"),
        ({"by": "age"}, "Give a condition"),
        ({"by": "agee"}, "Did you mean 'age'"),
        ({"by": 3}, "by must be"),
        ({"bias": -1}, "bias must be"),
        ({"reference": "placebo"}, "which nobody took"),
    ]:
        with pytest.raises(tq.TransQError, match=cause):
            fit.effects(**arguments)


def test_it_prints_in_three_forms_with_labels_escaped(borrowing):
    summary = borrowing.effects(by="x < 0", bias=0.15).summary()
    assert (
        "x < 0" in str(summary) and "x &lt; 0" in summary.as_html() and r"\textless{}" in summary.as_latex()
    )
    assert [section.title for section in summary.sections[1:]] == ["By task", "Effect modification", "Notes"]


def test_a_saved_fit_keeps_its_average_effect_and_says_what_more_would_need(borrowing, tmp_path):
    borrowing.save(tmp_path / "fit")
    loaded = tq.load(tmp_path / "fit")
    assert "Average effect" in str(loaded.summary())
    assert loaded.record.headline.effects[0].upper == pytest.approx(first(borrowing.effects())["upper"])
    with pytest.raises(tq.TransQError, match="covariates, actions and outcomes"):
        loaded.effects()


def p_value(data, formula="y ~ a * (x + z)", **more):
    return tq.qlearn(formula, data, **TASKS, **more).effects().heterogeneity["p_value"].iloc[0]


def test_with_one_modifier_the_test_is_the_robust_score_test():
    data = study(2000, slope=0.1)
    wald = smf.ols("y ~ a * x", data).fit(cov_type="HC0").pvalues["a:x"]
    assert ndtri(p_value(data, "y ~ a * x", method=tq.OLS()) / 2) == pytest.approx(ndtri(wald / 2), rel=0.03)


def test_the_test_keeps_its_level_with_more_modifiers_than_subjects():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 80))).add_prefix("n")
    formula = "y ~ a * (. - ps - p)"
    found = [
        p_value(study(60, seed=s, slope=0).join(noise), formula, method=tq.TransLasso.paper())
        for s in range(30)
    ]
    assert np.mean(np.array(found) < 0.1) <= 0.2 < np.median(found)


def test_it_is_the_targets_effect_that_is_tested():
    flat, varying = study(150, slope=0), study(1, 2000, seed=1, slope=1)[1:]
    assert p_value(pd.concat([flat, varying], ignore_index=True)) > 0.05


@pytest.mark.parametrize("slope", [0, 1])
def test_the_summary_says_when_a_personalised_rule_has_no_evidence(slope):
    data = study(slope=slope)
    effect = np.diff(data.groupby("a")["y"].mean())[0]
    data["y"] -= effect * data["a"]  # so that the advice varies
    text = str(tq.qlearn("y ~ a * (x + z)", data, action="a", method=tq.OLS()).summary())
    assert ("no evidence that the rule beats treating everyone alike" in text) == (slope == 0)


def test_a_rule_that_advises_everyone_alike_is_not_called_personalised():
    data = study(slope=0).assign(y=lambda rows: rows["y"] + 10 * rows["a"])
    fit = tq.qlearn("y ~ a * (x + z)", data, action="a", method=tq.OLS())
    assert fit.effects().heterogeneity["p_value"].iloc[0] > 0.05
    assert "no evidence" not in str(fit.summary())
