import warnings

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.simulate import Chain, TwoStage

MODELS = {
    "two stages": TwoStage(n_noise=2),
    "two stages, discounted": TwoStage(
        (0, 0.3, -0.2, 1, 0.25, 0.5, -0.5), (0.5, -1), n_noise=2, effects=(0.5,), gamma=0.8
    ),
    "chain": Chain(3, 3, n_noise=2),
    "chain, shifted": Chain(
        4, 4, (0, 0.5, 0, -1), 2.0, n_noise=2, effects=(0.3, -1), correlation=0.5, gamma=0.9
    ),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def returns(model, frame):
    discounted = frame["R"] * model.gamma ** (frame["stage"] - 1)
    return discounted.groupby(frame["id"]).sum()


@each_model
def test_true_q_is_the_mean_return_of_an_action_followed_by_the_optimal_policy(model):
    rng, n = np.random.default_rng(0), 20_000
    state = model.start(1, rng)
    for first in range(model.horizon):
        for a, expected in enumerate(model.true_q(first, state)[0]):
            states, total = np.repeat(state, n, axis=0), np.zeros(n)
            for t in range(first, model.horizon):
                action = np.full(n, a) if t == first else model.true_q(t, states).argmax(axis=1)
                reward, states = model.step(t, states, action, rng)
                total += model.gamma ** (t - first) * reward
            assert total.mean() == pytest.approx(expected, abs=4 * total.std() / np.sqrt(n))
        state = model.step(first, state, np.array([1]), rng)[1]


@each_model
def test_regret_is_the_gap_in_value(model):
    n = 20_000
    gap = returns(model, model.sample(n, 1, model)) - returns(model, model.sample(n, 2))
    assert model.regret(None, n, 2) == pytest.approx(gap.mean(), abs=4 * gap.sem())
    assert model.regret(model, 500) == 0


@each_model
def test_least_squares_recovers_the_stated_coefficients(model):
    keys = {"action": "A", "id": "id", "stage": "stage", "gamma": model.gamma}
    params = tq.qlearn(model.formulas, model.sample(30_000), **keys, method=tq.OLS()).params
    assert set(model.params.index) <= set(params.index)
    np.testing.assert_allclose(params, model.params.reindex(params.index, fill_value=0), atol=0.12)


def test_the_two_stage_model_has_the_papers_values():
    assert TwoStage().params[1].round(2).tolist() == [2.69, 1.19, 1.69, 1.19]
    assert TwoStage((1, 1.2, 1, 1, 1, 1, 1)).params[1].round(2).tolist() == [2.69, 1.39, 1.69, 1.19]


def test_noise_covariates_have_the_stated_correlation():
    z = Chain(1, n_noise=3, correlation=0.6).sample(20_000)[["z1", "z2", "z3"]]
    np.testing.assert_allclose(z.cov().iloc[0], [1, 0.6, 0.36], atol=0.04)


def test_cohorts_repeat_with_the_seed_and_differ_between_tasks():
    tasks = {"a": (MODELS["chain"], 5), "b": (MODELS["chain"], 5)}
    frame = tq.simulate.cohorts(tasks, 3)
    pd.testing.assert_frame_equal(frame, tq.simulate.cohorts(tasks, 3))
    assert frame["R"].is_unique


@each_model
def test_environments_pass_gymnasiums_checker(model):
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    env = model.env()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(env, skip_render_check=True)
    observation, info = env.reset(seed=1)
    for t in range(model.horizon):
        row = pd.DataFrame([observation], columns=env.columns)
        assert row["stage"].item() == t + 1
        np.testing.assert_array_equal(info["true_q"], model.predict(row, t + 1).iloc[0])
        observation, _, terminated, truncated, info = env.step(0)
        assert (terminated, truncated) == (t + 1 == model.horizon, False)
    with pytest.raises(tq.TransQError, match="reset"):
        env.step(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TwoStage((1, 2)), "seven"),
        (lambda: Chain(3, reward_shift=(1, 2)), "each of the 3 stages"),
        (lambda: Chain(n_noise=1, effects=(1, 2)), "effects"),
        (
            lambda: Chain(2, n_noise=0).sample(3, policy=lambda rows, stage: 7),
            "chooses 7, which is not an action",
        ),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(tq.TransQError, match=message):
        make()


@pytest.mark.parametrize(
    "policy",
    [2, lambda rows, t: np.where(t > 0, 2, 0), lambda rows, t: [2], lambda rows, t: (2,) * len(rows)],
    ids=["an action", "no dimensions", "one in a list", "a tuple"],
)
def test_a_policy_may_give_one_action_or_one_for_each_row(policy):
    assert set(Chain(2, 3, n_noise=0).sample(5, policy=policy)["A"]) == {2}
