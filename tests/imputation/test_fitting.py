import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import transq as tq
from transq.study import refilled

KEYS = {"action": "a", "id": "id", "stage": "t", "task": "task", "target": "here"}
FORMULA = "y ~ a * (x + z + age + group)"


def fit(data, formula=FORMULA, **more):
    return tq.qlearn(formula, data, **KEYS, **{"missing": "impute"} | more)


def lacking(data, name, task="there"):
    return data.assign(**{name: data[name].mask(data["task"] == task)})


@pytest.mark.parametrize("method", [None, tq.OLS()])
def test_complete_data_give_the_defaults_numbers(study, method):
    data, formula = study(stages=2), "y ~ a * (bs(x, df=3) + log(age) + group) + lag(z) * lag(a)"
    plain, imputing = (fit(data, formula, missing=way, method=method) for way in ("drop", "impute"))
    pd.testing.assert_series_equal(plain.params, imputing.params, check_exact=True)
    pd.testing.assert_frame_equal(plain.bootstrap(20).conf_int(), imputing.bootstrap(20).conf_int())
    assert imputing.imputed().empty


def test_every_row_is_kept_and_counted(study):
    data = lacking(study(stages=2, holes=["x", "group"]), "z")
    found = fit(data, FORMULA + " + lag(x)")
    assert found.stage_table()[["n_target", "n_source"]].to_numpy().tolist() == [[80, 400]] * 2
    counts = found.imputed()["column"].value_counts()
    assert counts[["x", "z", "group"]].tolist() == data[["x", "z", "group"]].isna().sum().tolist()
    assert counts["lag(x)"] == data.query("t == 1")["x"].isna().sum()
    text = " ".join(str(found.summary()).split())
    assert "z 0 800 (100%)" in text and "missing at random" in text


def test_least_squares_is_that_on_the_filled_frame(study):
    data = study(300, 0, holes=["x"])
    found = fit(data, "y ~ a * (x + z)", method=tq.OLS())
    expected = smf.ols("y ~ a * (x + z)", data.fillna({"x": found.imputed()["value"]})).fit().params
    np.testing.assert_allclose(found.params[1][expected.index], expected)


def test_wide_data_are_filled_as_long_data(study):
    data = study(stages=2, holes=["x", "z"])
    wide = data.pivot(index=["task", "id"], columns="t")
    wide = wide.set_axis([f"{name}{t}" for name, t in wide.columns], axis=1).reset_index()
    formulas = [f"y{t} ~ a{t} * (x{t} + z{t})" for t in (1, 2)]
    keys = {"task": "task", "target": "here", "missing": "impute", "method": tq.OLS()}
    expected = fit(data, "y ~ a * (x + z)", method=tq.OLS())
    np.testing.assert_allclose(tq.qlearn(formulas, wide, action=["a1", "a2"], **keys).params, expected.params)


def test_nothing_from_the_decision_onward_changes_an_imputed_value(study):
    data, formula = study(stages=3, holes=["x", "z", "age", "group"]), FORMULA + " + lag(x) + lag(y) + lag(a)"
    other, changed = study(stages=3, seed=1, holes=["x"]), data.copy()
    changed.loc[data["t"] == 2, ["a", "y"]] = other[["a", "y"]]
    changed.loc[data["t"] == 3] = other
    before, after = (fit(rows, formula, method=tq.OLS()).imputed() for rows in (data, changed))
    before, after = (table.query("stage < 3").round({"value": 9}) for table in (before, after))
    is_label = before["column"] == "group"
    pd.testing.assert_frame_equal(before[is_label], after[is_label])
    np.testing.assert_allclose(*(table["value"][~is_label].astype(float) for table in (before, after)))


def test_an_earlier_visit_fills_a_column_that_never_changes(study):
    whole = study(200, 0, stages=2)
    data = whole.assign(age=whole["age"].mask((whole["t"] == 2) & (whole["id"] < 30)))
    values = fit(data).imputed()["value"]
    np.testing.assert_allclose(values, whole.loc[values.index, "age"], atol=0.2)


def test_actions_and_rewards_are_never_filled_even_as_covariates(study):
    data = study(stages=2, holes=["x", "y"])
    with pytest.warns(tq.TransQWarning, match=r"left out.*missing y.*missing lag\(y\)"):
        found = fit(data, "y ~ a * x + lag(y)")
    assert set(found.imputed()["column"]) == {"x"}


def test_a_source_does_not_change_the_targets_values(study):
    data = study(holes=["x"])
    in_other_units = data.assign(z=data["z"].where(data["task"] == "here", -88 * data["z"]))
    first, second = (fit(rows, method=tq.OLS()).imputed() for rows in (data, in_other_units))
    pd.testing.assert_frame_equal(first.loc[:79], second.loc[:79])


def test_units_and_labels_change_no_advice(study):
    data, formula = study(holes=["x", "age", "group"]), "y ~ a * (x + z + age + I(age ** 2) + group)"
    recoded = data.assign(age=12 * data["age"] - 100, x=-data["x"], group=data["group"].replace("a", "d"))
    first, second = (fit(rows, formula, method=tq.OLS()).fittedvalues for rows in (data, recoded[::-1]))
    np.testing.assert_allclose(first, second.sort_index(), atol=1e-6)


@pytest.mark.parametrize("term", ["group", "I(age > 60)"])
def test_a_source_that_lacks_a_modifier_does_not_flatten_its_slope(study, term):
    """Filled with one level, the source would claim that this level has the average effect."""
    data = study(400, 4000)
    data["y"] += 0.8 * data["a"] * (data["age"] > 60)
    found = fit(lacking(data, "group" if term == "group" else "age"), "y ~ a * (x + group + I(age > 60))")
    slope = found.params[1].filter(regex=r"a:group\[T.b" if term == "group" else r"a:I")
    assert slope.item() == pytest.approx(0.8, abs=0.35)
    assert found.params[1, "a"] == pytest.approx(0.2, abs=0.25)
    assert found.source_table()["used"].all()


def test_a_column_that_the_target_lacks_brings_a_warning(study):
    with pytest.warns(tq.TransQWarning, match="target 'here' never, or hardly ever, recorded 'z'"):
        found = fit(lacking(study(), "z", "here"))
    assert len(found.imputed()) == 80


def test_rows_that_lack_a_confounder_are_left_out_but_still_advised(study):
    data = study(6000, 0, holes=["x"], share=0.4, is_confounded=True)
    with pytest.warns(tq.TransQWarning, match=f"missing a confounder.*{data['x'].isna().sum():,}"):
        found = fit(data, "y ~ a * (x + group) + age")
    assert found.params[1, "a"] == pytest.approx(0.2, abs=0.15)
    with pytest.warns(tq.TransQWarning, match="imputed"):
        assert found.recommend(data).notna().all()
    with pytest.warns(tq.TransQWarning, match="left out of the evaluation"):
        value = found.evaluate(policy=1, propensity="~ x").table().iloc[0]
    assert abs(value["value"] - (0.2 + 0.8 / 3)) < 3 * value["se"]


def test_a_source_that_lacks_a_confounder_brings_a_warning(study):
    with pytest.warns(
        tq.TransQWarning, match="x predicts the action in the target, and source 'there' lacks"
    ):
        fit(lacking(study(300, is_confounded=True), "x"), "y ~ a * x")


def test_propensity_and_censoring_formulas_are_filled_too(study):
    data = study(holes=["z", "age"])
    data = data.assign(time=np.exp(data["y"] / 3), event=data["id"] % 5 > 0)
    found = fit(data, "Surv(time, event, tau=1.5) ~ a * x", propensity="~ z", censoring="~ age")
    assert not any("missing" in cause for cause in found.record.stages[0].left_out)


def test_a_fold_learns_its_imputation_without_its_held_out_rows(study):
    data = study(holes=["x"])
    prepared = fit(data, "y ~ a * (x + z)").training.prepared
    is_held = (np.arange(480) % 4 == 0) & (prepared.trajectories.task == 0)
    held = prepared.rows(0).positions[is_held]
    expected = fit(data.drop(index=held), "y ~ a * (x + z)").imputed(data.loc[held])["value"]
    states = refilled(prepared, [1.0 * ~is_held]).arrays.stages[0].design.states
    np.testing.assert_allclose(pd.Series(states[is_held, 1], held)[expected.index], expected)


def test_cross_fitting_refits_the_imputation(study, monkeypatch):
    found, seen = fit(study(holes=["x"])), []
    monkeypatch.setattr(
        "transq.inference.value.candidates.refilled", lambda *given: seen.append(given) or refilled(*given)
    )
    found.evaluate(n_folds=3, n_repeats=1)
    assert [round(weights[0][:80].sum() / 80, 1) for _, weights in seen] == [0.7] * 3


def test_intervals_allow_for_an_imputation_that_rests_on_few_rows(study):
    """With little noise and x mostly missing, the error in its mean dominates that of the intercept."""
    errors, standard_errors = [], []
    for seed in range(40):
        data = study(150, 0, seed=seed)
        data = data.assign(
            y=3 * data["x"] + 0.1 * data["age"].sub(60) / 10, x=data["x"].mask(data["id"] >= 40)
        )
        boot = fit(data, "y ~ a + x", method=tq.OLS()).bootstrap(40, seed)
        errors.append(boot.debiased[1, "Intercept"])
        standard_errors.append(boot.bse[1, "Intercept"])
    assert 0.75 < np.mean(standard_errors) / np.std(errors) < 1.35


def test_effects_borrow_from_a_source_that_lacks_a_column(study):
    effects = fit(lacking(study(n_source=2000, holes=["x"]), "z")).effects(by="group", bias=0)
    assert (effects.table()["borrowed"] > 100).all()
    assert "never recorded" in " ".join(effects.notes)


@pytest.mark.filterwarnings("ignore:Source 'there' has no rows")
def test_dropping_names_the_option_and_other_values_are_refused(study):
    with pytest.warns(tq.TransQWarning, match='never recorded z. missing="impute"'):
        fit(lacking(study(), "z"), missing="drop")
    with pytest.raises(tq.TransQError, match="missing must be one of 'drop', 'impute'"):
        fit(study(), missing="mean")


def test_a_propensity_covariate_that_a_task_lacks_is_warned_of_and_counted(study):
    with pytest.warns(tq.TransQWarning, match="reads x, of which task 'here' lacks most or all"):
        found = fit(lacking(study(is_confounded=True), "x", "here"), "y ~ a * age", propensity="~ x")
    assert "x 80 (100%) 0" in " ".join(str(found.summary()).split())


def test_a_few_values_do_not_hide_that_a_source_lacks_a_confounder(study):
    data = study(300, is_confounded=True)
    with pytest.warns(tq.TransQWarning, match="source 'there' lacks most or all"):
        fit(data.assign(x=data["x"].where(data.index < 310)), "y ~ a * x")


@pytest.mark.filterwarnings("ignore:Rows were left out")
def test_known_propensities_let_every_subject_be_evaluated(study):
    data = study(400, 0, is_confounded=True)
    chance = 1 / (1 + np.exp(-1.5 * data["x"]))
    data = data.assign(p=chance.where(data["a"] == 1, 1 - chance), x=data["x"].mask(data["id"] % 3 == 0))
    assert "on 400 target subjects" in fit(data, "y ~ a * x", propensity="p").evaluate(policy=1).notes[0]


@pytest.mark.filterwarnings("ignore:Column 'age'")
def test_a_small_target_keeps_its_own_units(study):
    data = study(12)
    data["age"] = data["age"].where(data["task"] == "here", 12 * data["age"]).mask(data.index < 5)
    assert fit(data, "y ~ a * x + age").imputed()["value"].between(40, 80).all()


def test_a_column_that_nobody_recorded_at_a_stage_is_refused(study):
    data = study(stages=2)
    with pytest.raises(tq.TransQError, match="Stage 2: No task recorded age at this stage"):
        fit(data.assign(age=data["age"].where(data["t"] == 1)))
