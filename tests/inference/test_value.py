import numpy as np
import pytest
from scipy.special import expit

import transq as tq
from transq.simulate import Chain, TwoStage

MODEL = TwoStage(n_noise=1)
ALWAYS_1 = 4 + expit(2) + expit(0) - 1


@pytest.fixture(scope="module")
def study(simulated):
    data, fit = simulated(MODEL, 600, (MODEL, 300))
    return data[data["task"] == "target"], fit()


def test_inverse_weighting_agrees_with_its_definition(study):
    data, fit = study
    by_subject = data.groupby("id").agg(followed=("A", lambda a: (a == 1).all()), total=("R", "sum"))
    terms = 4 * by_subject["followed"] * by_subject["total"]
    plain, normalised = (fit.evaluate(policy=1, propensity=0.5, estimator=e) for e in ("ipw", "wipw"))
    assert (plain.value, plain.se) == pytest.approx((terms.mean(), terms.sem()))
    assert normalised.value == pytest.approx(by_subject.query("followed")["total"].mean())
    assert plain.ess == pytest.approx(by_subject["followed"].sum())


def test_the_comparison_finds_the_true_values(study):
    table = study[1].compare().table(alpha=0.001)
    truth = {
        "transfer": MODEL.params[1, "Intercept"] + MODEL.params[1, "A"],
        "always 1": ALWAYS_1,
        "observed": 1,
    }
    for name, value in truth.items():
        assert table.loc[name, "lower"] < value < table.loc[name, "upper"]
    assert table.loc["observed", "value"] == pytest.approx(study[0].groupby("id")["R"].sum().mean())
    assert table.loc["target-only", "difference_se"] < table.loc["target-only", "se"]


@pytest.mark.parametrize(("formula", "propensity"), [(MODEL.formulas, "~ 1"), ("R ~ A", "~ S")])
def test_one_right_model_is_enough(formula, propensity):
    rng = np.random.default_rng(0)
    data = MODEL.sample(
        6000, 1, lambda rows, stage: np.where(rng.random(len(rows)) < expit(rows["S"]), 1, -1)
    )
    fit = tq.qlearn(formula, data, action="A", id="id", stage="stage", method=tq.OLS())
    result = fit.evaluate(policy=1, propensity=propensity)
    assert abs(result.value - ALWAYS_1) < 3.5 * result.se < 0.5
    if "S" in str(formula):  # only the formula's covariates are checked
        with pytest.warns(tq.TransQWarning, match="not simply randomised"):
            fit.evaluate(policy=1)


def test_held_out_data_with_a_discount_and_three_actions(simulated):
    model = Chain(3, 3, n_noise=1, gamma=0.7)
    fit, fresh = simulated(model, 200)[1](), model.sample(8000, 5)
    optimal = model.predict(model.sample(50_000, 6).query("stage == 1"), 1).max(axis=1).mean()
    result = fit.evaluate(fresh, propensity=1 / 3)
    assert abs(result.value - optimal + model.regret(fit)) < 3.5 * result.se < 0.4


def test_cross_fitting_removes_the_optimism_of_noise(simulated):
    model = TwoStage((0,) * 7, n_noise=15)
    formula = "R ~ A * (" + " + ".join(model.columns[3:]) + ")"
    fits = [simulated(model, 150, seed=seed)[1](tq.OLS(), formula=formula) for seed in range(12)]
    assert np.mean([fit.value for fit in fits]) > 0.25
    assert abs(np.mean([fit.evaluate().value for fit in fits])) < 0.15


def test_ways_of_giving_one_policy_and_one_propensity_agree(study):
    data, fit = study
    fresh = MODEL.sample(300, 9).assign(p=0.5)
    expected = fit.evaluate(fresh, 1, propensity=0.5).value
    for policy, propensity in [
        ([1, 1], "p"),
        (lambda rows, stage: rows["S"] ** 2, {-1: 0.5, 1: 0.5}),
        ({1: 1, 2: 1.0}, [0.5, "p"]),
    ]:
        assert fit.evaluate(fresh, policy, propensity=propensity).value == pytest.approx(expected)
    assert fit.evaluate(fresh, fit.recommend, estimator="ipw").value == pytest.approx(
        fit.evaluate(fresh, estimator="ipw").value
    )
    with pytest.warns(tq.TransQWarning, match="learnt from subjects that it is scored on"):
        fit.evaluate(data)


def test_poor_overlap_is_warned_of(study):
    rng = np.random.default_rng(0)
    fresh = MODEL.sample(400, 2, lambda rows, stage: rng.choice([-1, 1], len(rows), p=[0.95, 0.05]))
    with pytest.warns(tq.TransQWarning, match="Poor overlap"):
        assert study[1].evaluate(fresh, 1).ess < 10


def test_missing_values_do_not_favour_short_trajectories(simulated):
    data, fit = simulated(Chain(2, 2, n_noise=0), 2000)
    data = data[(data["stage"] == 1) | (data["id"] % 2 == 0)].assign(
        R=lambda d: d["R"] + 10 * (d["stage"] == 2)
    )
    holed = data.assign(R=data["R"].mask((data["stage"] == 2) & (data["id"] % 4 == 0)))
    with pytest.warns(tq.TransQWarning, match="left out"):
        result = fit(tq.OLS(), holed).evaluate(policy="observed")
    assert result.value == pytest.approx(data["R"].sum() / 2000, abs=0.25)


def test_a_trial_without_an_effect_shows_no_confident_gain(shared_data):
    keys = {"action": "action", "id": "id", "stage": "stage", "task": "task", "target": "female"}
    fit = tq.qlearn("reward ~ action * (prev_reward + age + uds_opioid)", shared_data("ctn30_long"), **keys)
    assert fit.compare(propensity=0.5).table().loc["observed", "difference_lower"] < 0


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"estimator": "aipw"}, "estimator"),
        ({"policy": 7}, "not an action"),
        ({"propensity": 0.2}, "dict by action"),
        ({"propensity": "z1"}, "above 0 and at most 1"),
        ({"propensity": "~ R"}, "not known before the action"),
        ({"policy": lambda rows: 1}, "f\\(rows, stage\\)"),
    ],
)
def test_bad_arguments_are_named(study, given, cause):
    with pytest.raises(tq.TransQError, match=cause):
        study[1].evaluate(**given)


def test_a_later_row_of_weight_zero_is_left_out(simulated):
    data, fit = simulated(MODEL, 300)
    wrong = (data["stage"] == 2) & (data["id"] <= 10)
    data = data.assign(R=data["R"].mask(wrong, 999), w=1.0 * ~wrong)
    with pytest.warns(tq.TransQWarning, match="999"):
        result = fit(tq.OLS(), data, weights="w").evaluate(policy="observed")
    assert (result.n, result.value) == (300, pytest.approx(data[~wrong].groupby("stage")["R"].mean().sum()))
    assert "change from stage to stage" in str(result)


def test_responders_stand_in_for_responders(simulated):
    data, fit = simulated(Chain(2, 2, n_noise=0), 1000)
    responds = (data["stage"] == 2) & (data["id"] % 2 == 0)
    data = data.assign(A=data["A"].mask(responds), R=(10.0 * responds).mask(responds & (data["id"] % 4 == 0)))
    with pytest.warns(tq.TransQWarning, match="biases earlier stages"):
        holed = fit(tq.OLS(), data)
    with pytest.warns(tq.TransQWarning, match="weighted up"):
        assert holed.evaluate(policy="observed").value == pytest.approx(5)
