import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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


def weighted_fit(pooled, **more):
    trial = tq.datasets.load_trial()
    trial["w"] = np.where(trial["female"] == 1, 50.0, 1.0)
    method = tq.TwoStep(pooled, DummyRegressor(strategy="constant", constant=0.0))
    keys = {"action": "A1", "task": "site", "target": "rural", "method": method, "weights": "w"}
    return tq.qlearn("Y ~ A1 * severity", trial, **(keys | more)).predict(trial).to_numpy()


@pytest.mark.parametrize(
    "meta",
    [
        GridSearchCV(LinearRegression(), {"fit_intercept": [True]}),
        GridSearchCV(
            make_pipeline(StandardScaler(), LinearRegression()), {"standardscaler__with_mean": [True]}
        ),
        make_pipeline(StandardScaler(), TransformedTargetRegressor(LinearRegression())),
        VotingRegressor([("one", make_pipeline(StandardScaler(), LinearRegression()))]),
    ],
    ids=lambda meta: type(meta).__name__,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_meta_estimators_pass_the_weights_on(meta):
    expected = weighted_fit(LinearRegression())
    np.testing.assert_allclose(weighted_fit(meta), expected, rtol=1e-8)
    assert not np.allclose(weighted_fit(meta, weights=None), expected, rtol=1e-3)


@pytest.mark.parametrize("seed", [0, 2**40])
def test_nested_splitters_and_estimators_are_seeded(seed):
    inner = [("trees", ExtraTreesRegressor(3, max_depth=2)), ("line", LinearRegression())]
    stack = StackingRegressor(inner, cv=KFold(3, shuffle=True))
    np.testing.assert_array_equal(weighted_fit(stack, seed=seed), weighted_fit(stack, seed=seed))
    assert stack.cv.random_state is None


@pytest.mark.parametrize(
    "classifier", [LogisticRegression(), make_pipeline(StandardScaler(), LogisticRegression())]
)
def test_a_classifier_is_refused(classifier):
    with pytest.raises(tq.TransQError, match="classifier"):
        tq.TwoStep(classifier, LinearRegression())
