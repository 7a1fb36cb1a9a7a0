"""The model of the contrasts, through `qlearn` on simulated courses whose truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest

import transq as tq
from benchmarks import courses, learners
from benchmarks.common import LONG
from benchmarks.courses import Course, pair
from benchmarks.workloads import Wide

pytestmark = pytest.mark.filterwarnings("error", "ignore:The action at stage 1 predicts")
TERMS = ["A", *(f"A:x{j}" for j in range(6))]


def fitted(design, seed=0, method=None, **more):
    return tq.qlearn(design[0][0].formula, courses.study(design, seed), **LONG, method=method, **more)


def worst_error(fit, course, stage):
    return np.abs(fit.params[stage][TERMS] - course.effects(stage - 1)[1]).max()


def mean_loss(design, method=None, runs=4):
    return np.mean([design[0][0].value_lost(fitted(design, s, method).recommend, 1000) for s in range(runs)])


def test_a_bent_baseline_does_not_bias_confounded_contrasts():
    design = pair(1000, 6000, {"main": 0.3}, confounding=1.5, bend=1.0)
    fit, course = fitted(design), design[0][0]
    assert max(worst_error(fit, course, t) for t in (1, 2)) < 0.12
    assert "Fitted propensities" in str(fit.summary())
    for biased in (tq.TransLasso(orthogonal=False), tq.TransLasso(separate_contrasts=False)):
        assert worst_error(fitted(design, method=biased), course, 2) > 0.4


def test_each_task_has_its_own_propensities():
    design = pair(3000, 3000, {"main": 0.3, "confounding": -1.5}, confounding=1.5, bend=1.0, stages=1)
    assert worst_error(fitted(design), design[0][0], 1) < 0.15


def test_wrong_propensities_do_no_harm_if_the_baseline_is_right():
    design = [(Course(confounding=1.5, stages=1), 6000)]
    assert worst_error(fitted(design, propensity="~ x5"), design[0][0], 1) < 0.1


def test_a_trial_takes_no_covariates_for_its_propensities():
    kinds = [
        rule.fit.details.propensities for s in range(5) for rule in fitted(pair(100, 300), s).policy.rules
    ]
    assert kinds.count("frequencies") >= 8


def test_alike_stages_borrow_from_each_other():
    design = pair(40, 200, scale=0.5, stages=6)
    assert mean_loss(design) < 0.5 * mean_loss(design, tq.TransLasso(share_stages=False))


def test_opposed_stages_keep_their_own_contrasts():
    design = pair(100, 600, stages=4, pattern="opposed")
    fit = fitted(design)
    assert np.sign(fit.params.xs("A:x0", level="term")).tolist() == [-1, 1, -1, 1]
    table = fit.stage_table()
    assert (table["effect_by_stage"] > 0.5 * table["effect"]).all()


def test_weak_effects_are_advised_better_than_by_least_squares():
    design = pair(100, 400, scale=0.3)
    course = design[0][0]
    plain = [
        course.value_lost(learners.least_squares(course, courses.study(design, s)), 1000) for s in range(8)
    ]
    assert mean_loss(design, runs=8) < np.mean(plain)


def test_a_source_whose_effects_alone_are_reversed_is_told_from_the_rest():
    course = Course()
    fit = fitted([(course, 100), (course, 300), (Course(scale=-1), 300)])
    table = fit.source_table().loc[2]
    assert table["used"].tolist() == [True, False]
    errors = table["effect_difference"] - [0, 2 * np.sqrt(0.89)]
    assert (errors.abs() < table["effect_difference_se"]).all() and errors.abs().max() < 0.4
    assert worst_error(fit, course, 2) < 0.3
    assert fit.source_table().loc[2, "error"].idxmin() == "source 1"


def test_an_effect_that_the_later_formula_omits_is_recovered():
    design = pair(500, 2000, {"main": 0.3}, delayed=-0.8)
    with pytest.warns(tq.TransQWarning, match="takes that part of its effect from those residuals"):
        fit = fitted(design)
    assert fit.params[1, "A"] == pytest.approx(0.3 - 0.8, abs=0.15)
    assert fit.stage_table().loc[1, "effect_from_residuals"] == pytest.approx(0.8, abs=0.15)
    assert fit.bootstrap(50).debiased[1, "A"] == pytest.approx(-0.5, abs=0.4)
    with pytest.warns(tq.TransQWarning, match="lost to the advice"):
        assert fitted(design, method=tq.TransLasso(carry_residuals=False)).params[1, "A"] > 0.1


def test_the_reported_size_is_that_of_the_differences_in_q():
    design = pair(100, 300)
    fit, target = fitted(design), courses.study(design, 0).query("task == 'target'")
    squares = fit.predict(target).diff(axis=1)[1] ** 2
    np.testing.assert_allclose(fit.stage_table()["effect"], np.sqrt(squares.groupby(target["stage"]).mean()))


@pytest.mark.parametrize("formula", ["y ~ a * (x + z)", "y ~ 0 + C(a) + C(a):x + z", "y ~ z + C(a) / x"])
@pytest.mark.parametrize("n_actions", [2, 3])
def test_with_little_noise_it_is_least_squares_however_the_formula_is_written(formula, n_actions):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(5, 2, 300), "z": rng.normal(size=300), "a": rng.integers(n_actions, size=300)}
    )
    data["y"] = 3 + data.x + data.z + data.a * (data.x - 5) + rng.normal(0, 1e-3, 300)
    expected = tq.qlearn(formula, data, action="a", method=tq.OLS()).predict(data) if n_actions == 2 else None
    data["a"] = data["a"] if n_actions == 2 else data["a"].astype("category")
    truth = np.column_stack([3 + data.x + data.z + a * (data.x - 5) for a in range(n_actions)])
    found = tq.qlearn(formula, data, action="a").predict(data)
    np.testing.assert_allclose(found, truth if expected is None else expected, atol=2e-3)


def test_an_action_that_is_never_a_choice_still_has_its_value():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=600), "well": rng.random(600) < 0.4})
    data["a"] = np.where(data["well"], "home", rng.choice(["drug", "surgery"], 600))
    data["y"] = data["a"].map({"home": 5, "drug": 0, "surgery": 1}) + data["x"] + rng.normal(0, 0.2, 600)
    feasible = {"home": "well", "drug": "~well", "surgery": "~well"}
    fit = tq.qlearn("y ~ a * x", data, action="a", feasible=feasible)
    np.testing.assert_allclose(
        fit.predict(data).max(axis=1), np.where(data["well"], 5, 1) + data["x"], atol=0.2
    )


@pytest.mark.parametrize(
    "switch", ["orthogonal", "share_stages", "split_response", "carry_residuals", "support"]
)
def test_each_switch_leaves_a_good_fit(switch):
    design = pair(200, 1000)
    fit = fitted(design, method=tq.TransLasso(**{switch: False}))
    assert design[0][0].value_lost(fit.recommend, 1000) < 0.03
    assert f"{switch}=False" in str(fit.summary())


def test_a_fixed_penalty_means_one_lasso_and_says_so():
    design = pair(60, 200)
    fit = fitted(design, method=tq.TransLasso(lambda_source=0.05))
    expected = fitted(design, method=tq.TransLasso(lambda_source=0.05, separate_contrasts=False))
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert "not guarded against confounding" in fit.record.notes[0]


@pytest.mark.parametrize("separate", [True, False])
@pytest.mark.parametrize(("tuned_on", "refitted_to"), [(0, 5), (5, 0), (5, -5)])
def test_tuned_methods_follow_a_source_whose_level_has_moved(tuned_on, refitted_to, separate):
    def fit_at(level, seed, method):
        data = courses.study(pair(100, 600, stages=1), seed)
        data["R"] += level * (data["task"] != "target")
        return tq.qlearn(Course().formula, data, **LONG, method=method), data["task"] == "target"

    method = tq.TransLasso(separate_contrasts=separate)
    (old, _), (fresh, _) = fit_at(tuned_on, 0, method), fit_at(refitted_to, 1, method)
    new, is_target = fit_at(refitted_to, 1, old.tuned_methods)
    assert abs(new.resid[is_target].mean()) < 0.2
    assert new.value == pytest.approx(fresh.value, abs=0.2)


def test_an_unpenalised_interaction_frees_its_covariate():
    design = pair(80, 300, stages=1)
    alone, both = (fitted(design, method=tq.TransLasso(unpenalized=u)) for u in (["A:x5"], ["A:x5", "x5"]))
    assert alone.params.to_numpy() == pytest.approx(both.params.to_numpy())
    assert alone.coef_table().loc[(1, "x5"), "correction"] != 0


def test_a_value_is_warned_of_where_only_the_pooled_rows_show_confounding():
    fit = fitted(pair(60, 1500, stages=1, confounding=0.4))
    with pytest.warns(tq.TransQWarning, match="not simply randomised"):
        fit.evaluate(policy="observed", estimator="ipw")
    assert np.isfinite(fit.evaluate(policy="observed", estimator="ipw", propensity="~ x0 + x2").value)


def test_tuned_methods_repeat_a_fit_with_several_sources():
    design = courses.DEVELOPMENT["Two near and four reversed sources"]
    fit = fitted(design)
    np.testing.assert_allclose(fitted(design, method=fit.tuned_methods).params, fit.params, atol=1e-10)


@pytest.mark.parametrize(
    "settings", [{"orthogonal": "yes"}, {"support": 0.9}, {"support": 0.1, "lambda_target": 1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(tq.TransQError, match=next(iter(settings))):
        tq.Lasso(**settings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("propensity", [None, "certain"])
def test_if_a_covariate_decides_the_action_the_formula_is_trusted_with_a_warning(seed, propensity):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=1500), "z": rng.normal(size=1500), "certain": 1.0}).eval(
        "a = x > 0"
    )
    data["y"] = data.x + data.a * (0.5 - data.x) + rng.normal(0, 0.5, 1500)
    with pytest.warns(tq.TransQWarning, match="all but decide whether"):
        fit = tq.qlearn("y ~ a * (x + z)", data.astype({"a": int}), action="a", propensity=propensity)
    np.testing.assert_allclose(fit.params[1][["a", "a:x", "a:z"]], [0.5, -1, 0], atol=0.15)


def test_under_poor_overlap_a_formula_that_the_data_contradict_is_not_trusted():
    design = [(Course(confounding=3, bend=1, stages=1), 8000)]
    assert worst_error(fitted(design), design[0][0], 1) < 0.25


@pytest.mark.parametrize(("intercept", "reason"), [("1", "each task took one action"), ("0", "no intercept")])
def test_contrasts_that_cannot_be_modelled_apart_get_one_lasso_and_a_warning(intercept, reason):
    data = courses.study(pair(100, 300, stages=1), 0)
    data = data[(data["A"] == 1) == (data["task"] == "target")] if intercept == "1" else data
    formula = f"R ~ {intercept} + A * (x0 + x1)"
    with pytest.warns(tq.TransQWarning, match=reason):
        fit = tq.qlearn(formula, data, **LONG)
    expected = tq.qlearn(formula, data, **LONG, method=tq.TransLasso(separate_contrasts=False))
    pd.testing.assert_series_equal(fit.params, expected.params)


@pytest.mark.parametrize("other", [tq.Lasso(), tq.TransLasso(support=False), tq.DWOLS()], ids=repr)
@pytest.mark.parametrize("position", range(3))
def test_stages_may_have_different_methods(other, position):
    design = pair(300, 600, stages=3)
    fit = fitted(design, method=[other if t == position else None for t in range(3)])
    assert design[0][0].value_lost(fit.recommend, 1000) < 0.06


def test_a_target_that_took_one_action_keeps_the_sources_contrasts():
    model = tq.simulate.TwoStage(n_noise=0)
    source, target = model.sample(300, 1).assign(task="s"), model.sample(40, 2, policy=1).assign(task="t")
    keys = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": "t"}
    fit = tq.qlearn(model.formulas, pd.concat([source, target]), **keys)
    assert fit.params[2][["A", "A:S", "A:prev_A"]].tolist() == pytest.approx([1, 1, 1], abs=0.2)


def test_a_final_outcome_without_noise_and_a_reversed_source_stay_sparse():
    """There are more columns than rows, and the earlier reward is a thousand times smaller."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(600, 40))).add_prefix("x")
    rows = rows.assign(
        id=rows.index // 2, stage=rows.index % 2, A=rng.choice(6, 600, p=[0.1] * 4 + [0.3] * 2)
    )
    rows["task"] = rows["id"] % 2
    outcome = np.where((rows["A"] >= 4) == (rows["task"] == 0), 100, -100)
    rows["R"] = np.where(rows["stage"] == 1, outcome, 0.1 * rng.normal(size=600))
    fit = tq.qlearn("R ~ C(A) * .", rows, action="A", id="id", stage="stage", task="task", target=0)
    q = fit.predict(rows.sample(frac=1, random_state=0).assign(x0=0), stage=1)
    assert np.abs(q.to_numpy() - ([-100] * 4 + [100] * 2)).max() < 1


def test_hundreds_of_noise_modifiers_do_not_swing_into_the_rule():
    shape, sizes = Wide(100, 500, 500), []
    for seed in range(8):
        fit = tq.qlearn(
            shape.FORMULA,
            shape.sample(seed),
            action="A",
            id="id",
            stage="stage",
            task="task",
            target="target",
        )
        sizes.append(np.count_nonzero(fit.params))
    assert max(sizes) < 100


@pytest.mark.parametrize("n_switching", [0, 1])
def test_the_steps_do_not_run_away_where_nearly_everyone_keeps_their_last_action(n_switching):
    warnings.filterwarnings(
        "ignore", ".*(all but decide|contrasts to settle)"
    )  # pytest puts the filters back
    largest = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(25, 6)) + rng.normal(size=(25, 1))).add_prefix("x")
        data["last"] = 1 * (np.arange(25) < 8)
        data["A"] = 1 * (np.arange(25) < 8 + n_switching)
        data["y"] = data["x0"] + data["x1"] + data["A"] * data["x2"] + rng.normal(0, 0.5, 25)
        largest.append(tq.qlearn("y ~ A * .", data, action="A").params.abs().max())
    assert max(largest) < 6
