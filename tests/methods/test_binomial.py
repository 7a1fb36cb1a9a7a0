"""The binomial family, against statsmodels, glmnet and cvxpy's own logistic atom."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import transq as tq
from benchmarks.trials import Trial
from benchmarks.workloads import Wide
from transq.solvers import Design, LogisticProblem, solve_logistic

TRIAL = tq.datasets.load_trial().assign(
    better=lambda d: 1 * (d["Y"] > 10), medication=lambda d: d["A1"] == "medication"
)
TRANSFER, ALONE, PLAIN = (kind(family="binomial") for kind in (tq.TransLasso, tq.Lasso, tq.OLS))
KEYS = {"action": "A", "id": "id", "stage": "stage"}


def cohort(n, seed, sign=1, level=-0.5, p=8):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(A=rng.integers(2, size=n))
    log_odds = level + data["x0"] + sign * data["A"] * (0.3 - 1.2 * data["x1"])
    return data.assign(y=1 * (rng.random(n) < expit(log_odds)))


def both(target, source):
    return pd.concat([target.assign(task="t"), source.assign(task="s")], ignore_index=True)


def regret(fit):
    new = cohort(5000, 99)
    gain = expit(new["x0"] - 0.2 - 1.2 * new["x1"]) - expit(new["x0"] - 0.5)
    return (gain.clip(lower=0) - gain * fit.recommend(new)).mean()


@pytest.mark.parametrize("method", [PLAIN, tq.Lasso(family="binomial", lambda_target=0)])
def test_unpenalised_fits_agree_with_statsmodels_at_both_stages(method):
    formulas = ["~ A1 * severity", "better ~ A1 * severity + A2 * response + age"]
    fit = tq.qlearn(formulas, TRIAL, action=["A1", "A2"], method=method)
    last = sm.Logit.from_formula(formulas[1], TRIAL).fit(disp=0, cov_type="HC0")
    best = np.max([last.predict(TRIAL.assign(A2=a)) for a in TRIAL["A2"].unique()], axis=0)
    first = sm.GLM.from_formula(
        "best ~ A1 * severity", TRIAL.assign(best=best), family=sm.families.Binomial()
    ).fit()
    assert fit.params[2].to_dict() == pytest.approx(last.params.to_dict(), abs=1e-7)
    assert fit.params[1].to_dict() == pytest.approx(first.params.to_dict(), abs=1e-7)
    assert fit.bootstrap(1500).bse[2].to_dict() == pytest.approx(last.bse.to_dict(), rel=0.08)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalty", [0.1, 0.02])
def test_a_given_penalty_agrees_with_glmnet(standardize, penalty):
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / "binomial.csv")
    expected = table[(table["standardize"] == standardize) & np.isclose(table["lambda"], penalty)]["estimate"]
    method = tq.Lasso(
        family="binomial", lambda_target=penalty, relax=False, standardize=standardize, free_action=False
    )
    data = TRIAL.assign(medication=1 * TRIAL["medication"])
    fit = tq.qlearn(
        "better ~ age + severity + anxiety + response + medication", data, action="medication", method=method
    )
    assert fit.params.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    assert fit.stage_table()["violation"].max() < 1e-8


@pytest.mark.parametrize(("n", "p"), [(200, 10), (40, 80)])
def test_the_solver_agrees_with_the_exponential_cone(n, p):
    rng = np.random.default_rng(n)
    x, w, offset = rng.normal(size=(n, p)), rng.uniform(0, 2, n), rng.normal(size=n)
    y, factors = expit(2 * x[:, 0] + rng.normal(size=n)), np.append(0, np.ones(p - 1))
    problem = LogisticProblem(Design.from_dense(x), w, y, offset, factors, np.zeros(p))
    found, b = solve_logistic(problem, 0.02, np.zeros(p)), cp.Variable(p)
    loss = w @ (cp.logistic(offset + x @ b) - cp.multiply(y, offset + x @ b)) / w.sum()
    cp.Problem(cp.Minimize(loss + 0.02 * factors @ cp.abs(b))).solve(cp.CLARABEL)
    assert found.certified
    assert not found.stands_in
    assert found.coef == pytest.approx(b.value, abs=2e-4)


def test_transfer_helps_and_a_reversed_source_does_not_mislead():
    losses = []
    for seed in range(4):
        target = cohort(150, seed)
        fits = [(ALONE, 1), (TRANSFER, 1), (TRANSFER, -1)]
        data = {sign: both(target, cohort(2000, seed + 10, sign)) for sign in (1, -1)}
        losses.append(
            [
                regret(tq.qlearn("y ~ A * .", data[s], action="A", task="task", target="t", method=m))
                for m, s in fits
            ]
        )
    alone, helped, misled = np.mean(losses, axis=0)
    assert helped < 0.3 * alone
    assert misled < 1.5 * alone


def test_units_and_the_events_coding_change_nothing():
    data, keys = (
        both(cohort(100, 0), cohort(500, 1)),
        {"action": "A", "task": "task", "target": "t", "method": TRANSFER},
    )
    other = data.assign(y=1 - data["y"], x0=1000 * data["x0"] + 2020, x1=-data["x1"])
    fit = tq.qlearn("y ~ A * .", data.assign(id=data.index), id="id", **keys)
    again = tq.qlearn("y ~ A * .", other.assign(id=data.index), id="id", **keys, minimize=True)
    assert fit.predict(data).to_numpy() == pytest.approx(1 - again.predict(other).to_numpy(), abs=1e-6)
    assert fit.recommend(data).equals(again.recommend(other))


@pytest.mark.parametrize("method", [ALONE, PLAIN, tq.Lasso(family="binomial", lambda_target=0.01)])
@pytest.mark.parametrize("outcome", ["x0 > 0", "(A == 0) & (x1 > -0.5) & (y == 1)"])
def test_separation_gives_a_finite_fit_and_a_warning(method, outcome):
    data = cohort(120, 0, p=2)
    with pytest.warns(tq.TransQWarning, match="separation"):
        fit = tq.qlearn("y ~ A * .", data.assign(y=1 * data.eval(outcome)), action="A", method=method)
    assert fit.params.abs().max() < 30
    assert fit.predict(data).stack().between(0, 1).all()


@pytest.mark.parametrize("n_events", [0, 2])
@pytest.mark.parametrize("method", [TRANSFER, ALONE])
def test_rare_events_give_a_warning_and_intervals_within_range(method, n_events):
    data = both(cohort(80, 0).assign(y=lambda d: 1 * (d.index < n_events)), cohort(800, 1, level=-3))
    with pytest.warns(tq.TransQWarning) as caught:
        fit = tq.qlearn("y ~ A * (x0 + x1)", data, action="A", task="task", target="t", method=method)
        table = fit.compare(n_repeats=1).table()
    assert any("Events are rare" in str(each.message) for each in caught)
    assert np.isfinite(fit.params).all()
    assert table[["value", "lower", "upper"]].stack().between(0, 1).all()


def test_a_return_outside_the_range_is_refused():
    for left in ("Y", "better - 1", "2 * better"):
        with pytest.raises(tq.TransQError, match="between 0 and 1"):
            tq.qlearn(f"{left} ~ A1", TRIAL, action="A1", method=ALONE)
    twice = ["medication ~ A1", "better ~ A2"]
    with pytest.raises(tq.TransQError, match="can add up to 2"):
        tq.qlearn(["severity > 20 ~ A1", twice[1]], TRIAL, action=["A1", "A2"], method=ALONE)
    with pytest.raises(tq.TransQError, match="every stage or at none"):
        tq.qlearn(["~ A1", twice[1]], TRIAL, action=["A1", "A2"], method=[tq.OLS(), PLAIN])
    with pytest.raises(tq.TransQError, match="family must be"):
        tq.Lasso(family="logit")


def test_given_propensities_are_not_contradicted_by_the_working_weights(recwarn):
    fit = tq.qlearn("y ~ A * .", cohort(20_000, 0, level=-2, p=2), action="A", method=ALONE, propensity=0.5)
    assert not recwarn.list
    assert fit.params[1][["A", "A:x1"]].tolist() == pytest.approx([0.3, -1.2], abs=0.12)


def test_saved_fits_refits_agents_and_streams_keep_the_link(tmp_path):
    trial = Trial("event")
    data = trial.sample(400, 0, loses=False)
    fit = tq.qlearn(trial.formula, data, **KEYS, method=ALONE)
    fit.save(tmp_path / "fit.json")
    assert tq.load(tmp_path / "fit.json").predict(data).equals(fit.predict(data))
    again = tq.qlearn(trial.formula, data, **KEYS, method=fit.tuned_methods)
    assert again.params.to_numpy() == pytest.approx(fit.params.to_numpy(), abs=1e-6)
    stream = tq.Stream(trial.formula, **KEYS, horizon=2, method=ALONE)
    stream.extend(data)
    stream.sweep()
    assert stream.predict(data).to_numpy() == pytest.approx(fit.predict(data).to_numpy(), abs=0.05)
    tq.Agent(trial.formula, data, **KEYS, actions=[0, 1], horizon=2, explore=0, method=TRANSFER).save(
        tmp_path / "a"
    )
    assert tq.load(tmp_path / "a").fit.predict(data).stack().between(0, 1).all()


def test_a_correction_that_was_tuned_to_nothing_stays_empty_on_the_logistic_loss():
    shape, largest = Wide(100, 500, 500, family="binomial"), []
    for seed in range(5):
        fit = tq.qlearn(
            shape.FORMULA, shape.sample(seed), **KEYS, task="task", target="target", method=TRANSFER
        )
        largest.append(
            fit.coef_table()["correction"].abs().iloc[20:502].max()
        )  # covariates without an effect
    assert max(largest) < 0.3


def test_a_stream_that_fits_the_target_alone_ignores_its_sources():
    stream = tq.Stream("y ~ A * (x0 + x1)", action="A", horizon=1, method=ALONE, sweep_every=None)
    stream.extend(cohort(200, 0, sign=-1).assign(id=range(200), stage=1), task="s")
    stream.extend(cohort(80, 1).assign(id=range(80), stage=1))
    stream.sweep()
    alone = tq.qlearn("y ~ A * (x0 + x1)", stream.history, **KEYS, task="task", target="target", method=ALONE)
    np.testing.assert_allclose(stream.params, alone.params, atol=1e-8)
