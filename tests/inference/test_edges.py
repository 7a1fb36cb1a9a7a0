"""Intervals where the data are awkward, and the regimes that `compare` lists."""

import numpy as np
import pandas as pd
import pytest

import transq as tq
from benchmarks.edges import one_shape

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def transfer(formula, frame):
    return tq.qlearn(formula, frame, action="a", task="own", target=True)


def test_a_full_rank_design_always_has_intervals():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.normal(size=(380, 27))).add_prefix("x")
        frame = frame.assign(a=rng.choice([-1, 1], 380), own=np.arange(380) < 80)
        frame["y"] = frame.x0 + frame.a * (0.5 + frame.x1) + rng.normal(size=380)
        assert transfer("y ~ a * (x0 + x1 + x2) + .", frame).bootstrap(2).bse.gt(0).all()


@pytest.mark.parametrize("seed", range(12))
def test_no_shape_of_data_gives_a_degenerate_interval(seed):
    found = one_shape(seed)
    assert not found["degenerate"]
    assert found["Target's design"] != "Full rank" or found["missing"] == 0


def test_only_the_terms_that_the_target_cannot_tell_lose_their_intervals():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(340, 40))).add_prefix("x")
    frame = frame.assign(a=rng.integers(2, size=340), own=np.arange(340) < 40, b=rng.integers(2, size=340))
    frame = frame.assign(y=frame.x0 + frame.a + rng.normal(size=340), x39=frame.x39.mask(frame.own, 0))
    frame["b"] = frame.b.mask(frame.own & (frame.a == 1), 0)
    se = transfer("y ~ a * b + .", frame).bootstrap(20).bse[1]
    assert set(se.index[se.isna()]) == {"x39", "a:b"}


def trial(n_target, risk=0.0, seed=0):
    """A binary outcome, which is 1 for every target subject but those at `risk`."""
    rng, n = np.random.default_rng(seed), n_target + 500
    frame = pd.DataFrame({"x": rng.normal(size=n), "a": np.arange(n) % 2, "own": np.arange(n) < n_target})
    chance = np.where(frame.own, risk * frame.a, 0.3 + 0.1 * frame.a + 0.2 * np.tanh(frame.x))
    return frame.assign(y=1 * (rng.random(n) >= chance))


@pytest.mark.parametrize("n", [3, 5, 37])
def test_a_target_with_no_events_gets_no_p_values(n):
    with pytest.warns(tq.TransQWarning, match="no events"):
        boot = transfer("y ~ a * x", trial(n)).bootstrap(50)
    assert boot.coef_table()["p_value"].isna().all()


@pytest.mark.parametrize("estimator", ["dr", "ipw", "wipw"])
@pytest.mark.parametrize("flip", [False, True])
def test_a_target_with_no_events_gets_a_value_interval_as_wide_as_the_rule_of_three(estimator, flip):
    fit = transfer("1 - y ~ a * x" if flip else "y ~ a * x", trial(40))
    with pytest.warns(tq.TransQWarning, match="no events"):
        table = fit.compare(propensity=0.5, estimator=estimator).table()
    assert (table["upper"] - table["value"] > 2.5 / table["ess"]).all()
    assert table["p_value"].isna().all()


def test_a_cost_does_not_make_a_target_without_events_certain():
    assert not (
        transfer("y - 0.1 * a ~ a * x", trial(40)).compare(propensity=0.5).table()["p_value"] < 0.05
    ).any()


def test_an_arm_with_no_events_is_not_certain():
    frame = trial(60, risk=0.6)
    fit = tq.qlearn("y ~ a", frame[frame.own], action="a", method=tq.OLS())
    assert fit.bootstrap(200).bse[1, "Intercept"] > 0.03
    table = fit.compare(propensity=0.5).table()
    assert table.loc["always 0", "se"] > 0.03
    assert table.loc["always 1", "p_value"] < 0.01


@pytest.mark.parametrize("has_rule", [False, True])
def test_compare_lists_the_regimes_embedded_in_a_smart(has_rule):
    rng, n = np.random.default_rng(0), 400
    first, coin = rng.choice(["drug", "talk"], n), rng.random(n) < 0.5
    second = np.where(
        first == "drug", np.where(coin, "add talk", "more drug"), np.where(coin, "add drug", "more talk")
    )
    frame = pd.DataFrame({"A1": first, "A2": second, "Y": rng.normal(size=n)})
    after = {"add talk": "drug", "more drug": "drug", "add drug": "talk", "more talk": "talk"}
    feasible = [None, {action: f"A1 == {a1!r}" for action, a1 in after.items()}] if has_rule else None
    fit = tq.qlearn(["~ A1", "Y ~ A2"], frame, action=["A1", "A2"], feasible=feasible)
    listed = set(fit.compare().table().index) - {"learnt", "observed"}
    assert listed == {f"{a1} then {action}" for action, a1 in after.items()}


def test_compare_leaves_out_an_action_that_is_closed_to_some_who_have_others():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"frail": rng.random(300) < 0.3, "y": rng.normal(size=300)})
    frame["a"] = np.where(
        frame.frail, rng.choice(["drug", "rest"], 300), rng.choice(["drug", "rest", "surgery"], 300)
    )
    fit = tq.qlearn("y ~ a", frame, action="a", feasible={"surgery": "~frail"})
    assert list(fit.compare().table().index) == ["learnt", "always drug", "always rest", "observed"]
