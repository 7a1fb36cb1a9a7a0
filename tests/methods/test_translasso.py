import cvxpy as cp
import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from sklearn import linear_model

import transq as tq
from transq.simulate import Chain, TwoStage
from transq.solvers import exact

TARGET, NEAR = TwoStage(n_noise=40), TwoStage((1, 1.2, 1, 1, 1, 1, 1), n_noise=40)
REVERSED = TwoStage((1, -1, -1, -1, -1, -1, -1), n_noise=40, effects=(1, -1) * 5)


def mean_error(simulated, method, *sources, n=50, runs=6):
    fits = (simulated(TARGET, n, *sources, seed=seed)[1](method) for seed in range(runs))
    return np.mean([(fit.params.sub(TARGET.params, fill_value=0) ** 2).sum() for fit in fits])


def test_a_similar_source_helps(simulated):
    assert mean_error(simulated, None, (NEAR, 200)) < 0.5 * mean_error(simulated, tq.Lasso(), (NEAR, 200))


def test_the_guard_protects_from_a_harmful_source(simulated):
    guarded, alone = (mean_error(simulated, method, (REVERSED, 300)) for method in (None, tq.Lasso()))
    assert guarded < 1.3 * alone
    assert guarded < mean_error(simulated, tq.TransLasso(guard=False), (REVERSED, 300))


def test_the_helpful_source_is_picked_and_reported(simulated):
    fit = simulated(TARGET, 60, (REVERSED, 300), (NEAR, 100), (REVERSED, 300))[1]()
    assert fit.source_table().loc[2, "used"].tolist() == [False, True, False]
    assert fit.source_table().loc[2, "error"].idxmin() == "source 2"
    assert "source 2  yes" in str(fit.summary())


def test_a_source_at_another_level_still_helps(simulated):
    raised = TwoStage((50, 1, 1, 1, 1, 1, 1), n_noise=40)
    assert mean_error(simulated, None, (raised, 200)) < 0.6 * mean_error(simulated, tq.Lasso(), (raised, 200))


def test_with_every_ingredient_off_it_is_two_plain_lassos(simulated):
    data, fit = simulated(TARGET, 50, (NEAR, 100))
    off = dict.fromkeys(["relax", "standardize", "free_intercept", "free_action", "guard"], False)
    table = fit(tq.TransLasso(lambda_source=0.05, lambda_target=0.1, **off)).coef_table().loc[2]
    last = data[data["stage"] == 2]
    y, x = (np.asarray(side) for side in patsy.dmatrices(TARGET.formulas[1], last))
    target, settings = (
        (last["task"] == "target").to_numpy(),
        {"fit_intercept": False, "tol": 1e-13, "max_iter": 10**5},
    )
    pooled = linear_model.Lasso(0.05, **settings).fit(x, y).coef_
    correction = linear_model.Lasso(0.1, **settings).fit(x[target], (y[:, 0] - x @ pooled)[target]).coef_
    np.testing.assert_allclose(
        table[["pooled", "correction"]], np.column_stack([pooled, correction]), atol=1e-7
    )


def test_without_penalties_it_is_least_squares_on_the_target(simulated):
    _, fit = simulated(Chain(2, 3, n_noise=2), 80, (Chain(2, 3, reward_shift=1.0, n_noise=2), 80))
    for method in (
        tq.TransLasso(lambda_source=0, lambda_target=0, guard=False, free_intercept=False),
        tq.Lasso(lambda_target=0, free_action=False),
    ):
        np.testing.assert_allclose(fit(method).params, fit(tq.OLS()).params, atol=1e-8)


def test_unpenalised_terms_survive_any_penalty(simulated):
    data, fit = simulated(TARGET, 80)
    params = fit(tq.Lasso(lambda_target=1e6, unpenalized=["S:A", "z3"])).params[2]
    expected = smf.ols("R ~ A * S + z3", data[data["stage"] == 2]).fit().params
    assert params[params != 0].to_dict() == pytest.approx(expected.to_dict())
    with pytest.raises(tq.TransQError, match="Did you mean 'z30'"):
        fit(tq.Lasso(unpenalized=["zz30"]))


def test_lasso_ignores_the_sources(simulated):
    data, fit = simulated(TARGET, 50, (REVERSED, 100))
    np.testing.assert_allclose(
        fit(tq.Lasso()).params, fit(data=data[data["task"] == "target"]).params, atol=1e-9
    )


def test_tuned_methods_repeat_the_fit(simulated):
    _, fit = simulated(TARGET, 40, (NEAR, 80), (REVERSED, 80))
    np.testing.assert_allclose(fit(fit().tuned_methods).params, fit().params, atol=1e-10)


@pytest.mark.parametrize("n", [1, 2, 5, 7])
def test_a_tiny_target_leans_on_the_sources_and_says_so(simulated, n):
    with pytest.warns(tq.TransQWarning, match="too small to cross-validate"):
        fit = simulated(TARGET, n, (NEAR, 300))[1]()
    assert (fit.params.sub(TARGET.params, fill_value=0) ** 2).sum() < 3


@pytest.mark.parametrize("method", [None, tq.Lasso(), tq.OLS(), tq.TransLasso.paper()], ids=repr)
def test_a_constant_reward_gives_constant_q_values(simulated, method):
    data, fit = simulated(Chain(2, 3, n_noise=2), 40, (Chain(2, 3, n_noise=2), 40))
    assert (fit(method, data.assign(R=0.0)).predict(data) == 0).all(axis=None)


@pytest.mark.parametrize("method", [None, tq.TransLasso.paper()], ids=repr)
def test_cvxpy_solves_both_steps_of_each_stage(simulated, monkeypatch, method):
    calls, original = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda *a, **k: calls.append(1) or original(*a, **k))
    fit = simulated(TARGET, 50, (NEAR, 100))[1](method)
    assert len(calls) >= 4
    assert fit.stage_table()["violation"].max() <= 1e-8


def test_a_solve_that_cannot_be_certified_says_so(simulated, monkeypatch):
    monkeypatch.setattr(
        exact, "_solve_psd", lambda matrix, sides: 0.9 * np.linalg.lstsq(matrix, sides, rcond=None)[0]
    )
    with pytest.warns(tq.TransQWarning, match="not certified"):
        fit = simulated(TARGET, 50)[1]()
    assert "FAIL" in str(fit.summary())


def test_the_theorems_penalties(simulated):
    table = simulated(TARGET, 50, (NEAR, 100))[1](tq.TransLasso.paper(0.5, h=0.2, s=7)).stage_table().loc[2]
    log_p = np.log(48)
    assert table["lambda_correction"] == pytest.approx(0.5 * np.sqrt(log_p / 50))
    assert table["lambda_pooled"] == pytest.approx(
        0.5 * np.sqrt(log_p / 100) + 0.5 * np.sqrt(0.2 / 7) * (log_p / 50) ** 0.25
    )


@pytest.mark.parametrize(
    "settings",
    [{"relax": 2}, {"lambda_source": -1}, {"n_folds": 1}, {"shift": "mmd"}, {"unpenalized": 3}],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(tq.TransQError, match=next(iter(settings))):
        tq.TransLasso(**settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "switch", ["relax", "adaptive", "standardize", "free_intercept", "free_action", "pool_target", "guard"]
)
def test_each_ingredient_can_be_switched_off_without_complaint(simulated, switch):
    fit = simulated(TARGET, 50, (NEAR, 200))[1](tq.TransLasso(**{switch: False}))
    assert (fit.params.sub(TARGET.params, fill_value=0) ** 2).sum() < 1


def test_the_homotopy_stands_in_if_cvxpy_fails_and_the_fit_says_so(simulated, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise cp.SolverError

    fit = simulated(TARGET, 50, (NEAR, 100))[1]
    expected = fit()
    assert expected.stage_table()["n_stand_ins"].tolist() == [0, 0]
    monkeypatch.setattr(cp.Problem, "solve", fail)
    fit().save(tmp_path / "fit")
    found = tq.load(tmp_path / "fit")
    np.testing.assert_allclose(found.params, expected.params, atol=1e-10)
    assert found.stage_table()["n_stand_ins"].tolist() == [2, 2]
    assert "cvxpy failed at stages 1, 2" in str(found.summary())
