import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import transq as tq


def centres(ax):
    """The covariates at the middle of each coloured cell."""
    corners = np.asarray(ax.collections[0].get_coordinates())
    return ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T


def test_lines_are_predictions_at_typical_values(fit, trial):
    ax = tq.plot.rule(fit, "response", stage=2, at={"A1": "medication"})
    rural, x = trial[trial["site"] == "rural"], ax.lines[0].get_xdata()
    assert (x[0], x[-1]) == (rural["response"].min(), rural["response"].max())
    typical = {
        "severity": rural["severity"].quantile(interpolation="lower"),
        "anxiety": rural["anxiety"].mode()[0],
    }
    q = fit.predict(pd.DataFrame({"response": x, "A1": "medication", **typical}), stage=2)
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], q.T)
    assert_array_equal(ax.collections[0].get_array().ravel(), q.to_numpy().argmax(axis=1))


def test_a_number_against_a_category(fit):
    ax = tq.plot.rule(fit, "response", "A1", stage=2)
    (x, y), levels = centres(ax), np.array([label.get_text() for label in ax.get_yticklabels()])
    new = pd.DataFrame({"response": x, "A1": levels[y.round().astype(int)], "severity": 20, "anxiety": 0})
    expected = fit.recommend(new, stage=2) == "switch"
    assert 0 < expected.mean() < 1
    assert_array_equal(ax.collections[0].get_array().ravel(), expected)


def test_lags_vary_apart_from_the_current_value(simulated):
    _, make = simulated(tq.simulate.Chain(n_stages=3, n_actions=3, n_noise=0), 200)
    fit = make(tq.OLS(), formula="R ~ C(A) * (health + lag(health) + lag(health, 2)) + C(lag(A))")
    (ax,) = tq.plot.rule(fit, "health", "lag(health, 2)", at={"lag(health)": 0.3, "lag(A)": 2})
    now, before = centres(ax)
    stages = [
        pd.DataFrame({"id": range(len(now)), "stage": t + 1, "health": health, "A": 2})
        for t, health in enumerate([before, 0.3, now])
    ]
    expected = fit.recommend(pd.concat(stages)).iloc[-len(now) :]
    assert expected.nunique() > 1
    assert_array_equal(ax.collections[0].get_array().ravel(), expected)
    assert ax.get_title("left") == "Stage 3"


@pytest.mark.parametrize(
    "feasible",
    [
        {"medication": "severity < 30"},
        lambda rows, a: (rows["severity"] < 30 + rows["zero"]) | (a != "medication"),
    ],
)
def test_infeasible_actions_are_not_drawn(trial, feasible):
    frame = trial.query("severity < 30 or A1 == 'counselling'").assign(zero=0)
    ax = tq.plot.rule(
        tq.qlearn("Y ~ A1 * severity", frame, action="A1", feasible=feasible), "severity", stage=1
    )
    x, q = ax.lines[1].get_data()
    assert (x >= 30).any()
    assert_array_equal(np.isnan(q), x >= 30)


def test_a_column_of_open_actions_takes_its_commonest_value(trial):
    frame = trial.assign(open=[["counselling", "medication"]] * len(trial))
    ax = tq.plot.rule(
        tq.qlearn("Y ~ A1 * severity", frame, action="A1", feasible="open"), "severity", stage=1
    )
    assert np.isfinite([line.get_ydata() for line in ax.lines[:2]]).all()


def test_a_numeric_factor_keeps_to_its_levels(trial):
    frame = trial.assign(ward=trial["patient"] % 9 * 10)
    ax = tq.plot.rule(tq.qlearn("Y ~ A1 + C(ward)", frame, action="A1", method=tq.OLS()), "ward", stage=1)
    assert [label.get_text() for label in ax.get_xticklabels()] == [str(10 * k) for k in range(9)]


def test_ties_favour_no_action(trial):
    with pytest.warns(tq.TransQWarning):
        fit = tq.qlearn("Y ~ severity + age", trial, action="A1")
    ax = tq.plot.rule(fit, "severity", "age", stage=1)
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()] == ["Tie"]


def test_a_loaded_fit_takes_its_ranges_from_data(fit, loaded, trial):
    with pytest.raises(tq.TransQError, match="data="):
        tq.plot.rule(loaded, "severity")
    ax = tq.plot.rule(loaded, "severity", stage=2, data=trial[trial["site"] == "rural"])
    assert_allclose(ax.lines[0].get_xydata(), tq.plot.rule(fit, "severity", stage=2).lines[0].get_xydata())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "severty"}, "Did you mean 'severity'"),
        ({"x": "response", "stage": 1}, "at stage 1 has no covariate"),
        ({"x": "response", "stage": [1, 2]}, "stage 1 does not read"),
        ({"x": "severity", "y": 1}, "stage="),
        ({"x": "severity", "y": "severity"}, "only one of"),
        ({"x": "severity", "at": {"anxiety": [0, 1]}}, "one value"),
        ({"x": "severity", "at": {"anxiety": None}}, "no value"),
        ({"x": "response", "at": {"A1": "surgery"}}, "surgery"),
        ({"x": "severity", "data": pd.DataFrame({"severity": [1]})}, "anxiety"),
    ],
)
def test_bad_input(fit, arguments, message):
    with pytest.raises(tq.TransQError, match=message):
        tq.plot.rule(fit, **arguments)
