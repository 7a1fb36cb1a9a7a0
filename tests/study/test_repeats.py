"""Rewards that count twice, weights that are counts, stray spellings, and values by row that must stay private."""

import numpy as np
import pandas as pd
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")
LONG = {"action": "a", "id": "id", "stage": "t"}


@pytest.fixture
def visits():
    rng, n = np.random.default_rng(0), 200
    data = pd.DataFrame(
        {"id": np.repeat(range(n), 3), "t": np.tile([1, 2, 3], n), "a": rng.integers(2, size=3 * n)}
    )
    return data.assign(
        x=rng.normal(size=3 * n), y=rng.normal(size=3 * n), event=1 * (rng.random(3 * n) < 0.15)
    )


def as_wide(data, name):
    wide = data.pivot(index="id", columns="t", values=["a", name])
    wide.columns = [f"{column}{t}" for column, t in wide.columns]
    formulas = [f"{name}{t} ~ {' + '.join(f'a{u}' for u in range(1, t + 1))}" for t in (1, 2, 3)]
    return {"formula": formulas, "data": wide, "action": ["a1", "a2", "a3"]}


@pytest.mark.parametrize("name", ["y", "event"])
def test_a_final_outcome_that_is_repeated_for_nearly_everyone_is_warned_of(visits, name):
    visits[name] = visits.groupby("id")[name].transform("last").where(visits["id"] > 1, visits["t"] % 2)
    with pytest.warns(tq.TransQWarning, match=r"same reward.*final\(y\)"):
        tq.qlearn(f"{name} ~ a", visits, **LONG)
    with pytest.warns(tq.TransQWarning, match="same reward.*earlier left sides empty"):
        tq.qlearn(**as_wide(visits, name))


@pytest.mark.parametrize("method", [None, tq.OLS()])
def test_an_event_that_is_carried_forward_is_warned_of(visits, method):
    tq.qlearn("event ~ a", visits, **LONG, method=method)  # one that recurs is not
    visits["event"] = visits.groupby("id")["event"].cummax()
    tq.qlearn("final(event) ~ a", visits, **LONG, method=method)
    tq.qlearn("1 - event ~ a", visits, **LONG, method=method)  # the visits alive do add up
    for call in ({"formula": "event ~ a", "data": visits, **LONG}, as_wide(visits, "event")):
        with pytest.warns(tq.TransQWarning, match="carried forward"):
            tq.qlearn(**call, method=method)


@pytest.mark.parametrize("outcome", ["event", "share"])
@pytest.mark.parametrize("as_array", [False, True])
def test_weights_that_count_subjects_are_warned_of(visits, outcome, as_array):
    visits["x"] = visits["x"].round().clip(-1, 1)
    cells = visits.groupby(["a", "x"] + ["event"] * (outcome == "event"))["event"]
    table = cells.agg(w="size", share="mean").reset_index()
    with pytest.warns(tq.TransQWarning, match="600 in .* taken as one subject.*index.repeat"):
        weights = table["w"].tolist() if as_array else "w"
        tq.qlearn(f"{outcome} ~ a * x", table, action="a", weights=weights, method=tq.OLS())


def test_whole_sampling_weights_are_not_taken_for_counts(visits):
    visits["w"] = np.random.default_rng(1).integers(1, 400, len(visits))
    for formula in ("y ~ a * x", "event ~ a", "y ~ a"):
        tq.qlearn(formula, visits, action="a", weights="w")
    with pytest.warns(tq.TransQWarning, match="counts of subjects"):
        tq.qlearn("y ~ a * x", visits.rename(columns={"w": "freq"}), action="a", weights="freq")


@pytest.mark.parametrize(
    ("column", "label", "slip"),
    [
        ("A2", "switch", "switch."),
        ("A2", "switch", "swtich"),
        ("site", "rural", "**rural**"),
        ("site", "city", "citty"),
    ],
)
def test_a_stray_spelling_is_shown_beside_the_nearest_label(column, label, slip):
    trial = tq.datasets.load_trial().astype({column: str})
    trial.loc[trial.index[trial[column] == label][0], column] = slip
    with pytest.warns(tq.TransQWarning) as caught:
        tq.qlearn(["~ A1", "Y ~ A1 + A2 * response"], trial, action=["A1", "A2"], task="site", target="rural")
    assert f"{slip!r} (1 time), near {label!r}" in str(caught[0].message)


@pytest.mark.parametrize(
    "labels",
    [("drug A", "drug B"), ("ER+", "ER-"), ("1.5 mg", "15 mg"), ("site 1", "site 2"), ("armA", "armB")],
)
def test_a_rare_label_that_only_resembles_another_is_left_alone(visits, labels):
    tq.qlearn("y ~ a + C(g)", visits.assign(g=np.where(visits.index < 3, *labels)), action="a")


def test_a_task_that_never_recorded_a_column_is_named(visits):
    data = visits.assign(site=np.where(visits.index < 200, "here", "there"))
    data.loc[200:, "x"] = np.nan
    with pytest.warns(tq.TransQWarning) as caught:
        tq.qlearn("y ~ a * x", data, action="a", task="site", target="here")
    assert "Task 'there' never recorded x." in str(caught[0].message)


@pytest.mark.parametrize("wrap", [list, tuple, lambda p: [list(p)], lambda p: [tuple(p)], lambda p: [p]])
def test_values_by_row_are_in_no_summary_and_no_file(visits, wrap, tmp_path):
    data, p = visits.head(18), np.linspace(0.451234, 0.551234, 18)
    fit = tq.qlearn("y ~ a", data, action="a", propensity=wrap(p), weights=list(p), method=tq.DWOLS())
    fit.save(tmp_path / "fit")
    assert "451234" not in (tmp_path / "fit").read_text() + str(fit.summary())
    expected = tq.qlearn(
        "y ~ a", data.assign(p=p), action="a", propensity="p", weights="p", method=tq.DWOLS()
    )
    with pytest.warns(tq.TransQWarning, match="Poor overlap"):
        assert fit.evaluate(policy=1, propensity=wrap(p)).value == expected.evaluate(policy=1).value


def test_a_saved_tree_lists_no_label_that_it_does_not_use(visits, tmp_path):
    visits["clinic"] = np.resize(["Ashford", "Bexley", "Croydon"], len(visits))
    visits["y"] += 3 * visits["a"] * np.sign(visits["x"])
    tq.qlearn("y ~ a * x + I(clinic == 'Ashford')", visits, action="a").simplify(depth=1).save(
        tmp_path / "tree"
    )
    assert "Bexley" not in (tmp_path / "tree").read_text()
