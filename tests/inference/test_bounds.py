"""A value that the rewards rule out is withheld, and an honest one is not."""

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.simulate import Chain

KEYS = {"action": "A", "id": "id", "stage": "stage", "method": tq.OLS()}


def one_stage(chance):
    """Everyone treated earns 1, so inverse weighting gives `0.5 / chance`."""
    data = pd.DataFrame({"A": [0, 1] * 40, "R": [0, 1, 1, 1] * 20, "id": range(80), "stage": 1})
    data = data.assign(p=np.where(data["A"] == 1, chance, 0.5))
    return tq.qlearn("R ~ A", data, **KEYS)


@pytest.mark.filterwarnings("ignore:All who followed")
def test_a_small_overshoot_is_shown_and_a_large_one_is_not():
    assert one_stage(0.45).evaluate(policy=1, propensity="p", estimator="ipw").value == pytest.approx(1 / 0.9)
    with pytest.warns(tq.TransQWarning, match=r"No value is given for .*'always 1'.*\(0 to 1.000\).*\"fqe\""):
        result = one_stage(0.0625).compare(propensity="p", estimator="ipw")
    table = result.table()
    assert table.loc["always 1"].drop("ess").isna().all()
    assert table.loc["always 0", "value"] == pytest.approx(0.5)
    assert np.isnan([result.value, result.se, *table["difference"]]).all()
    assert "8.0" not in str(result) + result.summary().as_html()


def test_a_policy_better_than_every_subject_is_shown():
    data = Chain(12, 2, n_noise=0).sample(60, 0)
    data["R"] = data["A"] + 0.01 * data["health"]
    assert data.groupby("id")["R"].sum().max() < 11
    value = tq.qlearn("R ~ A + health", data, **KEYS).evaluate(policy=1, estimator="fqe").value
    assert value == pytest.approx(12, abs=0.2)


@pytest.mark.filterwarnings("ignore:Poor overlap", "ignore:All who followed")
def test_a_final_reward_counts_once():
    data = Chain(6, 2, n_noise=0).sample(600, 0)
    length = 1 + data["id"] % 6
    data = data.assign(R=1.0 * ((data["stage"] == length) & (data["id"] % 7 > 0)), p=0.4)[
        data["stage"] <= length
    ]
    with pytest.warns(tq.TransQWarning, match=r"No value.*\(0 to 1.000\)"):  # it would be about 2
        assert np.isnan(
            tq.qlearn("R ~ A", data, **KEYS).evaluate(policy=1, propensity="p", estimator="ipw").value
        )


def test_the_default_estimator_advises_fqe_when_the_horizon_is_the_cause():
    model, rng = Chain(8, 2, n_noise=0), np.random.default_rng(0)
    fit = tq.qlearn(model.formulas, model.sample(300, 0), **KEYS)
    with pytest.warns(tq.TransQWarning, match='Poor overlap.*over 8 stages.*estimator="fqe"'):
        fit.evaluate(model.sample(600, 1), 1, propensity=0.5)

    def seldom_at_first(rows, stage):
        return 1 * (rng.random(len(rows)) < (0.015 if stage == 1 else 1))

    with pytest.warns(tq.TransQWarning, match="Poor overlap") as caught:
        fit.evaluate(model.sample(600, 1, seldom_at_first), 1)
    assert "fqe" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_the_default_estimator_is_withheld_too():
    model = Chain(3, 2, n_noise=0)
    fit, new = tq.qlearn(model.formulas, model.sample(300, 0), **KEYS), model.sample(200, 1)
    with pytest.warns(tq.TransQWarning, match='No value is given.*estimator="fqe"'):
        assert np.isnan(fit.evaluate(new.assign(p=0.01), 1, propensity="p").value)
