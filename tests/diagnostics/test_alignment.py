"""Aligned features and MMD weights, against the simulated chain's known transitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import transq as tq
from transq.simulate import Chain

BASE = Chain(3, 2, n_noise=2)
MOVED = replace(BASE, transition_shift=-3.0)


def corrections(fit, data):
    """By row, the pseudo-response less the reward and the plain next value."""
    following = fit.predict(data).max(axis=1).groupby([data["task"], data["id"]]).shift(-1).fillna(0)
    return fit.pseudo_responses - data["R"] - following


@pytest.mark.parametrize("shift", [tq.AlignedFeatures(), tq.MMDWeights()])
def test_a_shifted_source_gets_the_targets_expected_future_and_no_other_row_changes(simulated, shift):
    data, fit = simulated(BASE, 2000, (MOVED, 2000), (BASE, 2000))
    fit = fit(tq.TransLasso(shift=shift))
    slope = data["stage"].map({1: 1.5, 2: 1.0, 3: 0.0})  # of the next value in health
    expected = np.where(data["task"] == "source 1", slope * 1.5 * (data["A"] - 0.5), 0)
    assert corrections(fit, data).to_numpy() == pytest.approx(expected, abs=0.12)
    assert all((stage.weights == 1).all() for stage in fit.training.prepared.arrays.stages)


def test_a_shift_at_one_stage_is_not_spread_over_the_others(simulated):
    data, fit = simulated(BASE, 500, (replace(BASE, transition_shift=(0, -3, 0)), 1000))
    sizes = (
        corrections(fit(tq.TransLasso(shift=tq.AlignedFeatures())), data).abs().groupby(data["stage"]).max()
    )
    assert sizes.tolist() == pytest.approx([0, 0.75, 0], abs=0.15)


def test_a_source_that_ends_more_often_is_corrected_for_it(simulated):
    data, fit = simulated(Chain(2, 2, n_noise=0), 2000, (Chain(2, 2, n_noise=0), 4000))
    treated = data.groupby(["task", "id"])["A"].transform("first") == 1
    data = data.assign(R=data["R"] + 3)[
        ~((data["task"] != "target") & (data["stage"] == 2) & treated & (data["id"] % 2 == 0))
    ]
    fit = fit(tq.TransLasso(shift=tq.AlignedFeatures()), data)
    means = fit.pseudo_responses[(data["stage"] == 1) & (data["A"] == 1)].groupby(data["task"]).mean()
    assert means["source 1"] == pytest.approx(means["target"], abs=0.2)


def test_where_transitions_agree_nothing_changes(simulated):
    fit = simulated(BASE, 100, (BASE, 500))[1]
    assert fit(tq.TransLasso(shift=tq.AlignedFeatures())).params.to_numpy() == pytest.approx(
        fit().params.to_numpy()
    )


def test_the_check_names_the_remedy_only_for_shifted_transitions(simulated):
    shifted, alike = (
        str(simulated(BASE, 200, (model, 300))[1]().check_assumptions()) for model in (MOVED, BASE)
    )
    assert "AlignedFeatures()" in shifted
    assert "AlignedFeatures()" not in alike


def test_the_analyses_and_checkpoints_follow(simulated, tmp_path):
    data, fit = simulated(BASE, 100, (MOVED, 300))
    fit = fit(tq.TransLasso(shift=tq.AlignedFeatures()))
    assert np.isfinite(fit.bootstrap(3).replicates).all(axis=None)
    result = fit.evaluate(n_folds=2, n_repeats=1)
    assert abs(result.value - BASE.sample(5000, 1, policy=fit)["R"].sum() / 5000) < 3 * result.se
    keys = {"action": "A", "actions": [0, 1], "horizon": 3, "explore": 5, "task": "task"}
    tq.Agent(BASE.formulas, data, **keys, method=tq.TransLasso(shift=tq.AlignedFeatures())).save(
        tmp_path / "agent.json"
    )
    assert tq.load(tmp_path / "agent.json")._plan.call.method[0].shift == tq.AlignedFeatures()


def test_a_sources_confounding_does_not_pass_for_other_transitions():
    rng, n = np.random.default_rng(0), 3300
    data = pd.DataFrame({"x": rng.normal(size=n), "task": np.where(np.arange(n) < 300, "t", "s")})
    data["A"] = 1 * (rng.random(n) < expit((data["x"] - 1) * (data["task"] == "s")))
    data["x2"], data["B"] = data["x"] ** 2 + rng.normal(size=n), rng.integers(2, size=n)
    data["Y"] = data["x2"] + 0.5 * data["B"] + rng.normal(size=n)
    method = tq.TransLasso(shift=tq.AlignedFeatures())
    fit = tq.qlearn(
        ["~ A * x", "Y ~ B * x2"], data, action=["A", "B"], task="task", target="t", method=method
    )
    assert fit.params[1][["A", "A:x"]].abs().max() < 0.25  # the target's own standard errors are about 0.2
