import math

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.sepsis import Reward, prepare
from transq.sepsis.recipe import COVARIATES

TWO_RANGES = Reward(ranges={"HR": (60, 100), "RR": (12, 20)})
SMALL = {"doses": "levels", "covariates": ["HR"], "reward": TWO_RANGES}
SAME_ROW = SMALL | {"pairing": "same"}
pytestmark = pytest.mark.filterwarnings("ignore:With pairing=", "ignore:Left out, since no dose")


@pytest.fixture
def stays():
    return pd.DataFrame(
        {
            "icustayid": [1, 1, 1, 2, 2, 3],
            "bloc": [4, 5, 6, 1, 2, 1],
            "gender": [1, 1, 1, 0, 0, 0],
            "HR": [80, 120, 110, 70, 75, 200],
            "RR": [16, 16, 8, 14, 15, 40],
            "input_4hourly": [1, 2, 3, 4, 5, 3],
            "max_dose_vaso": [5, 4, 3, 2, 1, 1],
            "died_in_hosp": [0, 0, 0, 0, 0, 1],
            "mortality_90d": [0, 0, 0, 0, 1, 0],
        }
    )


def made_up_extract(n=400, seed=0):
    """Every default column. Gender 1 survives if its last fluid dose is high, and gender 0 if it is not."""
    rng = np.random.default_rng(seed)
    stay = np.repeat(np.arange(n), rng.integers(2, 5, n))
    frame = pd.DataFrame(rng.normal(10, 1, (len(stay), len(COVARIATES))), columns=COVARIATES)
    for name, (low, high) in Reward().ranges.items():
        frame[name] = rng.uniform(0.9 * low, 1.1 * high, len(stay))
    frame = frame.assign(icustayid=stay, gender=stay % 2, died_in_hosp=0)
    frame["bloc"] = frame.groupby("icustayid").cumcount() + 1
    for name in ("input_4hourly", "max_dose_vaso"):
        frame[name] = rng.uniform(0, 100, len(stay))
    high = frame.groupby("icustayid")["input_4hourly"].transform("last") > frame["input_4hourly"].median()
    return frame.assign(mortality_90d=high != frame["gender"])


def test_rewards_match_a_calculation_by_hand(stays):
    first = -4 * (math.tanh(20 / 40) + 0) / 2 - (0.5 + 0) / 2
    second = -4 * (math.tanh(10 / 40) + math.tanh(4 / 8)) / 2 - (0 + 0.5) / 2
    rewards = prepare(stays, **SAME_ROW).data["reward"]
    assert rewards.tolist() == pytest.approx([first, second, 100, 0, -100, -100])
    assert prepare(stays, **SMALL).data["reward"].tolist() == pytest.approx([first, 100, -100])


def test_a_state_is_paired_with_the_next_rows_dose(stays):
    with pytest.warns(tq.TransQWarning, match=r"single row: 1 stay \(icustayid 3\)"):
        study = prepare(stays, **SMALL | {"covariates": ["HR", "max_dose_vaso"]})
    assert study.data[["HR", "action"]].to_numpy().tolist() == [
        [80, "low/high"],
        [120, "medium/medium"],
        [70, "high/low"],
    ]
    with pytest.warns(tq.TransQWarning, match="may already reflect its action"):
        prepare(stays, **SAME_ROW)


def test_a_useless_drug_that_counts_in_its_own_rows_sofa_shows_no_gain():
    rng = np.random.default_rng(0)
    n, severity = 4000, np.repeat(rng.normal(6, 2, 2000), 2)
    vasopressor = rng.choice([1, 5], n)
    frame = pd.DataFrame(
        {"icustayid": np.arange(n) // 2, "bloc": np.arange(n) % 2, "gender": 1, "input_4hourly": 1}
    )
    died = np.repeat(rng.random(2000), 2) < 1 / (1 + np.exp(3 - 0.4 * severity))
    frame = frame.assign(max_dose_vaso=vasopressor, SOFA=severity + 4 * (vasopressor == 5), dead=died)
    gains = {}
    for pairing in ("next", "same"):
        study = prepare(
            frame, doses="levels", died="dead", covariates=["SOFA"], reward=Reward(ranges={}), pairing=pairing
        )
        q = study.fit(method=tq.OLS()).predict(
            study.data.groupby("icustayid").tail(1), stage=study.data["stage"].max()
        )
        gains[pairing] = (q["low/high"] - q["low/low"]).mean()
    assert abs(gains["next"]) < 10 < 40 < gains["same"]


def test_tied_doses_take_their_mid_rank():
    raw = made_up_extract(200)
    raw["input_4hourly"] = np.random.default_rng(0).choice(
        [0, 20, 40, 50, 80, 500], len(raw), p=[0.2, 0.15, 0.2, 0.25, 0.1, 0.1]
    )
    given = raw["input_4hourly"].where(raw["input_4hourly"] > 0)
    levels = (np.ceil(4 * given.rank(method="average") / given.count()) + 1).fillna(1)
    expected = levels.map({1: "low", 2: "low", 3: "medium", 4: "high", 5: "high"})
    assert prepare(raw, pairing="same").data["action"].str.split("/").str[0].tolist() == expected.tolist()


def test_a_simulated_table_keeps_each_dose_with_the_state_that_it_was_chosen_in(recwarn):
    table = tq.sepsis.Cohort(horizon=3).sample(50).assign(task="t")
    names = {name: name for name in ("id", "stage", "task", "fluid", "vasopressor", "died")}
    study = prepare(table, **names, target="t", doses="levels", covariates=["x5"], reward=Reward(ranges={}))
    assert len(study.data) == len(table)
    assert not recwarn.list


def test_penalties_are_bounded(stays):
    stays.loc[4, ["HR", "RR"]] = 1e9
    assert prepare(stays, **SAME_ROW).data["reward"][3] == pytest.approx(-5)


def test_each_task_can_have_its_own_reward(stays):
    reward = {1: Reward(survived=1, ranges={}), 0: Reward(died=-7, ranges={"HR": (60, 70)}, out_of_range=1)}
    rewards = prepare(stays, **SAME_ROW | {"reward": reward}).data["reward"]
    assert rewards.tolist() == pytest.approx([0, 0, 1, -math.tanh(0.5), -7, -7])


def test_levels_become_three_grades(stays):
    actions = ["low/high", "low/high", "medium/medium", "high/low", "high/low", "medium/low"]
    assert prepare(stays, **SAME_ROW).data["action"].tolist() == actions


def test_raw_doses_agree_with_levels_ranked_by_pandas():
    raw = made_up_extract(100)
    raw.loc[::3, "max_dose_vaso"] = 0
    levels = raw.copy()
    for name in ("input_4hourly", "max_dose_vaso"):
        quarter = np.ceil(4 * raw[name].where(raw[name] > 0).rank(pct=True)) - 1
        levels[name] = (quarter + 2).fillna(1)
    study = prepare(raw)
    assert study.data["action"].equals(prepare(levels, doses="levels").data["action"])
    first = prepare(raw.query("icustayid < 8"), doses=study.cuts).data["action"]
    assert first.tolist() == study.data["action"][: len(first)].tolist()


def test_row_order_and_dtypes_do_not_matter_and_the_frame_is_untouched(stays):
    other = stays.convert_dtypes().sample(frac=1, random_state=1)
    other["bloc"] = pd.Timestamp("2150-01-01") + pd.to_timedelta(4 * other["bloc"], unit="h")
    before, added = other.copy(), ["stage", "action", "reward"]
    pd.testing.assert_frame_equal(prepare(other, **SMALL).data[added], prepare(stays, **SMALL).data[added])
    pd.testing.assert_frame_equal(other, before)


def test_the_default_study_aligns_at_the_end_and_says_whom_it_learns_for():
    study = prepare(made_up_extract())
    assert "target 1 (women" in repr(study)
    assert (study.arguments["gamma"], study.formula.count("+")) == (0.98, 42)
    fit = study.fit()
    assert (fit.recommend(study.data, stage=3).str.startswith("high/")).mean() > 0.95
    last = study.data.groupby("icustayid").tail(1)
    assert fit.pseudo_responses[last.index].tolist() == pytest.approx(last["reward"].tolist())
    assert fit.record.stages[-1].present == [200, 200]
    assert fit.params.equals(tq.qlearn(study.formula, study.data, **study.arguments).params)


def test_awkward_covariate_names_are_quoted(stays):
    study = prepare(stays.assign(**{"body weight": 70}), **SMALL | {"covariates": ["HR", "body weight"]})
    assert study.formula == "reward ~ action * (HR + Q('body weight'))"


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({}, {"covariates": None}, "no column 'age'.*Also absent"),
        ({}, {"covariates": []}, "one column or more"),
        ({}, {"covariates": ["mortality_90d"]}, "known before"),
        ({"reward": 1}, {"covariates": ["reward"]}, "its own column 'reward'"),
        ({}, {"id": 3}, "name of a column"),
        ({}, {"fluid": "max_dose_vaso"}, "different columns"),
        ({}, {"target": "male"}, "no target 'male'"),
        ({}, {"pairing": "previous"}, "pairing must be"),
        ({}, {"doses": "level"}, "doses must be"),
        ({}, {"doses": {"input_4hourly": (1, 2)}}, "no cuts for 'max_dose_vaso'"),
        ({}, {"doses": {"input_4hourly": (2, 1)}}, "smaller first"),
        ({}, {"reward": "survival"}, "reward must be"),
        ({}, {"reward": {1: TWO_RANGES}}, "no entry for the task 0"),
        ({"HR": [80, None, 80, 80, 80, 80]}, {}, "'HR' is missing in 1 row"),
        ({"RR": [9, 9, 9, np.inf, 9, 9]}, {}, r"infinite in 1 stay \(icustayid 2\)"),
        ({"RR": "fast"}, {}, "must hold numbers"),
        ({"bloc": [1, 1, 2, 1, 2, 1]}, {}, "repeats within 1 stay"),
        ({"gender": [1, 0, 1, 0, 0, 0]}, {}, "changes within 1 stay"),
        ({"mortality_90d": 2}, {}, "1 for death"),
        ({"input_4hourly": [0, 1, 2, 3, 4, 0]}, {}, "Add 1"),
        ({"input_4hourly": 250}, {}, "doses='raw'"),
        ({"input_4hourly": -1}, {}, "negative"),
        ({"input_4hourly": 0}, {"doses": "raw"}, "too few distinct"),
    ],
)
def test_bad_input_is_explained(stays, columns, arguments, message):
    with pytest.raises(tq.TransQError, match=message):
        prepare(stays.assign(**columns), **SMALL | arguments)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"HR": 0.1}, {}, "'HR' lie far outside"),
        ({"bloc": [1, 2, 5, 1, 2, 1]}, {}, "skips a step in 1 stay"),
        ({}, {"doses": "raw"}, "doses='levels'"),
    ],
)
def test_doubtful_input_warns(stays, columns, arguments, message):
    with pytest.warns(tq.TransQWarning, match=message):
        prepare(stays.assign(**columns), **SMALL | arguments)


def test_other_mistakes_are_explained(stays):
    for mistake in (
        lambda: prepare("stays.csv"),
        lambda: prepare(stays[:0]),
        lambda: prepare(stays, **SMALL).fit(metod=tq.OLS()),
        lambda: Reward(ranges=["HR"]),
        lambda: Reward(ranges={"HR": (100, 60)}),
        lambda: Reward(died=math.nan),
        lambda: Reward(sharp_change=-1),
    ):
        with pytest.raises(tq.TransQError):
            mistake()
