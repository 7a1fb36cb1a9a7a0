"""What a source can and cannot do to the advice, and the account that the fit gives of it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transq as tq
from benchmarks.cohorts import Cohorts, spoilt
from benchmarks.common import LONG

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")
DESIGN = Cohorts(size=0.6)


def fitted(truth, data, method=None):
    return tq.qlearn(truth.formula, data, **LONG, method=method)


@pytest.mark.parametrize(
    "way",
    ["a modifier times 88", "the outcome over 12", "one outcome of 999", "few events", "the actions swapped"],
)
def test_a_spoilt_source_costs_little_more_than_none(way):
    losses = np.zeros(2)
    for truth in map(DESIGN.draw, range(6)):
        data = spoilt(truth.study(), way)
        losses += [truth.value_lost(fitted(truth, data, m).recommend, 1000) for m in (None, tq.Lasso())]
    assert losses[0] < 1.5 * losses[1]


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("way", ["the outcome times 30", "one action"])
def test_a_source_that_is_shown_as_unused_has_no_influence(way, stages):
    truth = Cohorts(stages=stages, n_sources=2).draw(0)
    data = truth.study()
    good = data.query("task != 'source 2'")
    fit = fitted(truth, pd.concat([good, spoilt(data.query("task == 'source 2'"), way)], ignore_index=True))
    table = fit.source_table().xs("source 2", level="source")
    assert not table["used"].any() and not table["worth"].any()
    assert_allclose(fit.params, fitted(truth, good).params, atol=1e-8)


@pytest.mark.parametrize("case", ["a column is constant in the target", "the outcome is an event"])
def test_a_source_that_is_left_out_sets_no_scale(case):
    truth = Cohorts(n_sources=2).draw(0)
    data, method = truth.study(), None
    if case == "the outcome is an event":
        data["R"], method = 1 * (data["R"] > data["R"].median()), tq.TransLasso(family="binomial")
    else:
        data.loc[data["task"] == "target", "x3"] = 0
    is_spoilt = data["task"] == "source 2"
    data.loc[is_spoilt, ["x0", "x3"]] *= 88
    fit = fitted(truth, data, method)
    assert not fit.source_table().xs("source 2", level="source")["used"].any()
    assert_allclose(fit.params, fitted(truth, data[~is_spoilt], method).params, atol=1e-6)


def test_a_source_with_one_action_informs_no_tree():
    truth = DESIGN.draw(1)
    data = spoilt(truth.study(), "one action")
    data["R"] += 3 * (data["task"] != "target") * data["x1"]
    target, fit = data.query("task == 'target'"), fitted(truth, data)
    expected = fitted(truth, target).simplify().recommend(target)
    pd.testing.assert_series_equal(fit.simplify().recommend(target), expected)
    assert "no: one action" in str(fit.summary())


def test_a_cohort_at_low_risk_does_not_hide_the_targets_effect():
    """Treatment halves the risk in both, which is 40% in the target and 4% in the source."""
    effects = []
    for seed in range(8):
        rng, task = np.random.default_rng(seed), np.repeat(["target", "source"], [300, 1500])
        data = pd.DataFrame({"task": task, "x": rng.normal(size=1800), "a": rng.integers(2, size=1800)})
        data["y"] = 1.0 * (rng.random(1800) < np.where(task == "target", 0.4, 0.04) / (1 + data["a"]))
        effects.append(tq.qlearn("y ~ a * x", data, action="a", task="task", target="target").params[1, "a"])
    assert np.mean(effects) == pytest.approx(-0.2, abs=0.05)


@pytest.mark.parametrize("noise", [1, 1.4])
def test_a_source_like_the_target_is_worth_its_information(noise):
    designs = [Cohorts(600, 1200, differ=0, source_noise=noise).draw(seed) for seed in range(3)]
    worth = [fitted(truth, truth.study()).source_table()["worth"].iloc[0] for truth in designs]
    assert np.median(worth) == pytest.approx(1200 / noise**2, rel=0.15)


def test_a_source_with_other_effects_is_worth_little():
    truth = DESIGN.draw(0)
    table = fitted(truth, spoilt(truth.study(), "the actions swapped")).source_table().iloc[0]
    assert table["worth"] < 0.1 * table["n"]
    assert table["effect_difference"] == pytest.approx(
        2 * np.linalg.norm(truth.effect), abs=2 * table["effect_difference_se"]
    )


def test_the_helpful_source_is_found_among_larger_ones_that_disagree_in_everything():
    model, rng = tq.simulate.TwoStage(n_noise=20), np.random.default_rng(0)
    others = [
        tq.simulate.TwoStage(tuple(rng.normal(size=7)), effects=tuple(rng.normal(0, 0.5, 20)), n_noise=20)
        for _ in range(3)
    ]
    tasks = {"target": (model, 60), "good": (model, 100)} | {
        f"other {k}": (m, 300) for k, m in enumerate(others)
    }
    fit = tq.qlearn(model.formulas, tq.simulate.cohorts(tasks, 0), **LONG)
    assert fit.source_table().loc[2].query("used").index.tolist() == ["good"]
