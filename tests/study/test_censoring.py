"""Censoring and drop-out weights, against Kaplan-Meier, statsmodels, finite differences and simulated truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.duration.survfunc import SurvfuncRight

import transq as tq
from benchmarks.trials import Trial, treat_if_high
from transq.study.hazards import DropOut, Hazard

KEYS = {"action": "A", "id": "id", "stage": "stage"}
SURVIVAL, SCORE, EVENT = Trial("survival"), Trial("score"), Trial("event")
pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def fitted(trial, data, formula=None, **more):
    more = {"method": tq.OLS(family=trial.family), "censoring": trial.censoring} | more
    return tq.qlearn(formula or trial.formula, data, **KEYS, **more)


def models(n=300):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(n, 2)), rng.uniform(0.5, 1.5, n)
    lived, followed = rng.exponential(size=n).round(1), rng.exponential(2 * np.exp(x[:, 0] / 2)).round(1)
    time, lost = np.minimum(lived, followed), followed < lived
    strata = (None, rng.integers(3, size=n))
    return [*(Hazard(time, lost, x[:, :p], w, s) for p in (0, 2) for s in strata), DropOut(lost, x, w)]


@pytest.mark.parametrize("model", models())
def test_the_linearisation_is_the_derivative_and_its_transpose(model):
    deviations, values = np.random.default_rng(1).normal(size=(2, len(model.w)))
    seen = ~model.is_lost
    moved = replace(model, w=model.w * (1 + 1e-6 * deviations)).weights
    change = model.change(deviations)
    assert np.log(moved[seen] / model.weights[seen]) / 1e-6 == pytest.approx(change[seen], abs=1e-4)
    assert model.influence(values * seen) @ deviations == pytest.approx((values * seen) @ change)


def test_the_regressions_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    x, ones = rng.normal(size=(4000, 2)), np.ones(4000)
    time, lost = rng.exponential(np.exp(-x[:, 0] / 2)), rng.random(4000) < 1 / (1 + np.exp(x[:, 1]))
    cox = sm.PHReg(time, x, lost).fit()
    assert np.log(Hazard(time, lost, x, ones)._risk) == pytest.approx(x @ cox.params, abs=1e-3)
    stays = sm.Logit(~lost, sm.add_constant(x)).fit(disp=0).predict()
    assert DropOut(lost, x, ones).weights == pytest.approx(~lost / stays, rel=3e-3)


def test_one_stage_gives_the_area_under_the_kaplan_meier_curve_with_ties():
    rng = np.random.default_rng(0)
    lived, followed = np.ceil(rng.exponential([[12], [25]], (2, 300)))
    data = pd.DataFrame(
        {"t": np.minimum(lived, followed), "d": lived <= followed, "A": rng.integers(2, size=300)}
    )
    curve = SurvfuncRight(data["t"], data["d"])
    area = np.diff([0, *np.minimum(curve.surv_times, 20), 20]) @ [1, *curve.surv_prob]
    fit = tq.qlearn("Surv(t, d, tau=20) ~ 1", data, action="A", method=tq.OLS(), censoring="~ 1")
    observed = fit.evaluate(policy="observed")
    assert (fit.params.iloc[0], observed.value) == pytest.approx((area, area))

    times, at_risk, deaths = curve.surv_times, curve.n_risk, curve.n_events
    beyond = [np.diff([*np.minimum(times[i:], 20), 20]) @ curve.surv_prob[i:] for i in range(len(times))]
    greenwood = np.sqrt(np.sum(np.square(beyond) * deaths / (at_risk * np.maximum(at_risk - deaths, 1))))
    assert observed.se == pytest.approx(greenwood, rel=0.01)
    assert fit.bootstrap(4000).bse.iloc[0] == pytest.approx(greenwood, rel=0.04)
    assert fit.bootstrap(400).replicates.std().iloc[0] == pytest.approx(greenwood, rel=0.12)


def test_calgb_agrees_with_r(shared_data):
    data = shared_data("calgb8923").assign(months=lambda d: d["time"] - d["start"])
    left = "Surv(months, status == 1, tau=36)"
    formulas = [f"{left} ~ a*age + log(wbc)", f"{left} ~ a*(age + A0) + log(wbc) + start"]
    expected = shared_data("reference").query("case == 'calgb'").set_index(["stage", "term"]).iloc[:, -1]
    for rows in (data, data[data["start"] < 36]):
        fit = tq.qlearn(formulas, rows, action="a", id="id", stage="stage", method=tq.OLS(), censoring="~ 1")
        assert fit.params.to_dict() == pytest.approx(expected.to_dict(), abs=1e-6)


@pytest.mark.parametrize("trial", [SURVIVAL, SCORE, EVENT], ids=lambda trial: trial.outcome)
def test_values_and_coefficients_are_unbiased_when_the_loss_depends_on_the_history(trial):
    fit, truth = fitted(trial, trial.sample(20_000, 1)), trial.value(treat_if_high, 200_000)
    for estimator in ("dr", "ipw", "wipw", "fqe"):
        result = fit.evaluate(trial.sample(20_000, 2), treat_if_high, estimator=estimator)
        assert abs(result.value - truth) < 3.5 * result.se + 0.01 * (estimator == "fqe") * truth
    complete = fitted(trial, trial.sample(100_000, 3, loses=False), censoring=None).params
    assert ((fit.params - complete).abs() < 4 * fit.bootstrap(50).bse).all()


def test_a_handed_back_residual_stands_for_the_censored():
    data, complete = SURVIVAL.sample(20_000, 1), SURVIVAL.sample(50_000, 2, loses=False)
    found, truth = (fitted(SURVIVAL, d, method=tq.DWOLS()).params[1, "Intercept"] for d in (data, complete))
    assert found == pytest.approx(truth, abs=0.3)


def test_a_censored_row_without_a_decision_hands_back_its_weight():
    def without_decisions(data):
        return data.assign(A=data["A"].mask((data["stage"] == 2) & (data["z"] > 0) & (data["A"] == 0)))

    data, complete = SURVIVAL.sample(20_000, 1), SURVIVAL.sample(50_000, 2, loses=False)
    data["treated"], complete["treated"] = data["A"], complete["A"]
    fits = [fitted(SURVIVAL, without_decisions(d), censoring="~ x + treated") for d in (data, complete)]
    assert fits[0].params[1, "Intercept"] == pytest.approx(fits[1].params[1, "Intercept"], abs=0.3)


def test_wide_and_long_data_agree():
    long = SURVIVAL.sample(500, 1)
    wide = long.pivot(index="id", columns="stage", values=["x", "A", "months", "died"]).astype(float)
    wide.columns = [f"{name}{stage}" for name, stage in wide.columns]
    formulas = ["Surv(months1, died1, tau=24) ~ A1 * x1", "Surv(months2, died2, tau=24) ~ A2 * x2 + months1"]
    fit = tq.qlearn(
        formulas, wide, action=["A1", "A2"], censoring=["~ x1 + A1", "~ x2 + A2"], method=tq.OLS()
    )
    same = fitted(SURVIVAL, long, "Surv(months, died, tau=24) ~ A * x + lag(months)")
    assert fit.params.to_numpy() == pytest.approx(same.params.to_numpy())
    with pytest.raises(tq.TransQError, match="A2, which comes later"):
        tq.qlearn(formulas, wide, action=["A1", "A2"], censoring="~ A2")


def test_each_task_has_its_own_weights():
    target, source = SURVIVAL.sample(300, 1), SURVIVAL.sample(300, 2, loses=False)
    both = pd.concat([target.assign(task="t"), source.assign(task="s")])
    assert fitted(SURVIVAL, both, task="task", target="t").params.equals(fitted(SURVIVAL, target).params)


def test_blank_rows_mean_what_absent_ones_do():
    data = SCORE.sample(400, 1)
    every = pd.MultiIndex.from_product([range(400), [1, 2, 3]], names=["id", "stage"])
    padded = data.set_index(["id", "stage"]).reindex(every).reset_index()
    fits = fitted(SCORE, padded), fitted(SCORE, data)
    assert fits[0].params.to_numpy() == pytest.approx(fits[1].params.to_numpy())
    assert fits[0].evaluate(policy="observed").value == pytest.approx(
        fits[1].evaluate(policy="observed").value
    )


@pytest.mark.parametrize("left", ["R", "final(R)"])
def test_blank_rows_after_an_event_are_refused(left):
    data = EVENT.sample(400, 1, loses=False)
    every = pd.MultiIndex.from_product([range(400), [1, 2]], names=["id", "stage"])
    padded = data.set_index(["id", "stage"]).reindex(every).reset_index()
    n_events = int(data.query("stage == 1")["R"].sum())
    with pytest.raises(tq.TransQError, match=f"{n_events} subjects with no action.*remove their rows"):
        fitted(EVENT, padded, f"{left} ~ A")


def test_a_blank_row_marks_a_drop_out_who_was_free_of_the_event():
    data = EVENT.sample(20_000, 1, loses=False)
    truth = data["R"].sum() / 20_000
    data.loc[(data["stage"] == 2) & (data["id"] % 2 == 0), ["A", "R"]] = np.nan
    for left in ("R", "final(R)"):
        fit = fitted(EVENT, data, f"{left} ~ A", censoring="~ 1")
        assert fit.evaluate(policy="observed").value == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(("censoring", "is_stale"), [("~ lag(R)", True), ("~ R + lag(R)", False)])
def test_a_lag_that_misses_the_latest_reward_is_warned_of(censoring, is_stale, recwarn):
    fitted(SCORE, SCORE.sample(400, 1), censoring=censoring)
    assert any("add R to censoring=" in str(each.message) for each in recwarn) == is_stale


def test_drop_out_may_depend_on_the_state_that_was_just_measured():
    data = SCORE.sample(20_000, 1, loses=False).query("stage < 3")
    truth = data["R"].sum() / 20_000
    leaves = (data["stage"] == 2) & (
        np.random.default_rng(0).random(len(data)) < 1 / (1 + np.exp(1 - data["x"]))
    )
    data.loc[leaves, ["A", "R"]] = np.nan
    assert fitted(SCORE, data, censoring="~ x").evaluate(policy="observed").value == pytest.approx(
        truth, abs=0.04
    )


@pytest.mark.parametrize("is_cumulative", [True, False])
def test_weights_made_by_hand_give_the_right_value(is_cumulative):
    data = SCORE.sample(20_000, 1)
    stays = 1 / (1 + np.exp(-1.6 + 0.4 * data["x"] + 0.4 * data["A"] - 0.3 * (data["R"] - 3)))
    goes_on = data.groupby("id")["stage"].transform("max") > data["stage"]
    data["w"] = np.where(data["stage"] == 3, 1, goes_on / stays)
    if is_cumulative:
        data["w"] = data.groupby("id")["w"].cumprod()
    fit, truth = fitted(SCORE, data, censoring=None, weights="w"), SCORE.value(treat_if_high, 200_000)
    for estimator in ("dr", "wipw", "fqe"):
        result = fit.evaluate(policy=treat_if_high, estimator=estimator)
        assert abs(result.value - truth) < 3.5 * result.se
    assert ("already holds" in " ".join(result.notes)) == is_cumulative


def test_wide_data_give_a_weight_for_each_stage(tmp_path):
    trial = tq.datasets.load_trial().assign(w1=1.0, w2=lambda d: 1 + (d["age"] > 45))
    formulas = ["~ A1 * severity", "Y ~ A1 + A2 * response"]
    fit = tq.qlearn(formulas, trial, action=["A1", "A2"], weights=["w1", "w2"], method=tq.OLS())
    expected = sm.WLS.from_formula(formulas[1], trial, weights=trial["w2"]).fit().params
    assert fit.params[2].to_dict() == pytest.approx(expected.to_dict())
    fit.save(tmp_path / "fit.json")
    observed = tq.load(tmp_path / "fit.json").evaluate(trial, "observed").value
    assert observed == pytest.approx(np.average(trial["Y"], weights=trial["w2"]))


@pytest.mark.parametrize(("weight", "value", "advice"), [(0.0, 5.5, 1), (np.nan, 3.5, 0)])
def test_a_blank_stage_of_wide_data_is_censored_if_its_weight_is_zero(weight, value, advice, recwarn):
    """Action 1 is worth 6 and action 0 is worth 5, but two in three who take action 1 have no second stage."""
    wide = pd.DataFrame({"A1": np.arange(600) % 2, "A2": np.arange(600) // 6 % 2, "w1": 1.0})
    is_seen = (wide["A1"] == 0) | (wide.index % 3 == 0)
    wide = wide.assign(A2=wide["A2"].where(is_seen), Y=(5.0 + wide["A1"]).where(is_seen))
    wide["w2"] = np.where(is_seen, 1 + 2 * wide["A1"] * (weight == 0), weight)
    fit = tq.qlearn(["~ A1", "Y ~ A1 + A2"], wide, action=["A1", "A2"], weights=["w1", "w2"], method=tq.OLS())
    assert fit.evaluate(policy="observed").value == pytest.approx(value)
    assert set(fit.recommend(wide, stage=1)) == {advice}
    assert any("count as lost to follow-up" in str(each.message) for each in recwarn) == (weight == 0)


def test_a_saved_fit_weights_new_subjects_as_the_original_does(tmp_path):
    fit, new = fitted(SURVIVAL, SURVIVAL.sample(300, 1), method=None), SURVIVAL.sample(300, 2)
    fit.save(tmp_path / "fit.json")
    loaded = tq.load(tmp_path / "fit.json")
    assert loaded.evaluate(new).table().equals(fit.evaluate(new).table())
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("left", "more", "cause"),
    [
        ("Surv(months, died)", {}, "needs a positive tau"),
        ("Surv(months, months, died)", {}, "needs a positive tau"),
        ("Surv(months, 0 * months, died, tau=9)", {}, "stop before they start"),
        ("Surv(months, died + 1, tau=9)", {}, "must be 1 for a death"),
        ("Surv(-months, died, tau=9)", {}, "negative"),
        ("Surv(months, stage == 1, tau=9)", {}, "died and yet went on"),
        ("2 * Surv(months, died, tau=9)", {}, "whole left side"),
        (["Surv(months, died, tau=9)", "Surv(months, died, tau=8)"], {}, "the same one"),
        (["", "Surv(months, died, tau=9)"], {}, "at every stage"),
        ("Surv(months, died, tau=9)", {"censoring": "~ months"}, "not known when the stage begins"),
        ("Surv(months, died, tau=9)", {"censoring": "x"}, "must be a formula"),
        ("Surv(months, died, tau=9)", {"align": "end"}, "align='start'"),
    ],
)
def test_mistakes_are_named(left, more, cause):
    formula = f"{left} ~ A * x" if isinstance(left, str) else [f"{each} ~ A * x" for each in left]
    with pytest.raises(tq.TransQError, match=cause):
        fitted(SURVIVAL, SURVIVAL.sample(200, 1), formula, **more)


def test_doubtful_weights_are_warned_of():
    data = SURVIVAL.sample(3000, 1)
    with pytest.warns(tq.TransQWarning, match="predict censoring"):
        fitted(SURVIVAL, data, censoring=None)
    closed = data.assign(died=data["died"] & (data["months"] < 10), months=data["months"].clip(upper=10))
    with pytest.warns(tq.TransQWarning, match="Use a smaller tau"):
        fitted(SURVIVAL, closed)
    complete = SCORE.sample(1000, 1, loses=False).query("stage == 1 or (stage == 2 and z < 0)")
    with pytest.warns(tq.TransQWarning, match="all but certain to drop out"):
        fitted(SCORE, complete, censoring="~ I(z < 0)")


def test_an_agent_refuses_survival_times():
    with pytest.raises(tq.TransQError, match="cannot use Surv"):
        tq.Agent(SURVIVAL.formula, action="A", actions=[0, 1], horizon=2, explore=5)


def test_cox_weights_hold_when_many_are_censored_at_each_visit():
    rng, n = np.random.default_rng(0), 30_000
    x = rng.integers(2, size=n)
    lived, followed = np.ceil(rng.exponential(4 + 4 * x)), rng.geometric(0.15 * (1 + 1.5 * x))
    data = pd.DataFrame(
        {"t": np.minimum(lived, followed), "d": lived <= followed, "x": x, "A": np.arange(n) % 2}
    )
    fit = tq.qlearn("Surv(t, d, tau=5) ~ 1", data, action="A", method=tq.OLS(), censoring="~ x")
    assert fit.params.iloc[0] == pytest.approx(np.minimum(lived, 5).mean(), abs=0.03)


def with_endings(marks_them):
    """40% end at stage 1, which is always recorded. Of the others 30% drop out, and the rest earn 10."""
    rng, n = np.random.default_rng(0), 4000
    first = pd.DataFrame(
        {"id": range(n), "stage": 1, "A": rng.integers(2, size=n), "ends": rng.random(n) < 0.4}
    )
    second = first.assign(
        stage=2, A=np.where(first["ends"], np.nan, rng.integers(2, size=n)), R=10.0 * ~first["ends"]
    )
    is_seen = np.where(first["ends"], marks_them, rng.random(n) > 0.3)
    return pd.concat([first.assign(R=rng.normal(0, 0.01, n) - first["ends"]), second[is_seen]])


def test_an_ending_that_is_never_missed_can_be_said_to_be():
    told, untold = (
        fitted(SCORE, with_endings(True), "R ~ A", censoring=c) for c in (["~ ends", "~ 1"], "~ 1")
    )
    assert told.evaluate(policy="observed").value == pytest.approx(5.6, abs=0.25)
    assert ["stand for drop-outs too" in " ".join(fit.record.notes) for fit in (told, untold)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("is_padded", [False, True])
def test_endings_that_pass_for_drop_outs_are_warned_of(is_padded):
    data = with_endings(False)
    if is_padded:
        data = pd.concat([data, data.loc[data["ends"], ["id"]].assign(stage=2)])
    with pytest.warns(tq.TransQWarning, match="stopped after a reward unlike that of anyone who went on"):
        fitted(SCORE, data, "R ~ A", censoring="~ 1")


def test_survival_times_are_not_discounted():
    with pytest.raises(tq.TransQError, match="not discounted"):
        fitted(SURVIVAL, SURVIVAL.sample(100, 0), gamma=0.9)
