"""`minimize=True` on a cost is maximising its negative, with every number in the cost's own units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import transq as tq
from benchmarks import courses
from benchmarks.common import LONG

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")
DESIGN = courses.pair(90, 250, covariates=3, actions=3, confounding=1.5, rarity=1.0)
FORMULA, GAINS = DESIGN[0][0].formula, courses.study(DESIGN, 0)
COSTS = GAINS.assign(R=-GAINS["R"])


def both(method=None):
    return (
        tq.qlearn(FORMULA, COSTS, **LONG, method=method, minimize=True),
        tq.qlearn(FORMULA, GAINS, **LONG, method=method),
    )


@pytest.fixture(scope="module")
def fits():
    return both()


METHODS = [
    None,
    tq.TransLasso(support=0.1),
    tq.TransLasso(retarget=False),
    tq.OLS(),
    tq.DWOLS(),
    tq.TransLasso.paper(),
]


@pytest.mark.parametrize("method", [*METHODS, tq.TwoStep(Ridge(), Ridge())], ids=repr)
def test_q_values_are_mirrored_and_the_advice_is_the_same(method):
    low, high = both(method)
    assert_allclose(low.predict(COSTS), -high.predict(GAINS), atol=1e-7)
    pd.testing.assert_series_equal(low.recommend(COSTS), high.recommend(GAINS))
    assert low.value == pytest.approx(-high.value)
    assert [s.recommended for s in low.record.stages] == [s.recommended for s in high.record.stages]


def test_intervals_are_mirrored_and_an_advantage_stays_a_benefit(fits):
    low, high = (fit.bootstrap(30) for fit in fits)
    assert_allclose(low.conf_int(), -high.conf_int().iloc[:, ::-1], atol=1e-7)
    pd.testing.assert_frame_equal(low.advantage(COSTS.head(40)), high.advantage(GAINS.head(40)), atol=1e-7)


@pytest.mark.parametrize("estimator", ["dr", "fqe"])
def test_values_are_mirrored(fits, estimator):
    low, high = (fit.compare(policies=[1], estimator=estimator, n_folds=2, n_repeats=1) for fit in fits)
    assert_allclose(low.table()[["value", "se"]], high.table()[["value", "se"]] * [-1, 1], atol=1e-7)
    assert "lower is better" in str(low) and "higher is better" in str(high)


def test_reports_and_saved_fits_keep_the_direction(fits, tmp_path):
    low, high = fits
    assert "Lower is better." in str(low.summary()) and "Higher is better." in str(high.summary())
    assert low.rules().text[1].startswith("the action with the lowest score")
    low.save(tmp_path / "fit")
    loaded = tq.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.recommend(COSTS), high.recommend(GAINS))
    assert str(loaded.summary()) == str(low.summary())
    new = COSTS.query("task == 'target'")
    assert loaded.evaluate(new, estimator="fqe").value == low.evaluate(new, estimator="fqe").value


def test_the_plotted_rule_is_the_same(fits):
    plt = pytest.importorskip("matplotlib.pyplot")
    low, high = (tq.plot.rule(fit, "x0", stage=1) for fit in fits)
    assert (low.collections[0].get_array() == high.collections[0].get_array()).all()
    plt.close("all")


def test_agents_and_streams_minimise_too(tmp_path):
    source, keys = COSTS.query("task != 'target'").drop(columns="task"), {"action": "A", "horizon": 2}
    agent = tq.Agent(FORMULA, source, **keys, actions=[0, 1, 2], explore=0, minimize=True)
    agent.save(tmp_path / "agent")
    first = GAINS.query("task == 'target' and stage == 1").head(20)
    expected = agent.fit.predict(first).idxmin(axis=1)
    assert (agent.fit.recommend(first) == expected).mean() > 0.8
    for each in (agent, tq.load(tmp_path / "agent")):
        taken = [each.act(i, state) for i, state in enumerate(first[["x0", "x1", "x2"]].to_dict("records"))]
        assert taken == agent.fit.recommend(first).tolist()
    stream = tq.Stream(FORMULA, **keys, method=tq.OLS(), minimize=True)
    stream.extend(source)
    assert (stream.recommend(first) == stream.predict(first).idxmin(axis=1)).all()


def test_regret_is_the_excess_cost():
    pytest.importorskip("gymnasium")
    model = tq.simulate.TwoStage(n_noise=0)
    agent = tq.Agent(
        model.formulas, action="A", actions=[-1, 1], horizon=2, explore=99, exploration={1: 1}, minimize=True
    )
    episodes = tq.run_episodes(agent, model.env(), 3, true_q=lambda observation, t: np.array([2.0, 5.0]))
    assert episodes["regret"].tolist() == [6, 6, 6]


def test_it_must_be_true_or_false():
    with pytest.raises(tq.TransQError, match="minimize must be True or False"):
        tq.qlearn(FORMULA, COSTS, **LONG, minimize="yes")
