"""Advice is kept to the actions that similar subjects took."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import transq as tq
from transq.methods.support import Support
from transq.solvers import Design

pytestmark = pytest.mark.filterwarnings("error")
NEW = pd.DataFrame({"x": [-0.8, 0.0, 2.5], "stage": 1})


def avoided(n=1500, stages=1, seed=0):
    """Each action is hardly ever given where a line through the other subjects says that it would help most."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), stages), "stage": np.tile(range(1, stages + 1), n)})
    data["x"] = rng.normal(size=len(data))
    data["a"] = (rng.random(len(data)) < expit(-3 * data["x"])).astype(int)
    return data.assign(y=data["a"] * (0.5 + data["x"]) + rng.normal(0, 0.5, len(data)))


def fitted(support, data=None):
    data = avoided() if data is None else data
    return tq.qlearn("y ~ a * x", data, action="a", id="id", stage="stage", method=tq.Lasso(support=support))


def test_a_threshold_bars_a_rare_action_and_leaves_its_q_value():
    barred, lifted = fitted(0.05), fitted(False)
    assert barred.recommend(NEW).tolist() == [0, 1, 0]
    assert lifted.recommend(NEW).tolist() == [0, 1, 1]
    pd.testing.assert_frame_equal(barred.predict(NEW), lifted.predict(NEW))
    assert barred.bootstrap(20).advantage(NEW)["recommended"].tolist() == [0, 1, 0]


def test_the_summary_says_how_often_the_advice_changed():
    fit, data = fitted(0.05), avoided()
    share = (fit.recommend(data) != fit.predict(data).idxmax(axis=1)).mean()
    assert share == pytest.approx((expit(-3 * data["x"].abs()) < 0.05).mean(), abs=0.03)
    assert fit.stage_table()["unsupported"].item() == pytest.approx(share)
    assert f"changed the advice for {share:.1%}" in str(fit.summary())
    assert "lack of support" not in str(fitted(False).summary())


def test_an_unsupported_action_stays_out_of_the_maximum():
    data = avoided(stages=2)
    fit, later = fitted(0.05, data), data[data["stage"] == 2]
    value = fit.predict(later).to_numpy()[np.arange(len(later)), fit.recommend(later)]
    np.testing.assert_allclose((fit.pseudo_responses - data["y"])[data["stage"] == 1], value, atol=1e-10)


def test_by_default_a_clear_advantage_is_followed():
    assert fitted(True).recommend(NEW).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("chances", "margin"),
    [([0.995, 0.005], 1.0), ([0.9995, 0.0005], 2.0), ([0.99, 0.005, 0.005], 1 + np.sqrt(2 * np.log(2)))],
)
def test_the_default_margin_grows_with_rarity_and_with_the_number_of_rare_actions(chances, margin):
    k = len(chances)
    design = Design(np.ones((2, 1)), np.zeros(2, np.int64), sparse.eye_array(k, format="csc"))
    support = Support(None, [np.log([chances])], sparse.csc_array(np.eye(k)[:, 1:] * 3))
    q = np.zeros((2, k)) - np.arange(k)
    q[:, 1] = 3 * margin + np.array([-0.01, 0.01])
    assert support.unsupported(design, q)[:, 1].tolist() == [True, False]


def test_saved_fits_agents_streams_and_values_follow(tmp_path):
    data, method = avoided(), tq.TransLasso(support=0.05)
    fit = fitted(0.05)
    fit.save(tmp_path / "fit")
    assert tq.load(tmp_path / "fit").recommend(NEW).tolist() == [0, 1, 0]
    assert str(tq.load(tmp_path / "fit").summary()) == str(fit.summary())

    agent = tq.Agent("y ~ a * x", data, action="a", actions=[0, 1], horizon=1, explore=0, method=method)
    agent.save(tmp_path / "agent")
    for each in (agent, tq.load(tmp_path / "agent")):
        assert [each.act(f"new {x}", {"x": x}) for x in NEW["x"]] == [0, 1, 0]

    stream = tq.Stream("y ~ a * x", action="a", horizon=1, method=method)
    stream.extend(data)
    assert stream.recommend(NEW).tolist() == [0, 1, 0]

    options = {"data": avoided(seed=1), "estimator": "fqe"}
    with pytest.warns(tq.TransQWarning, match="Little support"):
        assert fitted(False).evaluate(**options).value > fit.evaluate(**options).value


def test_an_action_that_is_common_in_the_target_is_supported_whatever_the_sources_did():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3300), "site": np.repeat(["trial", "registry"], [300, 3000])})
    data["a"] = (rng.random(3300) < np.where(data["site"] == "trial", 0.5, 0.01)).astype(int)
    data["y"] = data["a"] + rng.normal(size=3300)
    fit = tq.qlearn(
        "y ~ a + x", data, action="a", task="site", target="trial", method=tq.TransLasso(support=0.1)
    )
    assert (fit.recommend(data) == 1).all()
