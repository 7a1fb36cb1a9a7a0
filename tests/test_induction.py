import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.simulate import Chain, TwoStage

STAR = {"action": "action", "id": "id", "stage": "stage", "gamma": 0.9}
CASES = {
    "ctn30_wide": (
        "ctn30_wide",
        ["~ A1*(age + cocaine1)", "Y ~ age + days + cocaine2 + A2*(R1 + A1)"],
        {"action": ["A1", "A2"], "method": tq.OLS()},
    ),
    "star_long": (
        "star_long",
        "reward ~ prev_math + female + action*(prev_read + black)",
        {**STAR, "method": tq.OLS()},
    ),
    "star_paper": (
        "star_long",
        "reward ~ action*(prev_read + prev_math + prev_action + k_aide + female)",
        {
            **STAR,
            "task": "task",
            "target": 201449,
            "method": tq.TransLasso.paper(lambda_source=0.01, lambda_target=0.05),
        },
    ),
}


@pytest.mark.parametrize(
    ("case", "value"), [("ctn30_wide", 0.9423705), ("star_long", 0.1743641), ("star_paper", None)]
)
def test_agrees_with_r(shared_data, case, value):
    name, formula, arguments = CASES[case]
    fit = tq.qlearn(formula, shared_data(name), **arguments)
    ours = {(stage, frozenset(term.split(":"))): b for (stage, term), b in fit.params.items()}
    reference = shared_data("reference").query("case == @case")
    assert ours == pytest.approx(
        {(r.stage, frozenset(r.term.split(":"))): r.value for r in reference.itertuples()}, abs=1e-6
    )
    assert value is None or fit.value == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("model", [TwoStage(n_noise=0), Chain(4, 3, n_noise=0, gamma=0.9)])
def test_least_squares_recovers_the_closed_form(simulated, model):
    params = simulated(model, 60_000)[1](tq.OLS()).params
    np.testing.assert_allclose(
        params, model.params.reindex(params.index, fill_value=0), atol=0.09
    )  # four standard errors


@pytest.mark.parametrize("method", [None, tq.TransLasso.paper(0.1)])
def test_source_rows_take_the_targets_future_value_and_their_own_reward(simulated, method):
    model = Chain(3, 2, n_noise=1, gamma=0.8)
    data, fit = simulated(model, 300, (Chain(3, 2, reward_shift=2.0, n_noise=1), 300))
    fit = fit(method)
    following = fit.predict(data).max(axis=1).groupby([data["task"], data["id"]]).shift(-1).fillna(0)
    np.testing.assert_allclose(fit.pseudo_responses, data["R"] + 0.8 * following, atol=1e-10)
    # The source's own last-stage slope is 3; the value handed back must have the target's, 1.
    assert fit.params[3, "health"] == pytest.approx(1, abs=0.25)


def test_the_naive_variant_gives_sources_their_own_future_value(simulated):
    data, fit = simulated(Chain(2, 2, n_noise=1), 200, (Chain(2, 2, reward_shift=2.0, n_noise=1), 300))
    naive, source = fit(tq.TransLasso(retarget=False)), data[data["task"] != "target"]
    own = fit(data=source.assign(task="target"))
    pd.testing.assert_series_equal(naive.pseudo_responses[source.index], own.pseudo_responses)
    assert "no re-targeting" in str(naive.summary())


@pytest.mark.filterwarnings("ignore:The target has only")
def test_a_stage_does_not_take_the_next_stages_reward():
    first = pd.DataFrame({"id": range(4), "t": 1, "a": [0, 0, 1, 1], "r": [1.0, 1, 3, 3]})
    second = first.assign(t=2, a=[0, 1, 0, 1], r=[10.0, 40, 10, 40])
    fit = tq.qlearn(
        "r ~ a", pd.concat([first, second]), action="a", id="id", stage="t", gamma=0.5, method=tq.OLS()
    )
    assert fit.params.tolist() == pytest.approx([1 + 20, 2, 10, 30])
