"""Sources that were recorded otherwise than the target are named, and those that merely differ are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import transq as tq
from benchmarks.recording import MISTAKES, clean_study, patients, warnings_of

KEYS = {"action": "a", "task": "site", "target": "T"}
LONG = KEYS | {"id": "id", "stage": "t"}
UNDETECTABLE = ("Weight × 2.2", "CRP × 10 (very skewed)")


def cohorts(n_target=100, n_source=500, **changes):
    """Simulated patients. Each change is made to the source's column of that name."""
    rng = np.random.default_rng(0)
    target, source = patients(n_target, rng), patients(n_source, rng)
    source = source.assign(**{name: change(source[name]) for name, change in changes.items()})
    return pd.concat([target.assign(site="T"), source.assign(site="S")], ignore_index=True)


def long_cohorts(**changes):
    data = cohorts(200, 600, **changes)
    return data.assign(id=data.index // 2, t=data.index % 2 + 1)


def with_labels(name, ours, theirs):
    data = cohorts()
    return data.assign(**{name: [*np.resize(ours, 100).tolist(), *np.resize(theirs, 500).tolist()]})


def caught_by(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    assert all(issubclass(warning.category, tq.TransQWarning) for warning in caught)
    return [str(warning.message) for warning in caught if "Nothing was converted" in str(warning.message)]


@pytest.mark.parametrize("mistake", [name for name in MISTAKES if name not in UNDETECTABLE])
def test_a_mistake_gets_one_warning_that_names_the_column_and_the_source(mistake):
    column, change = MISTAKES[mistake]
    (text,) = warnings_of("y ~ C(a) + .", cohorts(**{column: change}), **KEYS)
    assert repr(column) in text
    assert "in source 'S'" in text


def test_small_penalties_with_a_rare_large_reward_are_not_taken_for_other_units():
    """The last decile is a penalty in the target and a reward in the source."""
    data = cohorts(200, 1000)
    is_rewarded = data.index % np.where(data["site"] == "T", 12, 8) == 0
    data["y"] = np.where(is_rewarded, 100, -np.random.default_rng(0).exponential(size=len(data)))
    assert not warnings_of("y ~ C(a) + .", data, **KEYS)


def test_the_warning_gives_each_tasks_median_and_quartiles_and_the_summary_keeps_it():
    data = cohorts(creatinine=lambda x: 88.4 * x)
    with pytest.warns(tq.TransQWarning, match="'creatinine' may be in other units") as caught:
        fit = tq.qlearn("y ~ a * log(creatinine)", data, **KEYS)
    (text,) = [str(warning.message) for warning in caught]
    lower, median, upper = data.query("site == 'T'")["creatinine"].quantile([0.25, 0.5, 0.75])
    assert f"'T' has median {median:.3g} (quartiles {lower:.3g} to {upper:.3g})" in text
    assert "Nothing was converted" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("method", [tq.OLS(), tq.Lasso()])
def test_a_method_that_uses_the_target_alone_is_silent(method):
    data = cohorts(age=lambda x: 12 * x)
    assert caught_by(lambda: tq.qlearn("y ~ a * age", data, **KEYS, method=method)) == []


def test_only_columns_that_the_formula_takes_as_they_are_count():
    data = cohorts(age=lambda x: 12 * x)
    assert warnings_of("y ~ a * weight", data, **KEYS) == []
    assert warnings_of("y ~ a * ifelse(site == 'S', age / 12, age)", data, **KEYS) == []


def test_a_constant_is_found_among_whole_numbers():
    data = cohorts(1000, 30, age=lambda x: 0 * x + 60).round()
    (text,) = warnings_of("y ~ a * age", data, **KEYS)
    assert "has 60 in all 30 rows" in text


def test_a_lagged_column_is_compared_at_the_stage_that_is_read():
    data = long_cohorts()
    data.loc[(data["site"] == "S") & (data["t"] == 2), "age"] *= 12
    assert warnings_of("y ~ a * lag(age)", data, **LONG) == []
    (text,) = warnings_of("y ~ a * lag(age)", long_cohorts(age=lambda x: 12 * x), **LONG)
    assert "'age'" in text
    assert "At stage 1" in text


def test_a_final_outcome_is_compared_in_the_last_rows():
    data = long_cohorts()
    data.loc[(data["site"] == "S") & (data["t"] == 1), "y"] = 0
    assert warnings_of("final(y) ~ a * age", data, **LONG) == []
    assert len(warnings_of("final(y) ~ a * age", long_cohorts(y=lambda y: 100 * y), **LONG)) == 1


def test_each_stage_of_wide_data_is_checked():
    data = cohorts(weight=lambda x: 1000 * x, male=lambda x: x + 1).rename(columns={"male": "b"})
    found = warnings_of(["~ a * age", "y ~ C(b) * weight"], data, **KEYS | {"action": ["a", "b"]})
    assert [text.split(" may")[0] for text in found] == ["The action 'b'", "Column 'weight'"]


def test_rows_without_weight_and_missing_values_take_no_part():
    data = cohorts(age=lambda x: (12 * x).where(x.index % 3 > 0), y=lambda y: y.where(y.index > 0, 1e7))
    data["w"] = (data["y"] < 1e7).astype(float)
    (text,) = warnings_of("y ~ a * age", data, **KEYS, weights="w")
    assert "'age'" in text
    assert warnings_of("y ~ a * age", data, **KEYS, weights=1.0 * (data["site"] == "T")) == []


def test_many_columns_and_sources_make_few_short_warnings():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(21), 40)
    data = pd.DataFrame(rng.normal(5, 1, (840, 50)) * np.where(site > 10, 100, 1)[:, None]).add_prefix("x")
    data = data.assign(site=site, a=rng.integers(2, size=840), y=rng.normal(size=840))
    found = warnings_of("y ~ a + .", data, **KEYS | {"target": 0})
    assert len(found) == 4
    assert "sources 11, 12, 13, 14, 15 and 5 more" in found[0]
    assert "and 42 more may also" in found[-1]
    assert max(map(len, found)) < 450


def test_a_missing_value_code_is_left_to_its_own_warning():
    assert warnings_of("y ~ a", cohorts(y=lambda y: y.where(y.index > 2, 99999)), **KEYS) == []


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("a", [0, 1], [1, 2]),
        ("a", [-1, 1], [0, 1]),
        ("a", [0, 1, 2], [1, 2, 3]),
        ("a", ["control", "drug"], ["control", "active"]),
        ("a", [0, 1], ["no", "yes"]),
        ("meno", ["Post", "Pre"], ["postmeno", "premeno"]),
        ("meno", ["Post", "Pre"], ["postmeno"]),
        ("meno", ["F", "M", "other"], ["female", "male", "other"]),
    ],
)
def test_labels_coded_by_cohort_are_shown(name, ours, theirs):
    (text,) = warnings_of("y ~ C(a) + meno", with_labels(name, ours, theirs), **KEYS)
    assert f"{name!r} may be coded differently" in text
    assert all(str(label) in text for label in [*ours, *theirs])


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("a", [0, 1], [0]),
        ("a", [0, 1], [2]),
        ("a", [0, 1], [0, 1, 2]),
        ("a", [0, 1, 2], [0, 1]),
        ("a", [0, 10], [0, 20]),
        ("meno", ["Post", "Pre"], ["Post", "Pre", "Peri"]),
        ("meno", ["stage I", "stage II"], ["stage II", "stage III"]),
        ("meno", ["north"], ["south"]),
        ("male", [0, 1], [1]),
    ],
)
def test_other_arms_or_levels_are_no_mistake(name, ours, theirs):
    assert warnings_of("y ~ C(a) + meno + male", with_labels(name, ours, theirs), **KEYS) == []


@pytest.mark.parametrize("target", ["T", "S"])
@pytest.mark.parametrize("ages", [(2, 17), (5, 12), (12, 18)])
def test_children_and_adults_merely_differ(ages, target):
    age = np.random.default_rng(1).uniform(*ages, 500)
    data = cohorts(
        age=lambda x: age,
        weight=lambda x: x / 75 * (8 + 3 * age),
        height=lambda x: x / 170 * (80 + 5.5 * age),
        creatinine=lambda x: x / 2,
    )
    assert warnings_of("y ~ a + .", data, **KEYS | {"target": target}) == []


def test_clean_studies_of_varied_designs_are_silent():
    assert not any(clean_study(seed)["warned"] for seed in range(12))


def test_an_agent_warns_once():
    rng = np.random.default_rng(0)
    source = (
        patients(200, rng).assign(id=range(200), t=1)[["id", "t", "age", "a", "y"]].eval("age = 12 * age")
    )

    def run():
        keys = {"action": "a", "id": "id", "stage": "t", "actions": [0, 1], "horizon": 1}
        agent = tq.Agent("y ~ a * age", source, **keys, explore=15, refit_every=10)
        for episode in range(50):
            agent.act(episode, {"age": rng.normal(60, 12)})
            agent.observe(episode, rng.normal(20, 5))

    assert len(caught_by(run)) == 1


def test_a_stream_warns_once():
    steps = cohorts(age=lambda x: 12 * x).reset_index(names="id").assign(stage=1)
    steps = steps[["id", "stage", "age", "a", "y"]]

    def run():
        stream = tq.Stream("y ~ a * age", action="a", horizon=1, sweep_every=20)
        stream.extend(steps[100:], task="S")
        for step in steps[:100].to_dict("records"):
            stream.add(step["id"], step)

    assert len(caught_by(run)) == 1


def test_a_survival_time_is_judged_before_it_is_cut(shared_data):
    women = shared_data("gbsg_rotterdam")
    formula = "Surv(months, event, tau=60) ~ hormon * (age + log(nodes) + log1p(pgr)) + size"
    keys = {"action": "hormon", "task": "study", "target": "gbsg"}
    assert caught_by(lambda: tq.qlearn(formula, women, **keys)) == []
    women["months"] *= np.where(women["study"] == "gbsg", 1, 30.44)
    (text,) = caught_by(lambda: tq.qlearn(formula, women, **keys))
    assert "The outcome 'months' may be in other units or on another scale in source 'rotterdam'" in text


def test_real_cohorts_that_merely_differ_are_silent(shared_data):
    earnings = shared_data("nsw_cps_psid")
    assert warnings_of("re78 ~ treat + .", earnings, action="treat", task="study", target="nsw") == []
    actg = shared_data("actg175")
    formula = "Surv(days, cens, tau=365) ~ C(arms) + age + cd40 + preanti"
    assert warnings_of(formula, actg, action="arms", task="strat", target=1) == []
    extremes = actg.query("cd40 < 250 or cd40 > 400").eval("ill = cd40 < 250")
    assert warnings_of(formula, extremes, action="arms", task="ill", target=True) == []
