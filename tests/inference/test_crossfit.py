"""The folds' refits: in parallel, shared between policies, and with shared tuning."""

import threading

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.inference.value import candidates
from transq.simulate import TwoStage

MODEL = TwoStage((0.2,) * 7, n_noise=2)


@pytest.fixture(scope="module")
def fit(simulated):
    return simulated(MODEL, 120, (MODEL, 100))[1]()


def test_the_results_do_not_depend_on_the_workers(fit):
    given = {"a function": lambda rows, stage: np.where(rows.index % 2, 1, -1), "a tree": fit.simplify(1)}
    one, two = (fit.compare(policies=given, n_repeats=2, n_jobs=n).table() for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_policy_need_not_be_sent_to_the_workers(fit):
    lock = threading.Lock()

    def policy(rows, stage):
        with lock:
            return np.ones(len(rows), int)

    assert fit.evaluate(policy=policy, n_jobs=2).value == fit.evaluate(policy=1).value


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_bad_number_of_workers_is_named(fit, n_jobs):
    with pytest.raises(tq.TransQError, match="n_jobs must be"):
        fit.evaluate(n_jobs=n_jobs)


def test_one_bar_counts_all_the_refits(fit, capsys):
    fit.compare(policies=[], n_repeats=2, n_folds=3, progress=True)
    shown = capsys.readouterr().err
    assert "13/13" in shown and shown.count("\n") == 1  # two policies in six folds, and the observed one
    fit.evaluate(n_repeats=1)
    assert not capsys.readouterr().err


def test_policies_that_share_their_q_functions_keep_their_own_values(fit):
    regimes = [[1, 1], [-1, 1], [1, -1]]
    together = fit.compare(policies=dict(enumerate(regimes)), n_repeats=1).table()
    for name, regime in enumerate(regimes):
        alone = fit.evaluate(policy=regime, n_repeats=1)
        assert together.loc[str(name), "value"] == pytest.approx(alone.value, abs=1e-12)


def one_stage(n, p, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(a=rng.integers(2, size=n))
    return data.assign(y=data["x0"] + data["a"] * data["x1"] + rng.normal(size=n))


def test_shared_tuning_hardly_moves_the_value(fit, monkeypatch):
    shared = fit.compare(n_repeats=2).table()
    monkeypatch.setattr(candidates, "ROWS_TO_SHARE_TUNING", np.inf)
    apart = fit.compare(n_repeats=2).table()
    assert not shared.equals(apart)
    assert ((shared["value"] - apart["value"]).abs() < 0.2 * apart["se"]).all()


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
@pytest.mark.parametrize(
    ("formula", "p", "options"),
    [
        ("y ~ a * .", 20, {}),
        ("y ~ a * .", 3, {"method": tq.Lasso(separate_contrasts=False)}),
        ("y ~ 0 + a * .", 3, {}),
        ("y ~ a * .", 3, {"weights": np.where(np.arange(100) < 10, 100.5, 1.0)}),
    ],
    ids=["many columns", "one lasso", "no intercept", "uneven weights"],
)
def test_each_fold_is_tuned_anew_where_sharing_could_leak(formula, p, options, monkeypatch):
    fit = tq.qlearn(formula, one_stage(100, p), action="a", **options)
    default = fit.evaluate(n_repeats=1).value
    monkeypatch.setattr(candidates, "ROWS_TO_SHARE_TUNING", np.inf)
    assert fit.evaluate(n_repeats=1).value == default


def test_shared_tuning_carries_no_held_out_outcome_into_the_contrasts():
    """Inverse weighting uses the advice alone, and with one stage that is the same to the last digit."""
    fit = tq.qlearn("y ~ a * .", one_stage(150, 3), action="a")
    shared = fit.evaluate(estimator="ipw").value
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "ROWS_TO_SHARE_TUNING", np.inf)
        assert fit.evaluate(estimator="ipw").value == shared
