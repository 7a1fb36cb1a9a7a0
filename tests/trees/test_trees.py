"""Shallow trees: against brute force, a true rule of depth 2, and their own printed words."""

import itertools
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor

import transq as tq
from benchmarks.trials import Trial, tree_rule, tree_trial
from transq.trees.search import Search, earned

FORMULA = "R ~ A * (x0 + x1 + x2 + age)"
NEW = tree_trial(4000, 99)


@pytest.fixture(scope="module")
def fit():
    return tq.qlearn(FORMULA, tree_trial(2000, 0), action="A")


def best_by_brute_force(x, merits, depth, fewest):
    best = merits.sum(axis=0).max()
    for j, threshold in itertools.product(range(x.shape[1]) if depth else (), range(5)):
        yes = x[:, j] <= threshold
        if min(yes.sum(), (~yes).sum()) >= fewest:
            best = max(
                best, sum(best_by_brute_force(x[s], merits[s], depth - 1, fewest) for s in (yes, ~yes))
            )
    return best


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("depth", [1, 2])
def test_the_search_finds_the_best_tree(seed, depth):
    rng = np.random.default_rng(seed)
    x, merits = rng.integers(6, size=(120, 3)).astype(float), rng.normal(size=(120, 3))
    found = earned(Search(120, 0.0, is_noisy=False).tree(x, merits, depth), x, merits).sum()
    assert found == pytest.approx(best_by_brute_force(x, merits, depth, fewest=5))


def test_a_true_rule_of_depth_2_is_recovered_although_the_formula_is_linear(fit):
    tree = fit.simplify(depth=2)
    assert (tree.recommend(NEW[["age", "x0", "x1"]]) == tree_rule(NEW)).mean() > 0.97
    assert (fit.recommend(NEW) == tree_rule(NEW)).mean() < 0.85
    assert tree.text[1].startswith("if age <= 60:")
    assert tree.cost_table()["follows_outcomes"].all()


def test_a_rule_that_no_single_cut_shows_is_found():
    data = tree_trial(1500, 0).query("A != 'none'")
    data["R"] = np.where(data["A"] == "drug", 1, -1) * np.sign(data["x0"] * data["x1"]) + data["x4"]
    tree = tq.qlearn("R ~ A * (x0 + x1 + x2)", data, action="A").simplify()
    assert ((tree.recommend(NEW) == "drug") == (NEW["x0"] * NEW["x1"] > 0)).mean() > 0.97


def test_the_cost_is_the_mean_q_value_given_up_and_falls_with_depth():
    data = tree_trial(1000, 0).assign(R=lambda d: (d["A"] == "drug") * (d["x0"] + d["x1"]) + 0.1 * d["x4"])
    fit = tq.qlearn(FORMULA, data, action="A", method=tq.OLS())
    q, trees = fit.predict(data), [fit.simplify(depth) for depth in range(4)]
    for tree in trees:
        taken = q.to_numpy()[np.arange(len(q)), q.columns.get_indexer(tree.recommend(data))]
        assert tree.cost == pytest.approx((q.max(axis=1) - taken).mean())
    assert (np.diff([tree.cost for tree in trees]) < 0).all()
    assert trees[0].text[1].startswith("always")


def test_minimising_the_negated_reward_gives_the_same_tree(fit):
    negated = tq.qlearn("-" + FORMULA, tree_trial(2000, 0), action="A", minimize=True).simplify()
    assert negated.text == fit.simplify().text
    assert "Lower is better" in str(negated)


def test_only_feasible_actions_are_advised():
    data = tree_trial(2000, 0).query("A != 'surgery' or x3 < 0.5")
    tree = tq.qlearn(FORMULA, data, action="A", feasible={"surgery": "x3 < 0.5"}).simplify()
    advice = tree.recommend(NEW)
    assert advice.notna().all()
    assert not ((advice == "surgery") & (NEW["x3"] >= 0.5)).any()
    assert "surgery if feasible, else" in tree.text[1]


def test_an_earlier_tree_allows_for_the_later_one():
    """A first action pays only if the second follows x, which a tree of depth 0 cannot."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=2000), "A1": rng.integers(2, size=2000), "A2": rng.integers(2, size=2000)}
    )
    data["Y"] = data["A1"] * (2 * (2 * data["A2"] - 1) * data["x"] - 0.5) + rng.normal(size=2000)
    fit = tq.qlearn(["~ A1", "Y ~ A1 * A2 * x"], data, action=["A1", "A2"], method=tq.OLS())
    assert [fit.simplify(depth).text[1] for depth in (0, 1)] == ["always A1 = 0", "always A1 = 1"]


def test_it_asks_about_raw_columns_lags_and_categories():
    rng = np.random.default_rng(0)
    data = Trial("score").sample(1500, 0, loses=False).assign(g=lambda d: rng.choice(list("pqrs"), len(d)))
    data["wbc"], before = np.exp(data["x"]), data.groupby("id")["A"].shift()
    data["R"] = (
        data["A"] * np.where(data["g"].isin(["p", "s"]), data["x"], (2 * before - 1).fillna(-1))
        + 0.1 * data["z"]
    )
    formula = "R ~ A * g * (log(wbc) + lag(A))"
    tree = tq.qlearn(formula, data, action="A", id="id", stage="stage", method=tq.OLS()).simplify()
    for words in ("if g is p or s:", "if wbc <= 1", "if lag(A) is 0: A = 0"):
        assert words in tree.text[3]
    assert tree.recommend(data).notna().all()
    with pytest.raises(tq.TransQError, match="not seen in fitting"):
        tree.recommend(data.assign(g="t"))


def test_a_missing_value_on_the_way_gives_no_advice(fit):
    advice = fit.simplify().recommend(NEW.assign(x0=np.nan))
    assert advice.isna().equals(NEW["age"] <= 60)


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
def test_cross_fitting_removes_the_optimism_of_a_tree_grown_on_noise(tmp_path):
    data = tree_trial(150, 3).assign(R=lambda d: np.random.default_rng(0).normal(size=150))
    fit = tq.qlearn("R ~ A * .", data, action="A", method=tq.OLS())
    tree = fit.simplify(depth=3)
    tree.save(tmp_path / "tree.json")
    cross_fitted = fit.evaluate(policy=tree, estimator="wipw").value
    assert fit.evaluate(policy=tq.load(tmp_path / "tree.json"), estimator="wipw").value == cross_fitted
    with pytest.warns(tq.TransQWarning, match="optimistic"):
        in_sample = fit.evaluate(data, tree, estimator="wipw").value
    assert cross_fitted < in_sample - 0.1
    assert "tree of depth 3" in fit.compare(policies=[tree]).table().index


def test_a_saved_tree_is_the_same_whatever_the_method(tmp_path):
    trial, forest = tq.datasets.load_trial(), RandomForestRegressor(10, min_samples_leaf=20)
    formulas = ["~ A1 * severity", "Y ~ A1 * severity + A2 * (response + A1)"]
    tree = tq.qlearn(formulas, trial, action=["A1", "A2"], method=tq.TwoStep(forest, forest)).simplify()
    tree.save(tmp_path / "tree.json")
    loaded = tq.load(tmp_path / "tree.json")
    assert str(loaded) == str(tree)
    assert loaded.recommend(trial, stage=2).equals(tree.recommend(trial, stage=2))


def test_the_plot_shows_each_question_and_leaf(fit):
    plt.switch_backend("agg")
    ax = tq.plot.tree(fit.simplify(), stage=1)
    texts = [text.get_text().split("\n")[0] for text in ax.texts]
    plt.close(ax.figure)
    assert "age ≤ 60?" in texts
    assert sorted(text for text in texts if text in ("none", "drug", "surgery")) == [
        "drug",
        "drug",
        "none",
        "surgery",
    ]


@pytest.mark.parametrize("depth", [-1, 1.5, 6])
def test_a_bad_depth_is_refused(fit, depth):
    with pytest.raises(tq.TransQError, match="depth must be"):
        fit.simplify(depth)


def test_each_leaf_has_its_own_stand_in_for_an_infeasible_action():
    rng, n = np.random.default_rng(0), 1500
    data = pd.DataFrame(
        {"age": rng.uniform(40, 90, n), "x": rng.normal(size=n), "a": rng.choice(["A", "B", "cut"], n)}
    )
    data.loc[(data["a"] == "cut") & (data["age"] >= 65), "a"] = "A"
    data["y"] = 10 * (data["a"] == "cut") + 2 * data["x"] * (data["a"] == "B") + rng.normal(size=n)
    fit = tq.qlearn("y ~ a * x", data, action="a", method=tq.OLS(), feasible={"cut": "age < 65"})
    best = np.select([data["age"] < 65, data["x"] > 0], ["cut", "B"], "A")
    assert (fit.simplify(depth=1).recommend(data) == best).mean() > 0.97


def test_many_actions_that_may_be_infeasible_take_little_memory():
    rng, n, k = np.random.default_rng(0), 1200, 30
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "a": rng.integers(k, size=n)})
    limits = {a: 0.5 + a / (2 * k) for a in range(1, k)}
    data.loc[data["z"] >= data["a"].map(limits), "a"] = 0
    data["y"] = 3.0 * (data["a"] == 1) + 2.0 * (data["a"] == np.where(data["x"] > 0.5, 28, 29))
    feasible = {a: f"z < {limit}" for a, limit in limits.items()}
    fit = tq.qlearn("y ~ C(a) * I(x > 0.5)", data, action="a", feasible=feasible, method=tq.OLS())
    tracemalloc.start()
    advice = fit.simplify(depth=1).recommend(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (advice == fit.recommend(data))[data["z"] < 0.95].mean() > 0.98
    assert (
        peak < 100 * n * k * 8
    )  # every pair of actions would take k times a merits matrix, several times over
