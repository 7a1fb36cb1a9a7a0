"""`final(y)`: an outcome that is earned once, at each subject's last row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import transq as tq

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def frame(long):
    """Subjects stop at different stages. `outcome` is on all of a subject's rows, and `y` is what each row earns."""
    frame = long[long.t <= long.id % 3 + 1].copy()
    frame["outcome"] = frame.groupby("id")["y"].transform("last")
    frame["is_last"] = frame.t == frame.id % 3 + 1
    return frame.assign(y=frame["outcome"] * frame["is_last"])


def test_it_counts_once_whatever_the_earlier_rows_hold(frame, ols, by_hand):
    expected = by_hand(frame)
    for earlier in (frame["outcome"], np.nan, 7.5):
        data = frame.assign(outcome=frame["outcome"].where(frame["is_last"], earlier)).sample(
            frac=1, random_state=0
        )
        assert_allclose(ols(data, "final(outcome) ~ a * x").params, expected)


def test_it_joins_rewards_that_every_stage_earns(frame, ols, by_hand):
    assert_allclose(
        ols(frame, "final(outcome) - 0.2 * a ~ a * x").params, by_hand(frame.eval("y = y - 0.2 * a"))
    )


def test_it_takes_a_comparison_with_a_label(frame, ols, by_hand):
    frame["status"] = frame["outcome"].gt(1).map({True: "alive", False: "dead"}).where(frame["is_last"])
    expected = by_hand(frame.assign(y=1.0 * (frame["status"] == "alive")))
    assert_allclose(ols(frame, "final(status == 'alive') ~ a * x").params, expected)


def test_a_missing_outcome_on_the_last_row_is_missing(frame, ols, by_hand):
    frame.loc[frame["is_last"] & (frame.id < 6), ["outcome", "y"]] = np.nan
    with pytest.warns(tq.TransQWarning, match=r"missing final\(outcome\): 6"):
        assert_allclose(ols(frame, "final(outcome) ~ a * x").params, by_hand(frame))


def test_saved_fits_and_held_out_values_follow(frame, ols, tmp_path):
    train, new = frame[frame.id < 70], frame[frame.id >= 70]
    ols(train, "final(outcome) ~ a * x").save(tmp_path / "fit")
    with pytest.warns(tq.TransQWarning, match="Poor overlap"):
        assert tq.load(tmp_path / "fit").evaluate(new).value == pytest.approx(ols(train).evaluate(new).value)


def test_an_agent_earns_it_at_an_episodes_end(frame):
    keys = {"action": "a", "stage": "t", "actions": [0, 1], "horizon": 3, "explore": 0, "refit_every": 1}
    agent = tq.Agent("final(outcome) ~ a * x", frame[["id", "t", "x", "a", "outcome"]], **keys, target="new")
    with pytest.warns(tq.TransQWarning):  # of so small a target
        for reward, done in ((100.0, False), (3.0, True)):
            agent.act("Ada", {"x": 0.5})
            agent.observe("Ada", reward, done=done)
    assert [s.reward[s.task == 0].tolist() for s in agent.fit.training.prepared.arrays.stages] == [
        [0],
        [3],
        [],
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a * final(x)", "belongs on the left"),
        ("final(y, 2) ~ a", r"write final\(y\)"),
        ("lag(final(y)) ~ a", "outside"),
    ],
)
def test_misuse_is_named(frame, ols, formula, message):
    with pytest.raises(tq.TransQError, match=message):
        ols(frame, formula)


def test_wide_data_and_streams_are_told_what_to_do_instead(frame):
    with pytest.raises(tq.TransQError, match="needs long data"):
        tq.qlearn("final(outcome) ~ a * x", frame, action="a")
    with pytest.raises(tq.TransQError, match="earlier steps the reward 0"):
        tq.Stream("final(outcome) ~ a * x", action="a", stage="t", horizon=3).extend(frame)


def test_a_function_of_your_own_keeps_its_name(frame, ols):
    def final(values):
        return 2 * values

    fit = tq.qlearn("final(y) ~ a * x", frame, action="a", id="id", stage="t", gamma=0.9, method=tq.OLS())
    assert_allclose(fit.params, 2 * ols(frame).params)
