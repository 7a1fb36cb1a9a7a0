"""Thompson sampling: against a closed form, a wrong source, and its own recorded probabilities."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import transq as tq
from transq.simulate import TwoStage

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")
TARGET, WRONG = TwoStage(n_noise=0), TwoStage((1, 1, 1, 2, 1, 1, 1), n_noise=0)
ONE_STAGE = {"action": "a", "horizon": 1, "explore": 0, "refit_every": 20, "strategy": "thompson"}


def agent_for(source, **changes):
    keys = {
        "action": "A",
        "actions": [-1, 1],
        "horizon": 2,
        "explore": 0,
        "refit_every": 20,
        "strategy": "thompson",
    }
    return tq.Agent(TARGET.formulas, source.sample(300, 1), **keys | changes)


def bandit(n=400, effects=(0, 0.2, 0.1)):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": range(n), "stage": 1, "x": rng.normal(size=n), "a": rng.integers(len(effects), size=n)}
    )
    return frame.assign(y=np.take(effects, frame["a"]) + rng.normal(size=n))


def test_it_outgrows_a_wrong_source_and_costs_little_with_a_good_one():
    wrong, good = (
        tq.run_episodes(agent_for(source), TARGET.env(), 300)["regret"] for source in (WRONG, TARGET)
    )
    greedy = tq.run_episodes(agent_for(WRONG, strategy="greedy", refit_every=100), TARGET.env(), 100)[
        "regret"
    ]
    assert greedy.sum() > 35
    assert wrong.iloc[-100:].sum() < 10
    assert good.sum() < 30


def test_actions_are_drawn_with_the_recorded_probabilities_and_only_if_feasible():
    source = bandit().query("a != 2 or x > 0")
    agent = tq.Agent(
        "y ~ C(a)", source, **ONE_STAGE | {"refit_every": 9999}, actions=[0, 1, 2], feasible={2: "x > 0"}
    )
    for episode in range(800):
        agent.act(episode, {"x": (-1) ** episode})
        agent.observe(episode, 0.0)
    for x, rows in agent.history.groupby("x"):
        recorded = rows.groupby("a")["probability"].first()
        assert recorded.index.tolist() == ([0, 1, 2] if x > 0 else [0, 1])
        assert recorded.sum() == pytest.approx(1)
        assert rows["a"].value_counts(normalize=True).sort_index().tolist() == pytest.approx(
            recorded.tolist(), abs=0.07
        )


def test_with_many_target_rows_the_draws_are_those_of_least_squares():
    own = bandit(3000, (0, 0.05)).assign(task="target")
    agent = tq.Agent("y ~ a", own, **ONE_STAGE, actions=[0, 1], task="task", method=tq.OLS())
    (draws,) = agent._progress.draws
    arms = own.groupby("a")["y"]
    assert draws.mean() == pytest.approx(arms.mean().diff().iloc[1], abs=1e-6)
    assert draws.std() == pytest.approx(np.sqrt((arms.sem() ** 2).sum()), rel=0.2)


def test_minimising_the_negated_reward_gives_the_same_chances():
    chances = []
    for sign in (1, -1):
        source = bandit().assign(y=lambda rows, sign=sign: sign * rows["y"])
        agent = tq.Agent("y ~ C(a)", source, **ONE_STAGE, actions=[0, 1, 2], minimize=sign < 0)
        agent.act(1, {})
        agent.observe(1, 0.0)
        chances.append(agent.history[["a", "probability"]].iloc[0].tolist())
    assert chances[0] == pytest.approx(chances[1])


def test_an_action_that_the_source_never_took_is_tried():
    agent = tq.Agent("y ~ C(a)", bandit(), **ONE_STAGE, actions=[0, 1, 2, 3])
    noise = np.random.default_rng(1).normal(size=80)
    for episode in range(80):
        agent.observe(episode, 3.0 * (agent.act(episode, {}) == 3) + noise[episode])
    assert (agent.history["a"].iloc[-20:] == 3).mean() > 0.8


def test_a_binary_outcome_is_learnt():
    source = bandit().query("a < 2").assign(y=lambda rows: 1.0 * (rows["y"] > rows["a"]))
    agent = tq.Agent("y ~ a", source, **ONE_STAGE, actions=[0, 1], method=tq.TransLasso(family="binomial"))
    luck = np.random.default_rng(1).random(300)
    for episode in range(300):
        agent.observe(episode, 1.0 * (luck[episode] < (0.2, 0.8)[agent.act(episode, {})]))
    assert agent.history["a"].iloc[-50:].mean() > 0.9


def test_a_checkpoint_resumes_identically(tmp_path):
    agent = agent_for(WRONG)
    tq.run_episodes(agent, TARGET.env(), 30)
    agent.save(tmp_path / "agent.json")
    resumed = tq.load(tmp_path / "agent.json")
    for each in (agent, resumed):
        tq.run_episodes(each, TARGET.env(), 30, seed=1)
    pd.testing.assert_frame_equal(resumed.history, agent.history, check_exact=True)
    assert agent.history["probability"].between(0, 1, inclusive="neither").any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"refit_every": None}, "needs refit_every"),
        ({"strategy": "ucb"}, "strategy must be"),
        ({"method": tq.TwoStep(Ridge(), Ridge())}, "TwoStep lacks"),
    ],
)
def test_what_cannot_work_is_refused(changes, cause):
    with pytest.raises(tq.TransQError, match=cause):
        agent_for(TARGET, **changes)


def test_an_action_that_the_source_shows_to_be_far_worse_keeps_a_small_chance():
    chances = []
    for seed in range(12):
        agent = tq.Agent("y ~ a * x", bandit(effects=(0, -6)), **ONE_STAGE, actions=[0, 1], seed=seed)
        took = agent.act(0, {"x": 0.0})
        agent.observe(0, 0.0)
        chances.append(abs(1 - took - agent.history["probability"].item()))
    assert 0.003 < np.mean(chances) < 0.02
