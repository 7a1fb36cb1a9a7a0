import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import transq as tq
from transq.simulate import TwoStage

MODEL = TwoStage(n_noise=2)


def test_two_least_squares_steps_equal_least_squares_on_the_target(simulated):
    data, fit = simulated(MODEL, 60, (TwoStage((0,) * 7, n_noise=2), 100))
    two_step = fit(tq.TwoStep(LinearRegression(), LinearRegression()))
    np.testing.assert_allclose(two_step.predict(data), fit(tq.OLS()).predict(data), atol=1e-8)


def test_forests_are_seeded_advise_well_and_have_no_coefficients(simulated):
    data, fit = simulated(MODEL, 60, (MODEL, 400))
    method = tq.TwoStep(RandomForestRegressor(20, min_samples_leaf=5), RandomForestRegressor(10, max_depth=1))
    forest = fit(method)
    assert forest.predict(data).equals(fit(method).predict(data))
    assert MODEL.regret(forest, 1000) < 0.2
    assert "no coefficients" in str(forest.summary())
    for ask in (forest.coef_table, forest.bootstrap, lambda: forest.params):
        with pytest.raises(tq.TransQError, match="no coefficients"):
            ask()


def test_weights_are_never_ignored(simulated):
    data, fit = simulated(MODEL, 30, (MODEL, 30))
    with pytest.raises(tq.TransQError, match="sample_weight"):
        fit(tq.TwoStep(KNeighborsRegressor(), LinearRegression()), weights=data["id"])
