"""Repeated cross-fitting."""

import numpy as np
import pytest

import transq as tq
from transq.simulate import TwoStage

MODEL = TwoStage((0.2,) * 7, n_noise=2)


@pytest.fixture(scope="module")
def fit(simulated):
    return simulated(MODEL, 120, (MODEL, 100))[1]


def test_the_splits_are_combined_by_the_formula():
    """One stage of two arms, where the policy is the arm with the better mean in the other folds."""
    data = TwoStage((0,) * 7, n_noise=0).sample(60, 3).query("stage == 2")
    data["R"] -= data.groupby("A")["R"].transform("mean")  # so that the folds disagree
    fit = tq.qlearn("R ~ A", data, action="A", method=tq.OLS())
    stage = fit.training.prepared.arrays.stages[0]
    arm, reward, rng, values = stage.design.action, stage.reward, np.random.default_rng(7), []
    for _ in range(4):
        fold = rng.permutation(60) % 5
        best = [np.argmax([reward[(fold != k) & (arm == a)].mean() for a in (0, 1)]) for k in range(5)]
        values.append(np.mean(2 * reward * (arm == np.take(best, fold))))
    one, four = (fit.evaluate(propensity=0.5, estimator="ipw", n_repeats=k, seed=7) for k in (1, 4))
    assert (one.value, four.value) == pytest.approx((values[0], np.mean(values)))
    assert f"learnt {np.std(values, ddof=1):.2g}" in four.notes[1]


def test_the_variance_is_the_splits_mean_plus_that_of_their_average():
    from transq.inference.value.valuer import Valued, averaged

    splits = [
        Valued(v, np.array([0.6, 0.8]) * se, 0.0, 9, 0, False, False, False) for v, se in ((1, 1), (4, 2))
    ]
    assert np.sum(averaged(splits).errors ** 2) == pytest.approx((1 + 4) / 2 + 4.5 / 2)


def test_the_seed_matters_less(fit):
    own = fit(tq.OLS())
    one, many = (np.std([own.evaluate(n_repeats=k, seed=s).value for s in range(6)]) for k in (1, 8))
    assert many < 0.6 * one


def test_the_default_repeats_learnt_policies_but_not_the_reference_methods(fit):
    assert "over 5 random splits" in fit(tq.Lasso()).evaluate().notes[1]
    for method in (tq.OLS(), tq.TransLasso.paper()):
        own = fit(method)
        assert own.compare().table().equals(own.compare(n_repeats=1).table())
        assert "n_repeats=" in own.evaluate().notes[0]


@pytest.mark.parametrize("estimator", ["ipw", "fqe"])
def test_a_policy_that_no_split_affects_is_unchanged(fit, estimator):
    own = fit(tq.OLS())
    one, many = (own.compare(estimator=estimator, n_repeats=k).table().iloc[1:, :5] for k in (1, 3))
    np.testing.assert_allclose(many, one)


def test_equal_policies_differ_by_nothing_in_every_split(fit):
    own = fit(tq.OLS())
    table = own.compare(policies={"same": None}, n_repeats=3).table()
    assert table.loc["same", ["difference", "difference_se"]].tolist() == [0, 0]


@pytest.mark.parametrize("n_repeats", [0, 2.5, True, "many"])
def test_a_bad_count_is_named(fit, n_repeats):
    with pytest.raises(tq.TransQError, match="n_repeats"):
        fit(tq.OLS()).evaluate(n_repeats=n_repeats)
