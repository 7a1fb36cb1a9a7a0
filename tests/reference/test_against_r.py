"""Coefficients on the simulated trial, against those that `trial.R` computed (R 4.2, glmnet 4.1-6)."""

import re
from pathlib import Path

import pandas as pd
import pytest

import transq as tq

FORMULAS = ["~ A1 * severity + age", "Y ~ A1 * severity + A2 * (response + A1) + anxiety + age"]
PLAIN = {"standardize": False, "free_action": False, "relax": False}
CALLS = {
    "lm": {"method": tq.OLS()},
    "weighted lm": {"method": tq.OLS(), "weights": "adherence"},
    "glmnet": {"method": tq.Lasso(lambda_target=0.1, **PLAIN)},
    "algorithm 3": {"method": tq.TransLasso.paper(lambda_source=0.01, lambda_target=0.02)},
}


def factors(term):
    """A term's factors in R's spelling, whatever their order."""
    return frozenset(re.sub(r"\[T\.|[]()]", "", term).split(":"))


@pytest.mark.parametrize("case", CALLS)
def test_the_coefficients_are_those_of_r(case):
    rows = pd.read_csv(Path(__file__).with_name("trial.csv")).query("case == @case")
    expected = {(row.stage, factors(row.term)): row.estimate for row in rows.itertuples()}
    keys = {"action": ["A1", "A2"], "task": "site", "target": "rural"}
    params = tq.qlearn(FORMULAS, tq.datasets.load_trial(), **keys, **CALLS[case]).params
    found = {(stage, factors(term)): value for (stage, term), value in params.items()}
    assert found == pytest.approx(expected, abs=1e-7)


HABITS = pd.read_csv(Path(__file__).with_name("habits.csv"), index_col="formula")["values"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", HABITS.index)
def test_rs_spellings_fit_predict_and_save_as_in_r(formula, tmp_path):
    trial = tq.datasets.load_trial()
    tq.qlearn(formula, trial, action="A1", method=tq.OLS()).save(tmp_path / "fit")
    fit, new = tq.load(tmp_path / "fit"), trial.iloc[[0, 199, 699]].assign(age=[5, 44, 99])
    found = [*fit.params, *fit.predict(new)["medication"]]
    expected = list(map(float, HABITS[formula].split()))
    assert found[: max(len(expected), len(fit.params))] == pytest.approx(expected, rel=1e-8, abs=1e-9)
