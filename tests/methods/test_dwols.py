import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit

import transq as tq
from benchmarks.courses import Course
from transq.methods import Assignment
from transq.methods.logit import FLAT_PRIOR, fit_logit, probabilities_of
from transq.methods.overlap import Overlap

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"action": "A", "id": "id", "stage": "stage"}
COURSE = Course(covariates=3, confounding=1.0, bend=1.0)
DATA = COURSE.sample(400, np.random.default_rng(0))


def by_hand(response, treatment):
    coefficients, later = [], 0.0
    for t in (2, 1):
        rows = DATA[DATA["stage"] == t].reset_index()
        rows["R"] += later
        weights = (rows["A"] - smf.logit(treatment, rows).fit(disp=0).predict()).abs()
        model = smf.wls(COURSE.formula, rows, weights=weights).fit()
        best = np.maximum(model.predict(rows.assign(A=0)), model.predict(rows.assign(A=1)))
        later = best + model.resid if response == "regret" else best
        coefficients.insert(0, model.params)
    return pd.concat(coefficients), later.mean()


@pytest.mark.parametrize("response", ["regret", "max"])
@pytest.mark.parametrize("propensity", [None, "~ x0"])
def test_it_is_weighted_least_squares_by_statsmodels(response, propensity):
    fit = tq.qlearn(COURSE.formula, DATA, **KEYS, propensity=propensity, method=tq.DWOLS(response))
    params, value = by_hand(response, f"A {propensity or '~ x0 + x1 + x2'}")
    assert_allclose(fit.params, params, atol=1e-6)
    assert fit.value == pytest.approx(value)


def test_it_agrees_with_dtrreg(shared_data):
    formulas, propensity = ["~ A1*X1", "Y ~ X1*A1 + X2 + A2*(X2 + A1)"], ["~ X1", "~ X2 + A1"]
    fit = tq.qlearn(
        formulas, shared_data("dwols_data"), action=["A1", "A2"], propensity=propensity, method=tq.DWOLS()
    )
    found = {(stage, frozenset(term.split(":"))): value for (stage, term), value in fit.params.items()}
    for row in shared_data("reference").query("case == 'dwols'").itertuples():
        assert found[row.stage, frozenset(row.term.split(":"))] == pytest.approx(row.value, abs=1e-6)
    assert_allclose(
        fit.bootstrap(300, m="n").bse[2][["A2", "A2:X2", "A2:A1"]], [0.152, 0.163, 0.228], rtol=0.15
    )


def test_the_regret_keeps_an_effect_that_the_later_formula_omits():
    data = Course(covariates=3, delayed=-0.8).sample(4000, np.random.default_rng(1))
    assert tq.qlearn(COURSE.formula, data, **KEYS, method=tq.DWOLS()).params[1, "A"] == pytest.approx(
        -0.5, abs=0.15
    )
    with pytest.warns(tq.TransQWarning, match="lost to the advice"):
        fit = tq.qlearn(COURSE.formula, data, **KEYS, method=tq.DWOLS("max"))
    assert fit.params[1, "A"] == pytest.approx(0.3, abs=0.15)


def test_three_confounded_actions_have_the_right_contrasts():
    course = Course(covariates=3, actions=3, stages=1, confounding=1.5, bend=1.0)
    fit = tq.qlearn(
        course.formula, course.sample(20_000, np.random.default_rng(2)), action="A", method=tq.DWOLS()
    )
    assert_allclose(fit.params[1][["C(A)[T.1]:x0", "C(A)[T.2]:x0"]], course.effects(0)[1:, 1], atol=0.1)


def test_a_change_in_the_rows_moves_the_weights_as_a_refit_does():
    rng = np.random.default_rng(3)
    x, action, deviations = rng.normal(size=(90, 2)), rng.integers(3, size=90), 1e-3 * rng.normal(size=90)
    before, after = (
        Overlap.of(action, np.ones((90, 3), bool), w, Assignment(x)) for w in (np.ones(90), 1 + deviations)
    )
    assert_allclose(before.change(deviations), after.weights / before.weights - 1, atol=3e-6)


def test_covariates_that_decide_the_action_are_warned_of():
    with pytest.warns(tq.TransQWarning, match="all but decide the action"):
        tq.qlearn("R ~ A + x0", DATA.assign(A=(DATA["x0"] > 0) * 1), **KEYS, method=tq.DWOLS())


def test_a_bad_response_is_named():
    with pytest.raises(tq.TransQError, match="response"):
        tq.DWOLS("observed")


def test_a_flat_logit_is_maximum_likelihood():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    action = np.argmax(x @ rng.normal(size=(3, 3)) + rng.gumbel(size=(300, 3)), axis=1)
    coef = fit_logit(x, np.eye(3)[action], np.ones(300), np.zeros((300, 3)), np.full(3, FLAT_PRIOR))
    np.testing.assert_allclose(
        probabilities_of(x @ coef), MNLogit(action, x).fit(disp=0).predict(), atol=1e-6
    )
