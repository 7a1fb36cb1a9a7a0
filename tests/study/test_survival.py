"""Censoring curves by arm, against Kaplan-Meier and R's survfit; and times and events that are easily misread."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import transq as tq
from benchmarks.trials import Trial
from transq.study.hazards import Hazard

pytestmark = pytest.mark.filterwarnings("error")
LONG = {"action": "A", "id": "id", "stage": "stage", "method": tq.OLS()}


def restricted_mean(rows, tau):
    curve = SurvfuncRight(rows["t"], rows["died"])
    return np.diff([0, *np.minimum(curve.surv_times, tau), tau]) @ [1, *curve.surv_prob]


def trial(n=600, seed=0, arms=2, ends=None):
    """Whole months, so with ties. Arm 0 is lost early and the others late."""
    rng = np.random.default_rng(seed)
    a = rng.integers(arms, size=n)
    lived = np.ceil(rng.exponential(12 + 3 * a))
    followed = np.ceil(np.where(a == 0, 50 * rng.weibull(0.7, n), 28 * rng.weibull(2.5, n)))
    followed = followed if ends is None else np.where(a == 1, np.minimum(followed, ends), followed)
    data = pd.DataFrame({"A": a, "t": np.minimum(lived, followed), "died": lived <= followed})
    return data.assign(x=rng.normal(size=n), site=rng.choice(["north", "south"], n))


def arm_values(data, left="Surv(t, died, tau=18)", **more):
    return tq.qlearn(f"{left} ~ C(A)", data, action="A", method=tq.OLS(), **more).predict(data).iloc[0]


@pytest.mark.parametrize("censoring", [None, "~ A", "~ C(A)", "~ strata(A)"])
@pytest.mark.parametrize("arms", [2, 4])
def test_each_arms_value_is_its_kaplan_meier_restricted_mean(censoring, arms):
    data = trial(arms=arms)
    expected = [restricted_mean(rows, 18) for _, rows in data.groupby("A")]
    assert_allclose(arm_values(data, censoring=censoring), expected, rtol=1e-10)


def test_the_breast_cancer_trial_agrees_with_survfit():
    """R 4.5, survival 3.8: summary(survfit(Surv(months, event) ~ hormon), rmean = 60)."""
    data = tq.datasets.load_breast_cancer().query("study == 'gbsg'").rename(columns={"hormon": "A"})
    assert_allclose(arm_values(data, "Surv(months, event, tau=60)"), [41.54953945, 46.46073423], atol=1e-6)


def test_actg_175_agrees_with_survfit(shared_data):
    """As above, for the four arms and 1,000 days."""
    data = shared_data("actg175").rename(columns={"arms": "A"})
    assert_allclose(
        arm_values(data, "Surv(days, cens, tau=1000)"),
        [827.88063893, 920.95214530, 918.36858062, 902.61349372],
        atol=1e-6,
    )


@pytest.mark.parametrize("censoring", ["~ A + strata(site)", "~ strata(site, A)", "~ A * strata(site)"])
def test_strata_have_curves_of_their_own(censoring):
    data = trial()
    fit = tq.qlearn(
        "Surv(t, died, tau=18) ~ A * site", data, action="A", method=tq.OLS(), censoring=censoring
    )
    for (site, a), rows in data.groupby(["site", "A"]):
        assert fit.predict(rows)[a].iloc[0] == pytest.approx(restricted_mean(rows, 18)), site


def test_one_curve_can_still_be_had():
    data = trial()
    fit = tq.qlearn("Surv(t, died, tau=18) ~ A", data, action="A", method=tq.OLS(), censoring="~ 1")
    assert fit.evaluate(policy="observed").value == pytest.approx(restricted_mean(data, 18))


def test_the_stratified_cox_model_agrees_with_statsmodels():
    rng, n = np.random.default_rng(0), 4000
    x, stratum = rng.normal(size=(n, 2)), rng.integers(3, size=n)
    time, lost = rng.weibull(1 + stratum) * np.exp(-x[:, 0] / (2 + 2 * stratum)), rng.random(n) < 0.6
    cox = sm.PHReg(time, x, lost, strata=stratum).fit()
    assert_allclose(np.log(Hazard(time, lost, x, np.ones(n), stratum)._risk), x @ cox.params, atol=1e-3)


def test_the_standard_errors_are_greenwoods_by_arm():
    data, variance = trial(), 0
    for _, rows in data.groupby("A"):
        curve = SurvfuncRight(rows["t"], rows["died"])
        times, at_risk, deaths = curve.surv_times, curve.n_risk, curve.n_events
        beyond = [np.diff([*np.minimum(times[i:], 18), 18]) @ curve.surv_prob[i:] for i in range(len(times))]
        variance += np.sum(np.square(beyond) * deaths / (at_risk * np.maximum(at_risk - deaths, 1)))
    fit = tq.qlearn("Surv(t, died, tau=18) ~ A", data, action="A", method=tq.OLS())
    assert fit.bootstrap(4000).bse[1, "A"] == pytest.approx(np.sqrt(variance), rel=0.04)
    values = [fit.evaluate(policy=a, estimator="wipw") for a in (0, 1)]
    assert np.hypot(*(value.se for value in values)) == pytest.approx(np.sqrt(variance), rel=0.02)


def test_a_small_arm_takes_the_curve_of_all_and_leaves_the_others_theirs():
    data = pd.concat([trial(), trial(6, 1).assign(A=2)], ignore_index=True)
    found = arm_values(data)
    assert_allclose(found[:2], [restricted_mean(data[data["A"] == a], 18) for a in (0, 1)])
    assert found[2] == pytest.approx(arm_values(data, censoring="~ 1")[2])
    fit = tq.qlearn("Surv(t, died, tau=18) ~ C(A)", data, action="A")
    assert "That holds for 6 rows" in " ".join(fit.record.notes)


@pytest.mark.parametrize("censoring", [None, "~ A + x", "~ 1"])
def test_a_tau_beyond_one_arms_follow_up_is_warned_of(censoring):
    data = trial(ends=11)
    with pytest.warns(
        tq.TransQWarning, match=r"in arm 1 .* ends at 11, .* the latest that all support is 11\."
    ):
        found = arm_values(data, censoring=censoring)
    if censoring is None:  # as survfit does, the curve is carried forward
        assert found[1] == pytest.approx(restricted_mean(data[data["A"] == 1], 18))


@pytest.fixture(scope="module")
def two_stages():
    data = Trial("survival").sample(300, 0, loses=False)
    stop = data.groupby("id")["months"].cumsum()
    return data.assign(
        stop=stop, start=stop - data["months"], total=data.groupby("id")["months"].transform("sum")
    )


def wide(data):
    found = data.pivot(index="id", columns="stage").astype(float)
    return found.set_axis([f"{name}{stage}" for name, stage in found.columns], axis=1)


@pytest.mark.parametrize(
    "left",
    [
        "Surv(start, stop, died, tau=24)",
        "Surv(start, stop, died, 24)",
        "Surv(time=start, time2=stop, event=died, tau=24)",
        "Surv(stop - lag(stop, fill=0), died, tau=24)",
        "Surv(months, died, 24)",
    ],
)
def test_start_and_stop_give_the_time_spent(two_stages, left, tmp_path):
    expected = tq.qlearn("Surv(months, died, tau=24) ~ A * x", two_stages, **LONG)
    tq.qlearn(f"{left} ~ A * x", two_stages, **LONG).save(tmp_path / "fit")
    loaded = tq.load(tmp_path / "fit")
    assert_allclose(loaded.params, expected.params)
    assert loaded.evaluate(two_stages, "observed").value == pytest.approx(
        expected.evaluate(policy="observed").value
    )


def test_the_start_is_known_when_the_stage_begins(two_stages):
    formulas = [f"Surv(start, stop, died, tau=24) ~ A{more}" for more in ("", " + start")]
    assert tq.qlearn(formulas, two_stages, **LONG, censoring="~ A + start").params[2, "start"] < 0


def test_rows_that_do_not_follow_on_are_warned_of(two_stages):
    with pytest.warns(tq.TransQWarning, match="start is not 0 in the first row"):
        tq.qlearn(
            "Surv(start, stop, died, tau=24) ~ A",
            two_stages.eval("start = start + 3\nstop = stop + 3"),
            **LONG,
        )


@pytest.mark.parametrize(
    ("name", "in_long", "in_wide"),
    [("stop", r"stop - lag\(stop, fill=0\)", "stop2 - stop1"), ("total", "the total time", "the total time")],
)
def test_times_that_count_twice_are_warned_of(two_stages, name, in_long, in_wide):
    with pytest.warns(tq.TransQWarning, match=in_long):
        tq.qlearn(f"Surv({name}, died, tau=90) ~ A", two_stages, **LONG)
    formulas = [f"Surv({name}{t}, died{t}, tau=90) ~ A{t}" for t in (1, 2)]
    with pytest.warns(tq.TransQWarning, match=in_wide):
        tq.qlearn(formulas, wide(two_stages), action=["A1", "A2"], method=tq.OLS())


def test_stages_of_scheduled_lengths_bring_no_warning(two_stages):
    data = two_stages.assign(months=np.where(two_stages["stage"] == 1, 3, 4), died=two_stages["stage"] == 2)
    tq.qlearn("Surv(months, died, tau=7) ~ A", data[data.duplicated("id", keep=False)], **LONG)


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr", "censored"])
def test_a_column_that_marks_the_censored_is_not_taken_for_the_event(name):
    data = trial().assign(**{name: lambda rows: 1 - rows["died"]})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arm_values(data, f"Surv(t, {name}, tau=18)")
    assert f"write {name} == 0" in str(caught[0].message)
    data[name] *= 1 + (data["x"] > 0)  # the reasons for censoring
    with pytest.raises(tq.TransQError, match=f"such as {name} == 0"):
        arm_values(data, f"Surv(t, {name}, tau=18)")
    assert_allclose(arm_values(data, f"Surv(t, {name} == 0, tau=18)"), arm_values(data))


@pytest.mark.parametrize("column", ["t", "died"])
def test_a_blank_for_every_survivor_is_named(column):
    data = trial()
    data[column] = data[column].where(data["died"])
    with pytest.warns(
        tq.TransQWarning, match=f"{column} is missing .* the censored ones|Rows were"
    ) as caught:
        arm_values(data)
    assert "the censored ones" in str(caught[0].message)


def test_a_time_may_come_from_either_of_two_columns():
    data = trial().assign(death=lambda d: d["t"].where(d["died"]), seen=lambda d: d["t"].mask(d["died"]))
    assert_allclose(arm_values(data, "Surv(ifelse(died, death, seen), died, tau=18)"), arm_values(data))


@pytest.mark.parametrize(
    ("left", "remedy"),
    [
        ("Surv(t, status, tau=18)", "such as status == 'Dead'"),
        ("status", "such as status == 'Dead'"),
        ("Surv(span, died, tau=18)", r"data\['span'\] / pd.Timedelta\(days=1\)"),
        ("span", r"data\['span'\] / pd.Timedelta\(days=1\)"),
        ("Surv(end - entry, died, tau=18)", r"\.dt\.days"),
        ("cbind(died, t)", r"successes / \(successes \+ failures\), and give weights="),
    ],
)
def test_an_outcome_that_is_no_number_gets_a_spelling_that_works(left, remedy):
    data = trial().assign(span=lambda d: pd.to_timedelta(d["t"], "D"), entry=pd.Timestamp("2020-01-01"))
    data = data.assign(status=np.where(data["died"], "Dead", "Well"), end=data["entry"] + data["span"])
    with pytest.raises(tq.TransQError, match=remedy):
        arm_values(data, left)
