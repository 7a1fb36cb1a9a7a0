import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import transq as tq

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")

KEYS = {"action": "a", "id": "id", "stage": "t"}
FORMULA = "y ~ a * (s + lag(s)) + age"


def simulated_source(n=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "t": np.tile([1, 2], n)})
    frame = frame.assign(
        s=rng.choice([-1, 1], 2 * n), age=rng.uniform(20, 80, 2 * n), a=rng.choice([-1, 1], 2 * n)
    )
    frame["sex"] = rng.choice(["f", "m"], 2 * n)
    return frame.assign(y=frame.a * frame.s + rng.normal(0, 0.3, 2 * n))


SOURCE = simulated_source()
STATE = {"s": 1, "age": 54.0, "sex": "f"}


def make(formula=FORMULA, source=SOURCE, **more):
    return tq.Agent(formula, source, **(KEYS | {"actions": [-1, 1], "horizon": 2, "explore": 6} | more))


def play(agent, ids, **extra):
    taken = []
    for key in ids:
        rng = np.random.default_rng(key)
        for _ in range(2):
            state = {"s": rng.choice([-1, 1]), "age": rng.uniform(25, 75), "sex": rng.choice(["f", "m"])}
            taken.append(agent.act(key, state | extra))
            agent.observe(key, (1 if taken[-1] == 1 else -1) * state["s"] + rng.normal(0, 0.3))
    return taken


def test_it_explores_then_commits_to_what_qlearn_would_fit():
    agent = make()
    play(agent, range(5))
    assert agent.fit is None
    play(agent, [5])
    both = pd.concat([SOURCE.assign(task="source"), agent.history.assign(task="target")])
    expected = tq.qlearn(FORMULA, both, **KEYS, task="task", target="target")
    pd.testing.assert_series_equal(agent.fit.params, expected.params)
    fit = agent.fit
    play(agent, range(6, 16))
    history = agent.history
    assert agent.fit is fit
    assert history["probability"].tolist() == [0.5] * 12 + [1.0] * 20
    assert history["a"][12:].tolist() == expected.recommend(history)[12:].tolist()
    assert tq.qlearn(FORMULA, history, **KEYS).stage_table()["n_target"].tolist() == [16, 16]


@pytest.mark.parametrize("source", [SOURCE, None], ids=["source", "alone"])
@pytest.mark.parametrize("method", [None, tq.OLS(), tq.TransLasso.paper()], ids=repr)
def test_one_episode_of_exploring_is_enough_to_run(source, method):
    agent = make("y ~ a * s + sex + center(age)", source, explore=1, method=method)
    play(agent, [0])
    assert agent.fit is not None
    assert set(play(agent, range(1, 6))) <= {-1, 1}


def test_the_phased_agent_starts_from_the_source_and_refits():
    agent = make(explore=0, refit_every=4)
    assert agent.fit.stage_table()["n_target"].tolist() == [0, 0]
    assert not any("left out" in note for note in agent.fit.record.notes)
    sizes = []
    for key in range(9):
        play(agent, [key])
        sizes.append(agent.fit.stage_table()["n_target"].iloc[0])
    assert sizes == [0, 0, 0, 4, 4, 4, 4, 8, 8]
    assert (agent.history["a"] == agent.history["s"]).all()


@pytest.mark.parametrize("more", [{"source": None}, {"method": tq.Lasso()}])
def test_without_transfer_the_first_phase_is_random(more):
    agent = make(explore=0, refit_every=10, **more)
    play(agent, range(10))
    assert set(agent.history["probability"]) == {0.5}
    assert not agent.fit.record.uses_sources


def test_open_episodes_are_never_read_as_ended():
    agent = make(explore=3)
    play(agent, range(2))
    for key in range(100, 110):
        agent.act(key, STATE)
        agent.observe(key, 1000.0)
    agent.act(100, STATE)
    play(agent, [2])
    assert agent.fit.stage_table()["n_target"].tolist() == [3, 3]
    assert set(agent.history["id"]) == {0, 1, 2}
    assert agent.open_episodes == {100: "observe", **dict.fromkeys(range(101, 110), "act")}


def test_interleaved_episodes_read_their_own_lags():
    source = SOURCE.assign(y=SOURCE.a * SOURCE.groupby("id").s.shift(fill_value=0) + 0.1 * SOURCE.y)
    agent, signs = make(source=source, explore=0), {"p": 1, ("q", 2): -1, 7: 1, "r": -1}
    for key, s in signs.items():
        agent.act(key, STATE | {"s": s})
    for key in reversed(signs):
        agent.observe(key, 0)
    assert {key: agent.act(key, STATE) for key in signs} == signs


def test_an_early_ending_has_no_future_but_a_censored_one_is_unknown():
    agent = make(explore=5)
    play(agent, [0])
    for key in ("ended", "lost", "seen", "unpaid"):
        agent.act(key, STATE)
    agent.observe("ended", 2.0, done=True)
    agent.observe("lost", 2.0)
    agent.observe("seen", 2.0)
    agent.censor("lost")
    agent.censor("seen", STATE)
    agent.censor("unpaid")
    history = agent.history
    y = agent.fit.pseudo_responses.iloc[len(SOURCE) :].set_axis(history.index)[history["t"] == 1]
    y = y.set_axis(history["id"][history["t"] == 1])
    future = agent.fit.predict(history[history["id"] == "seen"]).iloc[1].max()
    assert y["ended"] == 2
    assert y["seen"] == pytest.approx(2 + future)
    assert y[["lost", "unpaid"]].isna().all()


def test_censoring_before_a_final_outcome_is_not_an_outcome_of_zero():
    agent = make(["~ a * s", "y ~ a * s"], explore=1)
    agent.act(1, STATE)
    with pytest.raises(tq.TransQError, match="takes no reward"):
        agent.observe(1, 3.0)
    agent.censor(1)
    assert agent.fit.stage_table()["n_target"].tolist() == [0, 0]


REFUSED = {
    "act twice": (lambda a: a.act("waiting", STATE), "waiting for a reward"),
    "observe twice": (lambda a: a.observe("between", 1.0), "has had its reward"),
    "observe first": (lambda a: a.observe("new", 1.0), "has not begun"),
    "censor unknown": (lambda a: a.censor("new"), "has not begun"),
    "censor badly": (lambda a: a.censor("between", {"s": 1}), "lacks"),
    "finished id": (lambda a: a.act(0, STATE), "finished"),
    "id spelt otherwise": (lambda a: a.act("0", STATE), "confused"),
    "list id": (lambda a: a.act([1], STATE), "id must be"),
    "no id": (lambda a: a.act(None, STATE), "id must be"),
    "misspelt": (lambda a: a.act("new", {"s": 1, "Age": 3, "sex": "f"}), "lacks 'age'.*'Age'"),
    "nan": (lambda a: a.act("new", STATE | {"age": np.nan}), "'age' is missing"),
    "NA": (lambda a: a.act("between", STATE | {"sex": pd.NA}), "'sex' is missing"),
    "infinite": (lambda a: a.act("new", STATE | {"s": np.inf}), "finite"),
    "huge": (lambda a: a.act("new", STATE | {"s": 10**400}), "finite"),
    "text": (lambda a: a.act("new", STATE | {"s": "high"}), "must be a number"),
    "number": (lambda a: a.act("new", STATE | {"sex": 3}), "must be text"),
    "array": (lambda a: a.act("new", STATE | {"s": np.ones(2)}), "one number"),
    "log of 0": (lambda a: a.act("new", STATE | {"age": 0}), "infinite"),
    "log of less": (lambda a: a.act("new", STATE | {"age": -1}), "undefined"),
    "a later lag": (lambda a: a.act("new", STATE | {"s": -2}), "infinite"),
    "list": (lambda a: a.act("new", [1, 54]), "dict"),
    "frame": (lambda a: a.act("new", pd.DataFrame([STATE])), "dict"),
    "other stage": (lambda a: a.act("new", STATE | {"t": 2}), "at stage 1"),
    **{
        f"reward {reward!r}": (lambda a, reward=reward: a.observe("waiting", reward), "finite number")
        for reward in (np.nan, -np.inf, None, "1", [1.0], 1j)
    },
    "done": (lambda a: a.observe("waiting", 1.0, done="no"), "True or False"),
}


@pytest.mark.parametrize("explore", [3, 8])
@pytest.mark.parametrize("source", [SOURCE, None], ids=["source", "alone"])
def test_a_refused_call_leaves_the_agent_as_it_was(source, explore, tmp_path):
    agent = make("y ~ a * s + center(log(age)) + sex + log(lag(s) + 2)", source, explore=explore)
    play(agent, range(4))
    agent.act("waiting", STATE)
    agent.act("between", STATE)
    agent.observe("between", 1.0)
    twin = copy.deepcopy(agent)
    agent.save(tmp_path / "before")
    for name, (call, message) in REFUSED.items():
        with pytest.raises(tq.TransQError, match=message):
            call(agent)
        agent.save(tmp_path / "after")
        assert (tmp_path / "after").read_text() == (tmp_path / "before").read_text(), name
    assert play(agent, range(10, 16)) == play(twin, range(10, 16))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"actions": [0, 1]}, "source took action -1"),
        ({"actions": [1, 1.0]}, "none twice"),
        ({"actions": "ab"}, "list of labels"),
        ({"horizon": 1}, "source has 2 stages"),
        ({"explore": -1}, "explore"),
        ({"refit_every": 0}, "refit_every"),
        ({"explore": 0, "source": None}, "never learn"),
        ({"formula": "y ~ a * agee"}, "no column 'agee'"),
        ({"formula": "y ~ a * (", "source": None}, "cannot be read"),
        ({"formula": "y ~ a * probability", "source": None}, "Rename"),
        ({"source": SOURCE.to_dict()}, "DataFrame"),
        ({"source": SOURCE.iloc[:0]}, "no rows"),
        ({"source": pd.concat([SOURCE, SOURCE])}, "duplicates"),
        ({"task": "site"}, "no column 'site'"),
        ({"method": tq.Lasso}, "brackets"),
        ({"feasible": {2: "age < 80"}}, "not an action"),
        ({"exploration": {1: 0.2}}, "sum to 1"),
        ({"exploration": 0.1}, "exploration must be"),
    ],
)
def test_bad_arguments_are_refused_at_once(more, message):
    with pytest.raises(tq.TransQError, match=message):
        make(**more)


def test_exploration_policies_record_their_probabilities():
    agent = make(explore=500, exploration={-1: 0.2, 1: 0.8})
    assert np.mean(np.equal(play(agent, range(150)), 1)) == pytest.approx(0.8, abs=0.08)
    assert set(zip(agent.history["a"], agent.history["probability"], strict=True)) == {(-1, 0.2), (1, 0.8)}

    agent = make(exploration=lambda state, stage: state["s"] if stage == 1 else {-1: 0.5, 1: 0.5})
    play(agent, range(4))
    first = agent.history.query("t == 1")
    assert first["a"].tolist() == first["s"].tolist()
    assert agent.history["probability"].tolist() == [1, 0.5] * 4
    with pytest.raises(tq.TransQError, match="gives 3"):
        make(exploration=lambda state, stage: 3).act(1, STATE)


@pytest.mark.parametrize(
    "feasible",
    [{1: "age < 50 & age > 0"}, lambda rows, a: (rows["age"] < 50) | (a == -1)],
    ids=["dict", "function"],
)
@pytest.mark.parametrize(
    "source", [SOURCE.assign(a=SOURCE.a.where(SOURCE.age < 50, -1)), None], ids=["source", "alone"]
)
def test_infeasible_actions_are_never_taken(feasible, source):
    agent = make(source=source, feasible=feasible, explore=1)
    play(agent, [0], age=70)
    assert agent.fit is not None
    play(agent, range(1, 10))
    old = agent.history.query("age >= 50")
    assert set(old["a"]) == {-1}
    assert set(old["probability"]) == {1}


def test_a_column_may_list_the_open_actions():
    agent = make(source=None, feasible="open", explore=2)
    assert play(agent, range(4), open=[1]) == [1] * 8
    assert play(agent, [4], open="-1") == [-1] * 2  # the fit knows no open action
    with pytest.raises(tq.TransQError, match="every action"):
        agent.act(5, STATE | {"open": []})


def test_exact_ties_are_broken_at_random():
    agent = make("y ~ s", explore=0)
    assert set(play(agent, range(10))) == {-1, 1}
    assert set(agent.history["probability"]) == {0.5}


@pytest.mark.parametrize(
    "labels",
    [
        [0, 1],
        ["week 2", "week 10"],
        pd.to_datetime(["2020-01-01", "2020-07-01"]),
        pd.period_range("2020Q4", periods=2, freq="Q"),
        pd.Categorical(["start", "end"], ["start", "end"], ordered=True),
    ],
    ids=["from 0", "text", "dates", "periods", "ordered"],
)
def test_the_sources_stage_labels_are_used(labels, tmp_path):
    source = SOURCE.assign(t=pd.Series(labels).take(SOURCE.t - 1).array)
    agent, plain = make(dict.fromkeys(labels, FORMULA), source, explore=3), make(explore=3)
    play(agent, range(2))
    agent.save(tmp_path / "agent")
    agent = tq.load(tmp_path / "agent")
    assert play(agent, range(2, 6)) == play(plain, range(6))[4:]
    assert agent.fit.stages == tq.qlearn(FORMULA, agent.history, **KEYS).stages == list(labels)


def test_without_a_source_the_formulas_may_name_the_stages():
    agent = make({"start": "y ~ a", "end": "y ~ a * lag(s)"}, None, explore=3)
    play(agent, range(3))
    assert tq.qlearn("y ~ a", agent.history, **KEYS).stages == agent.fit.stages == ["start", "end"]


def test_dtypes_and_index_do_not_matter_and_the_source_is_copied():
    formula = "y ~ a * s + sex + age"
    odd = SOURCE.astype({"s": "Int64", "age": object, "sex": "category", "a": float, "y": "Float64"})
    odd = odd.sample(frac=1, random_state=0).set_index(["id", "t"])
    agent, plain = make(formula, odd), make(formula)
    odd["y"] = 0.0
    assert play(agent, range(8), age="54") == play(plain, range(8), age=np.float32(54))
    np.testing.assert_allclose(agent.fit.params, plain.fit.params, atol=1e-9)


def test_numeric_categories_and_flags_keep_their_coding():
    source = SOURCE.assign(dose=pd.Categorical(SOURCE.id % 3, [2, 0, 1]), flag=SOURCE.s > 0)
    agent = make("y ~ a * flag + dose", source, explore=2)
    play(agent, range(3), dose=1.0, flag=1)
    assert list(agent.fit.params[1].index) == [
        "Intercept",
        "flag[T.True]",
        "dose[T.0]",
        "dose[T.1]",
        "a",
        "a:flag[T.True]",
    ]


def test_a_new_level_is_an_error_with_a_source_and_is_explored_without():
    with pytest.raises(tq.TransQError, match="not seen"):
        make("y ~ a * sex", explore=0).act(1, STATE | {"sex": "x"})
    agent = make("y ~ a * sex", None, explore=2)
    play(agent, range(2), sex="f")
    with pytest.warns(tq.TransQWarning, match="explores"):
        play(agent, [2], sex="m")
    assert agent.history["probability"].tolist()[-2:] == [0.5, 0.5]


@pytest.mark.parametrize("source", [SOURCE, None], ids=["source", "alone"])
def test_the_callers_functions_and_settings_are_kept(source):
    def build():
        def decades(x):
            return x / 10

        k, age = 4, "a variable that shares a column's name"  # noqa: F841
        formula = "y ~ a * s + bs(decades(age), df=k) + np.sqrt(age)"
        return tq.Agent(formula, source, **KEYS, actions=[-1, 1], horizon=2, explore=12)

    agent = pickle.loads(pickle.dumps(build()))
    play(agent, range(13))
    assert "bs(decades(age), df=k)[3]" in agent.fit.params[1].index


def test_a_fit_that_fails_loses_no_reward_and_is_tried_again():
    agent = make("y ~ a + bs(age, df=3)", None, explore=1)
    with pytest.warns(tq.TransQWarning, match="goes on exploring"):
        play(agent, [0])
    assert agent.fit is None
    play(agent, [1])
    assert agent.fit.stage_table()["n_target"].tolist() == [2, 2]


def test_refits_do_not_repeat_their_warnings():
    agent = make(explore=1, refit_every=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        play(agent, range(6))
    assert sum("too few to rely on" in str(w.message) for w in caught) == 1
    assert {w.filename for w in caught} == {__file__}


@pytest.mark.parametrize("source", [SOURCE, None], ids=["source", "alone"])
def test_a_dot_stands_for_the_covariates_alone(source):
    agent = make("y ~ a + .", source)
    play(agent, range(3))
    play(agent, range(3, 7), note="late")
    assert set(agent.fit.params[1].index) == {"Intercept", "a", "s", "age", "sex[T.m]"}


def test_several_sources_and_earlier_target_rows():
    source = SOURCE.assign(site=np.array(["north", "south", "here"])[SOURCE.id % 3])
    agent = make(source=source, task="site", target="here", explore=2)
    with pytest.raises(tq.TransQError, match="finished"):
        agent.act(2, STATE)
    play(agent, [0, 1])
    assert agent.fit.source_table().loc[1].index.tolist() == ["north", "south"]
    assert agent.fit.stage_table()["n_target"].tolist() == [22, 22]
    assert set(agent.history["site"]) == {"here"}


def test_joint_actions_and_rewards_of_several_columns():
    actions = [(0, "low"), (0, "high"), (1, "low")]
    keys = {"action": ["u", "v"], "actions": {1: actions, 2: actions[:2]}, "explore": 15}
    agent = make("I(gain - cost) ~ u + v + s", None, **keys)
    for key in range(16):
        for _ in range(2):
            _, v = agent.act(key, {"s": key})
            with pytest.raises(tq.TransQError, match="Pass a dict"):
                agent.observe(key, 1.0)
            agent.observe(key, {"gain": 3.0 * (v == "high") + key % 2 / 10, "cost": 1})
    assert agent.history[["u", "v"]].tail(2).to_numpy().tolist() == [[0, "high"]] * 2


def test_a_formula_that_fills_missing_values_accepts_them():
    agent = make("y ~ a * s + I(age.fillna(50))", explore=1)
    play(agent, range(2), age=None)
    assert agent.fit.stage_table()["n_target"].tolist() == [1, 1]


def test_exploration_length_follows_the_bounds():
    log_p = np.log(100)
    assert tq.exploration_length(10**6, 100, 7) == np.ceil(1e4 * (7 * log_p) ** (1 / 3))
    assert tq.exploration_length(10**5, 100, 7, distance=1) == np.ceil(1e4 * log_p**0.2)
    assert tq.exploration_length(10**5, 100, 7, distance=0) == 5
    assert tq.exploration_length(50, 100, 7) == 50
    with pytest.raises(tq.TransQError, match="cannot exceed"):
        tq.exploration_length(50, 5, 7)


def test_ids_that_are_64_bit_hashes_stay_distinct():
    agent = make(explore=3)
    play(agent, [2**63 + i for i in range(3)])
    assert agent.fit.stage_table()["n_target"].tolist() == [3, 3]


def test_a_feasible_function_may_read_a_source_column_that_the_state_lacks():
    agent = make(source=SOURCE.assign(z=0), feasible=lambda rows, a: rows["z"].notna() | (a == -1))
    assert agent.act(1, STATE) == -1


def test_a_source_with_dates_as_categories():
    days = pd.to_datetime(["2020-01-01", "2021-01-01"])
    agent = make("y ~ a * s + C(day)", SOURCE.assign(day=days[SOURCE.id % 2]), explore=2)
    play(agent, range(3), day=days[1])
    assert len(agent.fit.params[1]) == 5


def test_an_agent_starts_with_its_sources_contrasts():
    """With no target rows there is nothing that the source could be unrelated to."""
    model = tq.simulate.Chain(5, 3)
    keys = {"action": "A", "actions": model.actions, "horizon": 5, "explore": 0}
    for seed in range(3):
        agent = tq.Agent(model.formulas, model.sample(300, [seed, 1]), **keys)
        assert agent.fit.params[1, "C(A)[T.1]:m1"] == pytest.approx(1, abs=0.2)
