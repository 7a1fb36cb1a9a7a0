"""Fitted Q evaluation, against a plain reimplementation, closed forms and true values."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import transq as tq
from transq.simulate import Chain, TwoStage

MODEL = Chain(3, 3, n_noise=1, gamma=0.9)
RIGHT = "health + C(A, levels=[0, 1, 2]) * (m1 + m2) + z1"
KEYS = {"action": "A", "id": "id", "stage": "stage"}
quietly = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def by_marker(rows, stage):
    return np.where(rows["m1"] > 0, 1, 2)


def ols(data, formula=MODEL.formulas[0], **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tq.TransQWarning)
        return tq.qlearn(formula, data, **KEYS, gamma=0.9, method=tq.OLS(), **more)


def plain_fqe(data, policy, weight=1.0):
    """Weighted least squares, backward. A row with no action, or no feasible choice, hands back its response."""
    data, later = data.assign(w=weight), pd.Series(dtype=float)
    for stage in sorted(set(data["stage"]), reverse=True):
        rows = data[data["stage"] == stage].set_index("id")
        y = rows["R"] + 0.9 * later.reindex(rows.index, fill_value=0)
        acted = rows.dropna(subset="A").astype({"A": int})
        x, root = np.asarray(patsy.dmatrix(RIGHT, acted)), np.sqrt(acted["w"].to_numpy())
        coef = np.linalg.lstsq(x * root[:, None], y[acted.index] * root, rcond=None)[0]
        advised = acted.assign(A=policy(acted, stage))
        if "barred" in advised:
            advised = advised[advised["A"] != advised["barred"]]
        y[advised.index] = np.asarray(patsy.dmatrix(RIGHT, advised)) @ coef
        later = y.combine_first(later)
    return np.average(later, weights=data.groupby("id")["w"].first()[later.index])


def true_value(model, policy):
    first = model.start(100_000, np.random.default_rng(0))
    return model.true_q(0, first).max(axis=1).mean() - model.regret(policy)


@pytest.fixture(scope="module")
def data():
    data = MODEL.sample(400, 1)
    return data[(data["stage"] < 3) | (data["id"] % 5 > 0)].assign(w=lambda rows: 1 + rows["id"] % 3)


@pytest.fixture(scope="module")
def fit():
    return ols(MODEL.sample(200, 2))


def test_it_agrees_with_a_plain_reimplementation(data, fit):
    for policy, rule in [(None, fit.recommend), (by_marker, by_marker), (2, lambda rows, stage: 2)]:
        assert fit.evaluate(data, policy, estimator="fqe").value == pytest.approx(plain_fqe(data, rule))


@quietly
@pytest.mark.parametrize("case", ["weights", "no decision", "feasible", "end"])
def test_it_agrees_for_every_shape_of_study(data, case):
    more, plain, weight = {}, None, 1.0
    if case == "weights":
        more, weight = {"weights": "w"}, data["w"]
    elif case == "no decision":
        data = data.assign(A=data["A"].mask((data["stage"] == 3) & (data["id"] % 4 == 0)))
    elif case == "feasible":
        data = data.assign(barred=np.where((data["id"] % 3 == 0) & (data["A"] != 1), 1, -1))
        more = {"feasible": {1: "barred != 1"}}
    else:
        more = {"align": "end"}
        plain = data.assign(stage=data["stage"] + 3 - data.groupby("id")["stage"].transform("max"))
    found = ols(data, **more).evaluate(policy=by_marker, estimator="fqe")
    assert found.value == pytest.approx(plain_fqe(data if plain is None else plain, by_marker, weight))


def test_the_standard_error_is_that_of_the_numerical_influence():
    data = MODEL.sample(150, 3)
    value, step = plain_fqe(data, by_marker), 1e-5
    groups = data["id"] % 15
    slopes = [(plain_fqe(data, by_marker, 1 + step * (groups == g)) - value) / step for g in range(15)]
    found = ols(data.assign(g=groups)).evaluate(policy=by_marker, estimator="fqe", cluster="g")
    # Leverage inflates the residuals of 11 columns on 150 rows by about 4%.
    assert found.se / (np.linalg.norm(slopes) * np.sqrt(15 / 14)) == pytest.approx(1.04, abs=0.04)


def test_one_stage_has_the_robust_error_of_least_squares():
    data = Chain(1, 2, n_noise=0).sample(120, 4)
    table = ols(data, "R ~ A + health").compare(policies=[1, 0], estimator="fqe", n_repeats=1).table()
    alone = ols(data, "R ~ A").evaluate(policy=1, estimator="fqe")
    treated = data["R"][data["A"] == 1]
    assert (alone.value, alone.ess) == pytest.approx((treated.mean(), len(treated)))
    assert alone.se == pytest.approx(treated.sem() * np.sqrt(120 / 119))
    effect = smf.ols("R ~ A + health", data).fit().params["A"]
    assert table.loc["always 1", "value"] - table.loc["always 0", "value"] == pytest.approx(effect)


def test_the_observed_policy_is_the_mean_return(data, fit):
    returns = (data["R"] * 0.9 ** (data["stage"] - 1)).groupby(data["id"]).sum()
    found = fit.evaluate(data, "observed", estimator="fqe")
    assert (found.value, found.se, found.ess) == pytest.approx((returns.mean(), returns.sem(), 400))


def test_a_long_confounded_study_finds_the_truth_and_says_nothing_of_propensities():
    model, rng = Chain(12, 2, n_noise=0, gamma=0.9), np.random.default_rng(0)
    data = model.sample(1500, 5, lambda rows, stage: 1 * (rng.logistic(size=len(rows)) < rows["health"] / 2))
    found = ols(data, model.formulas).evaluate(policy=0, estimator="fqe", propensity="~ no_such_column")
    assert abs(found.value - true_value(model, 0)) < 3 * found.se < 0.8
    assert "does not allow for that" in found.notes[0]


def test_cross_fitting_removes_the_optimism_of_noise():
    model = TwoStage((0,) * 7, n_noise=10)
    formula = "R ~ A * (" + " + ".join(model.columns[3:]) + ")"
    fits = [ols(model.sample(150, seed), formula) for seed in range(12)]
    assert np.mean([fit.value for fit in fits]) > 0.2
    assert abs(np.mean([fit.evaluate(estimator="fqe", n_repeats=1).value for fit in fits])) < 0.1


def test_every_kind_of_policy_is_compared(simulated, fit):
    own = simulated(MODEL, 300, (MODEL, 300))[1]()
    policies = {"rule": by_marker, "again": by_marker, "other fit": fit, "constant": 1}
    table = own.compare(policies=policies, estimator="fqe", n_repeats=2).table(alpha=0.002)
    for name, policy in (policies | {"transfer": own, "target-only": own}).items():
        assert table.loc[name, "lower"] < true_value(MODEL, policy) < table.loc[name, "upper"]
    assert table.loc["target-only", "difference_se"] < table.loc["target-only", "se"] / 2


def test_a_loaded_fit_gives_the_same(simulated, data, tmp_path):
    own = simulated(MODEL, 100, (MODEL, 100))[1]()
    own.save(tmp_path / "fit.json")
    loaded = tq.load(tmp_path / "fit.json").compare(data, estimator="fqe")
    pd.testing.assert_frame_equal(
        loaded.table(), own.compare(data, estimator="fqe").table().drop("target-only")
    )
    assert "no rows to learn it from" in loaded.notes[-1]


@quietly
@pytest.mark.parametrize("n", [25, 60, 400])
def test_units_origins_and_reference_levels_change_nothing(n):
    model = Chain(3, 3, n_noise=12)
    formula = "R ~ C(A) * (g + " + " + ".join(model.columns) + ")"
    data = model.sample(n, 6).assign(g=lambda rows: np.array(list("abc"))[(rows["id"] + rows["stage"]) % 3])
    other = data.assign(
        health=1e4 + 50 * data["health"],
        z1=-data["z1"] / 1e3,
        A=(data["A"] + 1) % 3,
        g=data["g"].replace("a", "d"),
        R=10 * data["R"] + 7,
    )
    one, two = (ols(d, formula).evaluate(policy=a, estimator="fqe") for d, a in ((data, 2), (other, 0)))
    assert (two.value, two.se) == pytest.approx((10 * one.value + 7 * 2.71, 10 * one.se), rel=1e-5)


def test_more_columns_than_rows(simulated):
    model = TwoStage(n_noise=150)
    own = simulated(model, 80)[1]()
    found = own.evaluate(model.sample(80, 7), estimator="fqe")
    assert abs(found.value - true_value(model, own)) < 3 * found.se < 1.8
    assert "shrunk" in found.notes[1]


@quietly
@pytest.mark.parametrize("n_left", [0, 1, 2, 6])
def test_a_late_stage_with_hardly_any_rows(fit, n_left):
    data = MODEL.sample(300, 8)
    short = data[data["stage"] < 3]
    data = data[(data["stage"] < 3) | (data["id"] <= n_left)]
    expected = plain_fqe(short, by_marker)
    found = fit.evaluate(data, by_marker, estimator="fqe")
    assert abs(found.value - expected) < 0.15 < found.se < 0.5
    assert 0.15 < ols(data).evaluate(estimator="fqe", n_repeats=1).se < 0.5


def test_an_action_that_nobody_took_is_warned_of_and_widens_the_interval(fit):
    rng = np.random.default_rng(0)
    data = MODEL.sample(400, 9, lambda rows, stage: rng.integers(2, size=len(rows)))
    with pytest.warns(tq.TransQWarning, match="Little support.*always 2.*100% rarely taken"):
        unseen = fit.evaluate(data, 2, estimator="fqe")
    assert unseen.se > 5 * fit.evaluate(data, 1, estimator="fqe").se


def test_an_action_that_nobody_of_one_kind_took_is_warned_of(fit):
    rng = np.random.default_rng(0)
    data = MODEL.sample(400, 9, lambda rows, stage: rng.integers(np.where(rows["m1"] > 0, 3, 2)))
    with pytest.warns(tq.TransQWarning, match="Little support"):
        fit.evaluate(data, 2, estimator="fqe")
    fit.evaluate(data, lambda rows, stage: np.where(rows["m1"] > 0, 2, 0), estimator="fqe")


def test_it_survives_a_decomposition_that_does_not_converge(data, fit, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    expected = plain_fqe(data, by_marker)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert fit.evaluate(data, by_marker, estimator="fqe").value == pytest.approx(expected)


def test_an_arm_without_events_has_an_interval():
    data = pd.DataFrame({"A": [0, 1] * 40, "R": [0, 0, 1, 0] * 20, "id": range(80), "stage": 1})
    with pytest.warns(tq.TransQWarning, match="no events"):
        found = ols(data, "R ~ A").evaluate(policy=1, estimator="fqe")
    assert found.conf_int()["upper"].item() == pytest.approx(3 / 40, rel=0.2)


@quietly
def test_nine_actions_and_twenty_stages_stay_near_the_truth():
    pytest.importorskip("icu_sepsis")
    cohort = tq.sepsis.Cohort(severity=0.1)
    study = tq.sepsis.simulate({"target": (cohort, 1500)}, seed=0)
    found = study.fit(align="start", method=tq.OLS()).evaluate(policy="high/low", estimator="fqe")
    assert abs(found.value - cohort.value("high/low")) < 2.5 * found.se < 25
