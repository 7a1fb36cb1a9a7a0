from dataclasses import replace

import numpy as np
import pytest

import transq as tq
from transq.diagnostics.mmd import mmd_test
from transq.simulate import Chain

BASE = Chain(2, 2, n_noise=2)
MOVED = replace(BASE, transition_shift=-5.0)


def test_the_mmd_test_keeps_its_level_and_finds_a_change_of_spread():
    rng, first, strata = np.random.default_rng(0), np.arange(80) < 30, np.zeros(80, int)
    null = [mmd_test(rng.standard_normal((80, 2)), first, strata, 99, rng).p_value for _ in range(300)]
    assert 0.05 < np.mean(np.array(null) <= 0.1) < 0.16
    assert (
        mmd_test(rng.standard_normal((80, 2)) * (1 + 3 * first[:, None]), first, strata, 99, rng).p_value
        == 0.01
    )


def test_each_kind_of_difference_is_found_in_its_own_column(simulated):
    data, fit = simulated(
        BASE, 300, (BASE, 300), (replace(BASE, reward_shift=0.8), 300), (MOVED, 300), (BASE, 300), seed=1
    )
    data.loc[(data["task"] == "source 4") & (data["stage"] == 1), "z1"] += 2
    found = fit().check_assumptions(n_permutations=1999)
    first = found.sources.loc[1]
    assert (first[["reward_p", "transition_p", "design_p"]] <= 0.001).to_numpy().tolist() == np.eye(
        4, 3, -1, bool
    ).tolist()
    assert first.loc["source 2", "reward_distance"] == pytest.approx(0.8, abs=0.2)
    assert (
        found.coverage.loc[1, "n_target"].tolist()
        == data.query("task == 'target' and stage == 1").groupby("A").size().tolist()
    )
    assert "Transitions" in str(found)


@pytest.mark.parametrize("ratio", ["ratio", None])
def test_importance_weights_remove_the_bias_of_shifted_transitions(simulated, ratio):
    data, fit = simulated(BASE, 1000, (replace(BASE, transition_shift=-3.0), 6000))
    surprise = data.groupby(["task", "id"])["health"].shift(-1) - data["health"] / 2
    drift = (data["A"] - 0.5) / 2
    data["ratio"] = np.exp(((surprise + 2 * drift) ** 2 - (surprise - drift) ** 2) / 2)

    def pooled_error(shift):
        table = fit(tq.TransLasso(guard=False, shift=shift)).coef_table()
        return abs(table.loc[(1, "C(A)[T.1]"), "pooled"] - BASE.params.get((1, "C(A)[T.1]"), 0))

    assert pooled_error(tq.ImportanceWeights(ratio)) < 0.25 < 1 < pooled_error(None)


def test_mmd_weights_on_whole_rows_fall_on_the_shifted_source_only(simulated):
    fit = simulated(BASE, 200, (BASE, 200), (MOVED, 200))[1](
        tq.TransLasso(shift=tq.MMDWeights(whole_rows=True))
    )
    first, last = fit.training.prepared.arrays.stages
    weights = [first.weights[first.task == k].mean() for k in range(3)]
    assert weights[0] == 1 and weights[1] > 0.7 and weights[2] < 0.3
    assert (last.weights == 1).all()
