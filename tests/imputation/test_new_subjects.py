import json

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.storage.envelope import checksum

KEYS = {"action": "a", "id": "id", "stage": "t", "task": "task", "target": "here", "missing": "impute"}
NEW = pd.DataFrame(
    {"x": [np.nan, np.nan, 1.0], "z": [2.0, -2.0, 0.0], "age": [50, 60, 70], "group": ["a", "c", None]},
    index=["Ada", "Bo", "Cy"],
)
quietly = pytest.mark.filterwarnings("ignore:Missing values were imputed")


@pytest.fixture(scope="module")
def fit(study):
    return tq.qlearn("y ~ a * (x + z + group) + log(age)", study(300, stages=2), **KEYS)


def test_advice_says_what_was_filled(fit):
    with pytest.warns(tq.TransQWarning, match=r"imputed: x in 2 rows \(rows 'Ada', 'Bo'\); group in 1 row"):
        assert fit.recommend(NEW, stage=1).tolist() == [1, 0, 1]
    table = fit.imputed(NEW, stage=1)
    assert list(zip(table.index, table["column"], strict=True)) == [
        ("Ada", "x"),
        ("Bo", "x"),
        ("Cy", "group"),
    ]
    assert table["value"].iloc[:2].tolist() == pytest.approx([1.6, -1.6], abs=0.2)


@quietly
def test_a_missing_category_gets_the_mean_of_its_levels_q_values(fit, study):
    shares = study(300, stages=2).query("task == 'here' and t == 1")["group"].value_counts(normalize=True)
    expected = sum(fit.predict(NEW[2:].assign(group=level), stage=1) * p for level, p in shares.items())
    pd.testing.assert_frame_equal(fit.predict(NEW[2:], stage=1), expected)


@quietly
def test_a_rows_values_do_not_depend_on_other_subjects_or_on_later_rows(fit, study):
    new = study(20, 0, stages=2, seed=5, holes=["x", "z", "age"])
    whole = fit.predict(new)
    pd.testing.assert_frame_equal(fit.predict(new.query("id == 3")), whole[new["id"] == 3])
    first = new.query("t == 1").drop(columns=["a", "y"])
    pd.testing.assert_frame_equal(fit.predict(first), whole.loc[first.index])


def test_the_rules_equation_is_the_one_that_is_used(fit):
    line = next(line for line in str(fit.rules()).splitlines() if line.split()[:1] == ["x"] and " z" in line)
    intercept, sign, slope, _ = line.split()[1:]
    assert float(intercept) + 2 * float(sign + slope) == pytest.approx(
        fit.imputed(NEW, stage=1)["value"].iloc[0], abs=0.01
    )


def test_a_binary_column_with_gaps_is_still_written_as_cases(study):
    data = study(400, 0).assign(lunch=lambda rows: (rows["x"] > 0).astype(float).mask(rows["id"] % 5 == 0))
    assert "lunch is" in tq.qlearn("y ~ a * lunch + z", data, **KEYS).rules().text[1]


@quietly
def test_feasibility_never_rests_on_a_filled_value(study):
    data = study(holes=["x"]).query("a == 0 or age < 70")
    found = tq.qlearn("y ~ a * (x + age)", data, **KEYS, feasible={1: "age < 70"})
    new = pd.DataFrame({"x": [3, 3, 3], "age": [50, 75, np.nan]})
    for policy in (found, found.simplify(1)):
        np.testing.assert_array_equal(policy.recommend(new), [1, 0, np.nan])


def test_a_tree_fills_what_it_asks_from_whatever_else_is_there(fit):
    tree = fit.simplify(depth=1)
    with pytest.warns(tq.TransQWarning, match="imputed: x in 2 rows"):
        assert tree.recommend(NEW, stage=1).tolist() == [1, 0, 1]
        assert tree.recommend(NEW[["x"]], stage=1).notna().all()
    pd.testing.assert_frame_equal(
        tree.imputed(NEW, stage=1), fit.imputed(NEW, stage=1)[:2], check_dtype=False
    )


@quietly
def test_a_saved_fit_and_tree_fill_alike(fit, tmp_path):
    for policy in (fit, fit.simplify()):
        policy.save(tmp_path / "saved.json")
        loaded = tq.load(tmp_path / "saved.json")
        assert loaded.imputed(NEW, stage=2).equals(policy.imputed(NEW, stage=2))
        assert loaded.recommend(NEW, stage=2).equals(policy.recommend(NEW, stage=2))
        assert str(loaded.summary()) == str(policy.summary())


@quietly
def test_held_out_subjects_with_gaps_are_all_evaluated(fit, study):
    new = study(200, 0, stages=2, seed=3, holes=["x", "group"])
    assert "on 200 target subjects" in fit.evaluate(new, propensity=0.5).notes[0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model["correlation"].pop(),
        lambda model: model["correlation"][0].__setitem__(1, 1.5),
        lambda model: model["spread"].__setitem__(0, 0),
        lambda model: model["pairs"][0].__setitem__(0, "nan"),
        lambda model: model["deviations"].pop(),
        lambda model: model["deviations"][0].__setitem__(0, "inf"),
    ],
)
def test_a_damaged_imputation_is_refused(fit, tmp_path, damage):
    fit.save(path := tmp_path / "saved.json")
    saved = json.loads(path.read_text())
    damage(saved["content"]["stages"][0]["imputation"]["models"][0])
    path.write_text(json.dumps(saved | {"sha256": checksum(saved["content"])}))
    with pytest.raises(tq.TransQError, match="imputation"):
        tq.load(path)


@pytest.mark.parametrize("strategy", ["greedy", "thompson"])
def test_an_agent_serves_gaps_keeps_them_and_resumes(study, tmp_path, strategy):
    source = study(0, stages=2).drop(columns="task")
    keys = {"action": "a", "stage": "t", "actions": [0, 1], "horizon": 2, "explore": 0, "refit_every": 10}
    agent = tq.Agent("y ~ a * (x + z) + log(lag(age))", source, **keys, missing="impute", strategy=strategy)
    for episode in range(12):
        for t in (1, 2):
            with pytest.warns(
                tq.TransQWarning, match=rf"Episode {episode}, stage {t}: .* takes x as 1\.\d"
            ) as seen:
                action = agent.act(episode, {"x": None, "z": 2, "age": np.nan if episode % 2 else 60})
            assert ("lag(age)" in str(seen[-1].message)) == (t == 2 and episode % 2 == 1)
            with pytest.warns(tq.TransQWarning) if (episode, t) == (9, 2) else np.errstate():
                agent.observe(episode, 1.6 + 1.8 * action + np.sin(episode + t))
        agent.save(tmp_path / "agent.json")
        agent = tq.load(tmp_path / "agent.json")
    assert agent.history["x"].isna().all() and agent.history["a"].mean() > 0.7


@quietly
@pytest.mark.parametrize("term", ["I(age > 65)", "bs(age, df=4)", "I(age * z)", "cut(age, 3)"])
def test_a_value_that_is_known_for_certain_gives_its_own_term(study, term):
    data = study(300, 0, stages=2)
    found = tq.qlearn(f"y ~ a * {term}", data, **KEYS, method=tq.OLS())
    new = data.query("id < 30 and age != 65")
    blank = new.assign(age=new["age"].where(new["t"] == 1))
    pd.testing.assert_frame_equal(found.predict(blank), found.predict(new), atol=0.01)


@quietly
@pytest.mark.parametrize("term", ["log(w)", "I(w > 2)", "w + I(w ** 0.5)", "I(grade == 3)"])
def test_a_value_that_nothing_predicts_gives_the_mean_of_its_terms(study, term):
    data = study(400, 0).assign(
        w=lambda rows: np.exp(rows["x"]), grade=lambda rows: rows["x"].round().clip(-1, 1) + 2
    )
    found = tq.qlearn(f"y ~ a * ({term})", data, **KEYS, method=tq.OLS())
    blank = found.predict(pd.DataFrame({"w": [np.nan], "grade": [np.nan]}))
    np.testing.assert_allclose(blank.iloc[0], found.predict(data).mean(), atol=0.08)


def test_a_stage_at_which_nothing_is_recorded_is_pointed_out(fit, study):
    new = study(3, 0, stages=2)
    new.loc[4, ["x", "z", "age", "group"]] = np.nan
    with pytest.warns(tq.TransQWarning, match=r"At stage 2 nothing new is recorded for 1 row \(id 1\)"):
        fit.recommend(new)


def test_an_agent_borrows_from_a_source_that_lacks_a_column(study):
    source = study(0).drop(columns="task").assign(group=np.nan)
    keys = {"action": "a", "stage": "t", "actions": [0, 1], "horizon": 1, "explore": 30}
    agent = tq.Agent("y ~ a * (x + group)", source, **keys, missing="impute")
    for row in study(30, 0).to_dict("records"):
        action = agent.act(row["id"], {"x": row["x"], "group": row["group"]})
        agent.observe(row["id"], row["y"] + (action - row["a"]) * (0.2 + row["x"]))
    assert agent.fit.stage_table()["n_source"].item() == 400
    assert [agent.act(x, {"x": x, "group": "a"}) for x in (-2.5, 2.5)] == [0, 1]
