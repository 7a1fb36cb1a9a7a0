import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor, RadiusNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import transq as tq
from transq.storage.envelope import checksum

KEYS = {"action": "a", "id": "id", "stage": "t", "task": "task", "target": "here"}
FORMULA = "y ~ a * (x + z + w)"


def optimum(rows):
    return 1.2 - 1.5 * rows["x"] ** 2


def cohort(n, task, seed, effect=optimum, stages=1, confounding=0.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(-1.7, 1.7, (n * stages, 3)), columns=["x", "z", "w"])
    rows = rows.assign(id=np.tile(range(n), stages), t=np.repeat(range(1, stages + 1), n), task=task)
    rows["a"] = 1 * (rng.random(len(rows)) < expit(confounding * rows["z"]))
    return rows.assign(y=rows["z"].abs() + rows["a"] * effect(rows) + 0.7 * rng.normal(size=len(rows)))


def study(source=optimum, **more):
    target, source = cohort(150, "here", 0, **more), cohort(1200, "there", 1, **more | {"effect": source})
    return pd.concat([target, source], ignore_index=True)


NEW = cohort(1000, "here", 2)


def fit(data, formula=FORMULA, **more):
    return tq.qlearn(formula, data, **KEYS | {"learner": "boost"} | more)


def agreement(policy, best=None, stage=1):
    return np.mean(policy.recommend(NEW, stage=stage) == (optimum(NEW) > 0 if best is None else best))


@pytest.fixture(scope="module")
def boosted():
    return fit(study(stages=2))


def test_it_follows_an_optimum_that_the_formula_cannot(boosted):
    assert min(agreement(boosted, stage=t) for t in (1, 2)) > 0.92
    assert agreement(fit(study(stages=2), learner=None)) < 0.65
    assert boosted.params[2, "a[1]:learnt_effect"] == pytest.approx(1, abs=0.25)


def test_the_rule_says_what_the_learner_does_and_a_tree_reads_it(boosted):
    assert "The learner gives 100% of the effect's variation" in boosted.rules().text[1]
    assert next(iter(boosted.record.stages[0].learner.drivers.items())) == ("x", pytest.approx(1, abs=0.1))
    assert "take the learnt functions as given" in " ".join(str(boosted.summary()).split())
    assert agreement(boosted.simplify()) > 0.92
    q = [line.get_ydata() for line in tq.plot.rule(boosted, "x", stage=2).lines[:2]]
    assert (q[1] - q[0])[[0, 75, -1]].tolist() == pytest.approx([-2.6, 1.2, -2.6], abs=0.8)
    plt.close("all")


def test_a_straight_effect_is_left_to_the_formula():
    def straight(rows):
        return rows["x"]

    found = fit(study(straight, effect=straight))
    assert "The learner adds nothing" in found.rules().text[1]
    assert found.params[1, "a:x"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: study(lambda rows: -optimum(rows)),
        lambda data: study(lambda rows: 2 * rows["z"] * rows["w"]),
        lambda data: data.assign(y=data["y"].where(data["task"] == "here", 40 * data["y"])),
    ],
)
@pytest.mark.filterwarnings("ignore:The outcome 'y'")
def test_an_opposed_unrelated_or_spoilt_source_does_not_get_in_through_the_terms(spoil):
    found, alone = fit(spoil(study())), fit(study(), method=tq.Lasso())
    assert not found.source_table()["used"].any()
    assert "one action" not in str(found.summary())
    pd.testing.assert_frame_equal(found.predict(NEW), alone.predict(NEW), atol=1e-6)


def test_confounding_minimising_and_units():
    data = study(confounding=1.2)
    found = fit(data)
    assert agreement(found) > 0.9
    turned = fit(data.assign(y=100 - 7 * data["y"], w=5 * data["w"] + 3)[::-1], minimize=True)
    assert np.mean(turned.recommend(NEW.assign(w=5 * NEW["w"] + 3)) == found.recommend(NEW)) > 0.98


def test_three_actions_under_feasible():
    data, rng = study(), np.random.default_rng(3)
    data["a"] = np.where((rng.random(len(data)) < 0.4) & (data["w"] < 1), "c", np.where(data["a"], "b", "a"))
    gains = {"b": optimum(data), "c": np.where(data["z"] > 0, 2, -2)}
    data["y"] = sum((data["a"] == a) * gain for a, gain in gains.items()) + 0.5 * rng.normal(size=len(data))
    found = fit(data, feasible={"c": "w < 1"})
    best = np.where((NEW["z"] > 0) & (NEW["w"] < 1), "c", np.where(optimum(NEW) > 0, "b", "a"))
    assert agreement(found, best) > 0.9
    assert (found.recommend(NEW)[NEW["w"] >= 1] != "c").all()


def test_events_and_survival():
    data, rng = study(), np.random.default_rng(4)
    data["event"] = rng.random(len(data)) < expit(1.5 * data["a"] * optimum(data))
    time, followed = np.exp(data["y"] / 2), rng.exponential(12, len(data))
    data = data.assign(time=np.minimum(time, followed), died=time <= followed)
    assert agreement(fit(data, "event ~ a * (x + z)", method=tq.TransLasso(family="binomial"))) > 0.85
    assert agreement(fit(data, "Surv(time, died, tau=4) ~ a * (x + z)")) > 0.85


@pytest.mark.filterwarnings("ignore:Missing values were imputed")
def test_with_imputation_in_wide_data():
    data = study(stages=2)
    data["z"] = data["z"].mask(data["id"] % 5 == 0)
    wide = data.pivot(index=["task", "id"], columns="t")
    wide = wide.set_axis([f"{name}{t}" for name, t in wide.columns], axis=1).reset_index()
    formulas, keys = [f"y{t} ~ a{t} * (x{t} + z{t})" for t in (1, 2)], {"task": "task", "target": "here"}
    found = tq.qlearn(formulas, wide, action=["a1", "a2"], **keys, missing="impute", learner="boost")
    assert np.mean(found.recommend(wide, stage=2) == (wide["x2"] ** 2 < 0.8)) > 0.9
    assert found.bootstrap(10).conf_int().notna().all().all()
    assert found.evaluate(n_folds=2).value > wide.eval("y1 + y2").mean()


def test_values_and_effects(boosted):
    truth = 2 * (np.mean(NEW["z"].abs()) + np.maximum(optimum(NEW), 0).mean())
    policies = [boosted.simplify()]
    for values in (
        boosted.compare(policies=policies, n_folds=2),
        boosted.compare(cohort(500, "here", 5, stages=2)),
    ):
        row = values.table().loc["transfer"]
        assert abs(row["value"] - truth) < 3 * row["se"]
    effect = boosted.effects(bias=0).table().iloc[-1]
    assert abs(effect["estimate"] - optimum(study(stages=2).query("task == 'here' and t == 2")).mean()) < 0.2


def test_cross_fitting_learns_the_terms_without_the_held_out_outcomes():
    """With nothing to learn, a flexible fit that had seen them would seem to do well."""
    data = cohort(300, "here", 6, effect=lambda rows: 0)
    found = fit(data, learner=DecisionTreeRegressor(), method=tq.OLS())
    values = found.compare(n_folds=3).table()
    assert abs(values.loc["observed", "difference"]) < 3 * values.loc["observed", "difference_se"]


def test_another_regressor_serves_but_cannot_be_saved(tmp_path):
    found = fit(study(), learner=DecisionTreeRegressor(min_samples_leaf=60))
    assert agreement(found) > 0.85
    assert pickle.loads(pickle.dumps(found)).predict(NEW).equals(found.predict(NEW))
    with pytest.raises(tq.TransQError, match='Only learner="boost" has a saved form'):
        found.save(tmp_path / "fit.json")
    found.simplify().save(tmp_path / "tree.json")


def test_a_regressor_without_weights_serves_unless_the_rows_have_some():
    assert agreement(fit(study(confounding=0.5), learner=KNeighborsRegressor(60))) > 0.8
    with pytest.raises(tq.TransQError, match="takes no sample_weight"):
        fit(
            study().assign(weight=lambda rows: 2 + rows["x"]), learner=KNeighborsRegressor(), weights="weight"
        )


@pytest.mark.parametrize("learner", ["forest", DecisionTreeRegressor, LogisticRegression(), 3])
def test_what_is_no_regressor_is_refused(learner):
    with pytest.raises(tq.TransQError, match='learner must be "boost", or a scikit-learn regressor'):
        fit(study(), learner=learner)


def test_a_saved_fit_gives_the_same_advice(boosted, tmp_path):
    boosted.save(tmp_path / "fit.json")
    loaded = tq.load(tmp_path / "fit.json")
    assert loaded.predict(NEW, stage=1).equals(boosted.predict(NEW, stage=1))
    assert str(loaded.summary()) == str(boosted.summary())


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("right", lambda values: [0, *values[1:]]),
        ("right", lambda values: [10**6, *values[1:]]),
        ("column", lambda values: [99, *values[1:]]),
        ("column", lambda values: [-2, *values[1:]]),
        ("column", lambda values: [*values[:-1], 0]),
        ("value", lambda values: ["nan", *values[1:]]),
        ("value", lambda values: values[1:]),
        ("roots", lambda values: [-1]),
        ("roots", lambda values: [0] * 300_000),
    ],
)
def test_damaged_trees_are_refused(boosted, tmp_path, key, change):
    boosted.save(path := tmp_path / "fit.json")
    saved = json.loads(path.read_text())
    trees = saved["content"]["stages"][0]["learnt"]["effects"][0][1]
    trees[key] = change(trees[key])
    path.write_text(json.dumps(saved | {"sha256": checksum(saved["content"])}))
    with pytest.raises(tq.TransQError, match="a learner"):
        tq.load(path)


def test_the_check_of_assumptions_says_when_to_try_it():
    curved = fit(study(), learner=None).check_assumptions(1)
    assert curved.lack_of_fit["p_value"].item() < 0.001 and 'Try learner="boost"' in " ".join(
        str(curved).split()
    )
    right = fit(study(), "y ~ a * (x + I(x ** 2) + z + w)", learner=None).check_assumptions(1)
    assert right.lack_of_fit["p_value"].item() > 0.05 and "boost" not in str(right)


def test_a_tiny_study_falls_back_on_the_formula():
    data = cohort(20, "here", 7, stages=2)
    pd.testing.assert_series_equal(fit(data).params, fit(data, learner=None).params)


def test_a_good_source_is_told_from_an_opposed_one_whose_line_is_the_same():
    def even(rows):
        return 1 - rows["x"] ** 2

    data = pd.concat([study(even, effect=even), cohort(1500, "opposed", 8, lambda rows: -even(rows))])
    found = fit(data)
    assert found.source_table()["used"].droplevel(0).to_dict() == {"opposed": False, "there": True}
    assert agreement(found, even(NEW) > 0) > 0.9
    assert "effects learnt from source 'opposed'" in " ".join(str(found.summary()).split())


def test_a_source_with_a_larger_effect_of_the_same_shape_is_kept():
    found = fit(study(effect=lambda rows: 0.4 * optimum(rows)))
    assert found.record.stages[0].learner.slope == pytest.approx(0.4, abs=0.2)
    assert agreement(found) > 0.85


def test_options_that_are_never_open_together_each_have_a_reference():
    data = study().assign(responds=lambda rows: rows["w"] > -0.3)
    data["a"] = np.where(data["responds"], np.where(data["a"], "B", "A"), np.where(data["a"], "D", "C"))
    found = fit(data, feasible={"A": "responds", "B": "responds", "C": "~responds", "D": "~responds"})
    advice = found.recommend(NEW.assign(responds=False))
    assert np.mean(advice == np.where(optimum(NEW) > 0, "D", "C")) > 0.85


def test_the_test_of_fit_allows_for_clusters():
    p_values = []
    for seed in range(12):
        rng, data = np.random.default_rng(seed), cohort(1000, "here", seed).assign(site=np.arange(1000) // 25)
        a, x, level = (
            values[data["site"]] for values in (rng.integers(2, size=40), *rng.normal(size=(2, 40)))
        )
        data = data.assign(a=a, x=x, y=a * x + level + rng.normal(size=1000))
        found = fit(data, learner=None, method=tq.OLS())
        p_values.append(
            [found.check_assumptions(1, cluster=c).lack_of_fit["p_value"].item() for c in (None, "site")]
        )
    naive, robust = (np.array(p_values) < 0.05).sum(axis=0)
    assert naive >= 8 and robust <= 2


def test_a_regressor_that_predicts_nan_is_refused_and_single_intervals_are_warned_of(boosted):
    with pytest.warns(UserWarning), pytest.raises(tq.TransQError, match="predicts NaN"):
        fit(study(), learner=RadiusNeighborsRegressor(radius=0.05))
    with pytest.warns(tq.TransQWarning, match="take the learnt effects as exact"):
        boosted.bootstrap(10).advantage(NEW.head(), stage=1)
