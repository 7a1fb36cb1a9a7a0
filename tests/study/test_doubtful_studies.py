"""Warnings about the shape of a study, which must stay quiet without cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")


def two_stages(seed, direct=0.0, modified=0.0, confounded=0.0, n=400):
    """A1 raises the covariate X2, and so Y. It may also act on Y directly, or by X1."""
    rng = np.random.default_rng(seed)
    x1, a2 = rng.normal(size=n), rng.integers(2, size=n)
    a1 = 1 * (confounded * x1 + rng.normal(size=n) > 0)
    x2 = 2 * a1 + rng.normal(size=n)
    y = x2 + a2 + confounded * x1 + a1 * (direct + modified * x1) + rng.normal(size=n)
    return pd.DataFrame({"X1": x1, "A1": a1, "X2": x2, "A2": a2, "Y": y, "site": np.arange(n) % 4})


def fit_wide(frame, second="Y ~ A2 * X2", **more):
    return tq.qlearn(["~ A1 * X1", second], frame, action=["A1", "A2"], **more)


METHODS = [{"method": tq.OLS()}, {}, {"task": "site", "target": 0}]


@pytest.mark.parametrize("more", METHODS, ids=["OLS", "Lasso", "TransLasso"])
@pytest.mark.parametrize("effect", [{"direct": 1.5}, {"modified": 1.0}], ids=str)
def test_an_earlier_effect_that_a_later_formula_loses_is_warned_of(effect, more):
    frame = two_stages(0, **effect)
    with pytest.warns(tq.TransQWarning, match="stage 1 predicts the residuals.*Add A1"):
        fit_wide(frame, **more)
    assert fit_wide(frame, "Y ~ A2 * X2 + A1 * X1", **more).record.notes == []


@pytest.mark.parametrize("more", [*METHODS, {"method": tq.Lasso(lambda_target=0.8, relax=False)}], ids=str)
@pytest.mark.parametrize("confounded", [0, 1])
def test_shrinkage_and_confounding_are_not_taken_for_a_lost_effect(confounded, more):
    for seed in range(10):
        notes = fit_wide(two_stages(seed, confounded=confounded), "Y ~ A2 * X2 + X1", **more).record.notes
        assert not any("residuals" in note for note in notes)


@pytest.mark.parametrize("direct", [0.0, 1.5])
def test_a_source_with_another_slope_is_not_taken_for_a_lost_effect(direct):
    target, source = two_stages(0, direct, n=1500), two_stages(1, direct, n=12_000)
    source = source[(source["A1"] == 1) | (source.index % 20 == 0)]  # it nearly always treats
    frame = pd.concat([target.assign(site=0), source.assign(site=1, Y=source["Y"] + 1.5 * source["X2"])])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tq.TransQWarning)
        fit = fit_wide(frame.reset_index(), task="site", target=0, method=tq.TransLasso(guard=False))
    assert any("residuals" in note for note in fit.record.notes) == bool(direct)


def test_an_effect_two_stages_later_is_found_in_long_data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(900) // 3, "t": np.arange(900) % 3, "a": rng.integers(2, size=900)})
    frame["y"] = frame.groupby("id").a.shift(2, fill_value=0) + rng.normal(size=900)
    with pytest.warns(tq.TransQWarning, match=r"stage 0 predicts the residuals.*lag\(a\)"):
        tq.qlearn("y ~ a + lag(a)", frame, action="a", id="id", stage="t")


def test_a_final_outcome_on_every_row_is_warned_of():
    frame = two_stages(0).assign(id=np.arange(400) // 2, t=np.arange(400) % 2)
    keys = {"action": "A1", "id": "id", "stage": "t"}
    repeated = frame.assign(Y=frame.groupby("id").Y.transform("last"))
    for left in ("Y", "Y - 0.1 * A1"):
        with pytest.warns(tq.TransQWarning, match=r"summed.*final\(y\)"):
            tq.qlearn(f"{left} ~ A1", repeated, **keys)
    once = tq.qlearn(["~ A1", "Y ~ A1"], repeated, **keys, method=tq.OLS())
    assert once.params.equals(tq.qlearn("Y ~ A1", repeated.eval("Y = Y * t"), **keys, method=tq.OLS()).params)


def test_a_row_that_had_no_decision_gets_no_treatment(tmp_path):
    frame = two_stages(0).assign(state=lambda d: np.select([d.X2 > 2, d.X2 > 0], ["well", "better"], "worse"))
    frame["A2"] = frame.A2.mask(frame.state == "well")
    fit_wide(frame, "Y ~ A2 * X2 + A1 + state").save(tmp_path / "fit")
    fit = tq.load(tmp_path / "fit")
    assert fit.recommend(frame, stage=2).isna().tolist() == frame.A2.isna().tolist()
    assert fit.recommend(frame, stage=1).notna().all()
    awaiting = frame[frame.state != "well"].assign(A2=np.nan, Y=np.nan)
    assert fit.recommend(awaiting, stage=2).notna().all()
    assert fit_wide(frame.dropna()).recommend(frame, stage=2).notna().all()  # that fit cannot know


@pytest.mark.parametrize("left", ["Y", "Y / 100", "3 * Y + 1", "Y * 1e9", "Y + 1e6"])
def test_units_never_pick_between_tied_actions(left, tmp_path):
    """The later formula reads nothing that A1 changes, so its two values give the same Q."""
    frame = two_stages(1).assign(Z=lambda d: d.X1 / 7 + 3, Y=lambda d: d.X1 + 5 * d.A2)
    fit = tq.qlearn(["~ A1 * Z + X2", f"{left} ~ Z + A2"], frame, action=["A1", "A2"], method=tq.OLS())
    fit.save(tmp_path / "fit")
    for each in (fit, tq.load(tmp_path / "fit")):
        assert set(each.recommend(frame, stage=1)) == {0}
        assert each.predict(frame, stage=1).nunique(axis=1).max() == 1
    assert fit.record.stages[0].tied == pytest.approx(1)


def test_a_tiny_real_difference_is_no_tie():
    frame = two_stages(1).assign(Y=lambda d: 1e3 + d.X1 + 1e-6 * d.A1)
    assert set(tq.qlearn("Y ~ A1 + X1", frame, action="A1", method=tq.OLS()).recommend(frame)) == {1}


def test_short_reprs():
    fit = tq.qlearn("Y ~ A1 * X2", two_stages(0), action="A1")
    assert str(fit.policy) == "<transq policy: 1 stage, choosing among 0, 1>"
    assert "1 stage," in repr(fit)


REAL = {
    "ctn30_wide": (
        ["~ A1*(age + cocaine1)", "Y ~ age + days + cocaine2 + A2*(R1 + A1)"],
        {"action": ["A1", "A2"]},
    ),
    "dwols_data": (["~ A1*X1", "Y ~ X1*A1 + X2 + A2*(X2 + A1)"], {"action": ["A1", "A2"]}),
    "indo_rct": ("outcome == '0_no' ~ rx * (sod + risk) + . - id", {"action": "rx"}),
    "ctn30_long": ("reward ~ action * .", {"target": "female"}),
    "ctn_dose_long": ("reward ~ action * .", {"target": "ctn27_bup"}),
    "star_long": ("reward ~ action * .", {"target": 201449}),
}


@pytest.mark.parametrize("name", REAL)
def test_real_trials_bring_no_new_warning(shared_data, name):
    frame, (formula, keys) = shared_data(name), REAL[name]
    long = {"action": "action", "id": "id", "stage": "stage", "task": "task"}
    warnings.filterwarnings("ignore", "Rows were left out")
    if name == "star_long":  # hardly any pupil changed class size, and this formula has the one before
        warnings.filterwarnings("ignore", "At stages 1, 2, 3, the covariates all but decide")
    fit = tq.qlearn(formula, frame, **(keys if "action" in keys else long | keys))
    assert fit.recommend(frame, stage=fit.stages[0]).notna().mean() > 0.9
