import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.simulate import Chain, TwoStage

gym = pytest.importorskip("gymnasium")
spaces = gym.spaces
pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def agent_for(model, source=None, **more):
    keys = {"action": "A", "actions": model.actions, "horizon": model.horizon, "gamma": model.gamma}
    return tq.Agent(model.formulas, source, **(keys | more))


class Simulated(gym.Env):
    """Pays the action's number, and terminates after `length` steps."""

    def __init__(self, observations, actions=None, length=2):
        self.observation_space, self.length = observations, length
        self.action_space = actions or spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.t = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.t += 1
        return self.observation_space.sample(), float(np.sum(action)), self.t == self.length, False, {}


def test_reward_and_regret_are_the_discounted_sums():
    model = Chain(3, 3, n_noise=1, gamma=0.8)
    agent = agent_for(model, explore=15, actions=[2, 0, 1])
    episodes = tq.run_episodes(agent, model.env(), 20)
    history = agent.history
    q = pd.concat([model.predict(rows, t) for t, rows in history.groupby("stage")]).sort_index().to_numpy()
    gap = q.max(axis=1) - q[np.arange(len(q)), history["A"]]
    discount = 0.8 ** (history["stage"] - 1)
    np.testing.assert_allclose(episodes["regret"], (discount * gap).groupby(history["id"]).sum())
    np.testing.assert_allclose(episodes["reward"], (discount * history["R"]).groupby(history["id"]).sum())
    assert episodes["exploring"].tolist() == [True] * 15 + [False] * 5


def test_two_runs_equal_one():
    model = TwoStage(n_noise=1)
    first, second = (agent_for(model, explore=4, refit_every=4) for _ in range(2))
    parts = [tq.run_episodes(first, model.env(), n, seed=3) for n in (3, 7)]
    pd.testing.assert_frame_equal(pd.concat(parts), tq.run_episodes(second, model.env(), 10, seed=3))


def test_transfer_cuts_regret_on_the_papers_online_design():
    model, regret = TwoStage(), {}
    for name, source in {"transfer": TwoStage((1, 1, 1, 2, 1, 1, 1)).sample(100), "alone": None}.items():
        runs = [
            tq.run_episodes(agent_for(model, source, explore=n), model.env(), n + 25, seed=n)
            for n in (1, 5, 10, 20)
        ]
        regret[name] = pd.concat(runs).query("not exploring")["regret"].mean()
    assert regret["transfer"] <= regret["alone"] / 5


def test_truncation_is_not_an_ending():
    model = Chain(3, 2, n_noise=0)
    agent = agent_for(model, model.sample(100), explore=5)
    episodes = tq.run_episodes(agent, gym.wrappers.TimeLimit(model.env(), 2), 5)
    assert episodes[["steps", "truncated"]].to_numpy().tolist() == [[2, True]] * 5
    history, y = agent.history, agent.fit.pseudo_responses.to_numpy()[300:]
    future = agent.fit.predict(history[history["stage"] == 3], 3).max(axis=1).to_numpy()
    np.testing.assert_allclose(y[1::3], history["R"][1::3] + future)


@pytest.mark.parametrize(("length", "steps"), [(2, 2), (9, 3)])
def test_an_episode_stops_at_termination_or_at_the_horizon(length, steps):
    agent = tq.Agent("r ~ a", None, action="a", actions=[0, 1], horizon=3, explore=12)
    episodes = tq.run_episodes(agent, Simulated(spaces.Discrete(3), length=length), 14)
    assert set(episodes["steps"]) == {steps}
    assert episodes["reward"].iloc[-1] == steps
    assert episodes["regret"].isna().all()
    assert not episodes["truncated"].any()
    assert not agent.open_episodes


@pytest.mark.parametrize(
    ("space", "columns"),
    [
        (spaces.Box(-1, 1, (2, 2)), ["x1", "x2", "x3", "x4"]),
        (spaces.Discrete(3), ["x"]),
        (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]), ["x1", "x2_1", "x2_2"]),
        (
            spaces.Dict({"age": spaces.Box(0, 1, (1,)), "lab": spaces.Box(0, 1, (2,))}),
            ["age", "lab1", "lab2"],
        ),
    ],
)
def test_observations_get_default_names(space, columns):
    agent = tq.Agent(f"r ~ a + {' + '.join(columns)}", None, action="a", actions=[0, 1], horizon=2, explore=3)
    tq.run_episodes(agent, Simulated(space), 4)
    assert list(agent.history) == ["id", "stage", *columns, "a", "r", "probability"]


@pytest.mark.parametrize(
    ("space", "actions", "true_q"),
    [
        (spaces.Discrete(2), ["wait", "treat"], lambda observation, t: [0, 1]),
        (spaces.Discrete(2), [1, 0], lambda observation, t: {0: 0, 1: 1}),
        (spaces.Box(0, 1, (1,)), [0.0, 1.0], lambda observation, t: np.array([0, 1])),
    ],
)
def test_own_state_and_true_q(space, actions, true_q):
    agent = tq.Agent("r ~ a + level", None, action="a", actions=actions, horizon=2, explore=10)
    env = Simulated(spaces.Discrete(3), space)
    episodes = tq.run_episodes(agent, env, 10, state=lambda o: {"level": o}, true_q=true_q)
    assert (episodes["regret"] + episodes["reward"] == 2).all()


def test_mistakes_are_named():
    model = TwoStage(n_noise=0)
    with pytest.raises(tq.TransQError, match=r"model\.env"):
        tq.run_episodes(agent_for(model, explore=2), model, 1)
    with pytest.raises(tq.TransQError, match="environment's are -1, 1"):
        tq.run_episodes(agent_for(model, explore=2, actions=[0, 1]), model.env(), 1)
    with pytest.raises(tq.TransQError, match="a value for each action"):
        tq.run_episodes(agent_for(model, explore=2), model.env(), 1, true_q=lambda o, t: [1])
