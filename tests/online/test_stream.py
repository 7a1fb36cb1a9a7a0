import pickle

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.simulate import Chain

MODEL = Chain(3, 3, n_noise=2)
KEYS = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": "target"}
FORMULA = "R ~ C(A) * (m1 + m2) + health + z1 + lag(health)"
pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def arrivals(n, seed=0):
    """Two tasks' steps, interleaved so that many episodes are open at once. Some end early."""
    data = tq.simulate.cohorts({"target": (MODEL, n), "source": (Chain(3, 3, 0.2, n_noise=2), n)}, seed)
    data = data[(data["stage"] < 3) | (data["id"] % 5 > 0)]
    data = data.assign(
        done=(data["stage"] == 2) & (data["id"] % 5 == 0), time=data["id"] + 7.3 * data["stage"]
    )
    return data.sort_values("time")


def feed(stream, data):
    for step in data.to_dict("records"):
        stream.add(step["id"], step, done=step["done"])


def new_stream(formula=FORMULA, **settings):
    return tq.Stream(formula, action="A", horizon=3, gamma=0.9, **{"sweep_every": 15, **settings})


@pytest.mark.parametrize("formula", [FORMULA, "R ~ C(A) * center(health) + bs(z1, df=3)"])
@pytest.mark.parametrize(
    "method", [None, tq.OLS(), tq.TransLasso.paper(lambda_source=0.02, lambda_target=0.1)], ids=repr
)
def test_a_sweep_equals_the_batch_fit_at_the_same_penalties(method, formula):
    data, stream = arrivals(110), new_stream(formula, method=method)
    feed(stream, data)
    stream.sweep()
    batch = tq.qlearn(formula, data, **KEYS, gamma=0.9, method=method or stream.tuned_methods)
    pd.testing.assert_series_equal(stream.params, batch.params, atol=1e-8, rtol=0)
    assert stream.recommend(data).equals(batch.recommend(data))
    assert stream.n_sweeps == 110 // 15 + 1


def test_a_step_is_labelled_one_step_later_and_an_open_episode_is_not_an_ending():
    stream = tq.Stream("r ~ a", action="a", horizon=3, method=tq.OLS(), sweep_every=None)
    for episode, action in enumerate([0, 1]):
        for _ in range(3):
            stream.add(episode, {"a": action, "r": 1.0})
    stream.sweep()
    stream.add("open", {"a": 1, "r": 11.0})
    stream.sweep()
    assert stream.params[1].tolist() == pytest.approx([3, 0])
    stream.add("open", {"a": 1, "r": 100.0})
    stream.sweep()
    assert stream.params.tolist() == pytest.approx([3, 5, 2, 0, 1, 0])
    assert len(stream.history) == 6


def test_bounded_buffers_hold_the_latest_episodes_and_stop_growing():
    stream, sizes = new_stream(capacity=40), []
    for seed in range(10):
        feed(stream, arrivals(60, seed))
        stream.sweep(retune=False)
        sizes.append(len(pickle.dumps((stream._log, stream._sweeper.buffers))))
    history = stream.history
    assert history.groupby("task")["id"].nunique().tolist() == [40, 40]
    assert set(history["R"]) <= set(arrivals(60, 9)["R"])
    assert sizes[-1] < 1.1 * sizes[0]
    batch = tq.qlearn(FORMULA, history, **KEYS, gamma=0.9, method=stream.tuned_methods)
    np.testing.assert_allclose(stream.params, batch.params, atol=1e-8)


def test_it_starts_from_sources_alone_and_takes_up_new_actions_and_tasks():
    data, stream = arrivals(80), new_stream(method=tq.TransLasso.paper(lambda_source=0.01, lambda_target=0.1))
    data = data[(data["task"] == "target") | (data.groupby(["task", "id"])["A"].transform("max") < 2)]
    stream.extend(data[data["task"] == "source"])
    stream.sweep()
    assert list(stream.predict(data.head(1))) == [0, 1]
    feed(stream, data[data["task"] == "target"])
    feed(stream, arrivals(10, 1).query("task == 'source'").assign(task="another"))
    stream.sweep(retune=False)
    np.testing.assert_allclose(stream.params, stream.refit().params, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": np.inf}, "infinite"),
        ({"x": 1e200}, "beyond 1e\\+100"),
        ({"r": 1e200}, "beyond 1e\\+100"),
        ({"x": 0.0}, "log"),
        ({"x": "high"}, "text"),
        ({"r": [1]}, "single value"),
        ({"stage": 2}, "at stage 1"),
        ({"a": 1, "x": 9.0}, "rules out"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(change, cause):
    stream = tq.Stream("r ~ a * log(x)", action="a", horizon=2, feasible={1: "x < 5"})
    stream.add("first", {"a": 0, "x": 1.0, "r": 0.0})
    before = repr(stream)
    with pytest.raises(tq.TransQError, match=cause):
        stream.add("second", {"a": 0, "x": 1.0, "r": 0.0} | change)
    assert repr(stream) == before


@pytest.mark.parametrize("late", ["a", "x"])
def test_a_term_that_begins_to_vary_is_not_held_at_zero(late):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(2, size=300), "x": rng.normal(size=300)})
    data.loc[:199, late] = 0
    stream = tq.Stream("r ~ a + x", action="a", horizon=1, sweep_every=200)
    for number, step in enumerate(data.assign(r=3 * data[late] + rng.normal(size=300)).to_dict("records")):
        stream.add(number, step)
    stream = pickle.loads(pickle.dumps(stream))
    stream.sweep()
    assert stream.params[1, late] == pytest.approx(3, abs=0.6)


def test_a_cohort_with_a_huge_value_is_refused():
    stream = new_stream()
    with pytest.raises(tq.TransQError, match="health is undefined, or too large"):
        stream.extend(arrivals(10).assign(health=1e200))
    assert stream.history.empty


def test_the_callers_functions_and_settings_are_kept_in_a_formula_of_two_lines():
    def build():
        def half(x):
            return x / 2

        cut = [0.0]
        stream = new_stream("R ~ C(A) * m1 +\nhalf(health) + bs(z1, knots=cut)", method=tq.OLS())
        cut.append(1.0)
        return stream

    stream, data = pickle.loads(pickle.dumps(build())), arrivals(40)
    feed(stream, data)
    stream.sweep()
    batch = tq.qlearn(
        "R ~ C(A) * m1 + I(health / 2) + bs(z1, knots=[0])", data, **KEYS, gamma=0.9, method=tq.OLS()
    )
    np.testing.assert_allclose(stream.params, batch.params, atol=1e-8)


def test_a_cohorts_categories_hold_for_later_steps():
    data = arrivals(40).assign(ward=lambda rows: rows["id"] % 3)
    stream = new_stream("R ~ C(A) + ward")
    stream.extend(data.query("task == 'source'").astype({"ward": pd.CategoricalDtype([2, 0, 1])}))
    feed(stream, data.query("task == 'target'"))
    stream.sweep()
    assert list(stream.params[1].index[-2:]) == ["ward[T.0]", "ward[T.1]"]


def test_steps_are_kept_as_they_were_given():
    data = arrivals(30).assign(A=lambda rows: rows["A"].map({0: "01", 1: "10", 2: "20"}))
    data["day"] = pd.to_datetime(["2020-01-01", "2021-01-01"])[data["id"] % 2]
    data["dose"] = np.array(["5 mg", "none", "high", "low"])[data["id"] % 4]
    stream = new_stream("R ~ C(A) + C(day) + dose")
    stream.extend(data.query("task == 'source'").eval("R = R > 0"))
    feed(stream, data.query("task == 'target'"))
    stream.sweep()
    assert list(stream.predict(data)) == ["01", "10", "20"]
    assert set(stream.history["A"]) == {"01", "10", "20"}
