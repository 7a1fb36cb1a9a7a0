import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import transq as tq
from transq.sepsis import Cohort, Reward, simulate

PACKAGE = importlib.util.find_spec("icu_sepsis")
pytestmark = pytest.mark.skipif(PACKAGE is None, reason="needs the extra 'sepsis'")
SURVIVAL = Reward(survived=1, died=0, ranges={})


@pytest.fixture(scope="module")
def arrays():
    with np.load(Path(PACKAGE.origin).parent / "envs" / "assets" / "dynamics.npz") as file:
        return {name: file[name] for name in file if name != "r_mat"}


@pytest.fixture(scope="module")
def short_study():
    return simulate({"target": (Cohort(horizon=3), 300), "source": (Cohort(horizon=3), 300)})


def test_the_clinicians_value_is_that_under_the_original_25_actions(arrays):
    step = np.einsum("sa,san->sn", arrays["expert_policy"], arrays["tx_mat"])
    state, discharged = arrays["d_0"], []
    for _ in range(400):
        state = state @ step
        discharged.append(state[714])
    within_20 = Cohort(reward=SURVIVAL, gamma=1, follow_up=False).value("clinicians")
    assert within_20 == pytest.approx(sum(discharged[:20]))
    assert Cohort(reward=SURVIVAL, gamma=1).value("clinicians") == pytest.approx(sum(discharged))
    assert sum(discharged) == pytest.approx(0.78, abs=0.005)  # the figure that icu-sepsis publishes


def test_values_agree_with_an_independent_implementation():
    cohort = Cohort(reward=SURVIVAL, gamma=1, follow_up=False)
    values = [cohort.value("clinicians"), max(map(cohort.value, cohort.actions)), cohort.value("optimal")]
    assert values == pytest.approx([0.69, 0.74, 0.77], abs=0.005)


@pytest.mark.parametrize(
    "settings",
    [
        {"severity": 0.2},
        {"horizon": 4, "gamma": 0.8, "follow_up": False},
        {"horizon": 5, "reward": Reward(survived=0, died=0, ranges={"SOFA": (0, 4), "x8": (-0.5, 0.5)})},
    ],
)
def test_sampled_returns_agree_with_dynamic_programming(settings):
    cohort = Cohort(**settings)
    rows = simulate({"only": (cohort, 20_000)}).data
    returns = (rows["reward"] * cohort.gamma ** (rows["stage"] - 1)).groupby(rows["id"]).sum()
    assert returns.mean() == pytest.approx(cohort.value("clinicians"), abs=3.5 * returns.sem())


def test_a_policys_value_agrees_with_rollouts_on_the_original_arrays(arrays):
    def policy(rows, stage):
        return np.where((rows["SOFA"] > 9) | (stage == 1), "high/low", "low/low")

    rng, n = np.random.default_rng(0), 8000
    state, survived = rng.choice(716, n, p=arrays["d_0"]), 0
    for stage in range(1, 7):
        high = policy({"SOFA": arrays["sofa_scores"][state]}, stage) == "high/low"
        doses = np.where(high[:, None], [15, 16, 20, 21], [0, 1, 5, 6])
        usual = arrays["expert_policy"][state[:, None], doses] + 1e-12
        dose = doses[np.arange(len(state)), np.argmax(usual / rng.exponential(size=usual.shape), axis=1)]
        state = (arrays["tx_mat"][state, dose].cumsum(axis=1) < rng.random((len(state), 1))).sum(axis=1)
        survived, state = survived + (state == 714).sum(), state[state < 713]
    exact = Cohort(reward=SURVIVAL, gamma=1, horizon=6, follow_up=False).value(policy)
    assert survived / n == pytest.approx(exact, abs=3.5 * np.sqrt(exact * (1 - exact) / n))


@pytest.mark.filterwarnings("ignore:.*aliased terms")
@pytest.mark.parametrize("align", ["start", "end"])
def test_a_fit_is_run_by_the_clock_and_keeps_its_last_rule(short_study, align):
    fit = short_study.fit(align=align, method=tq.OLS(), formula="reward ~ action * x32")
    cohort = Cohort(horizon=5)
    assert cohort.value(fit) == cohort.value(lambda rows, stage: fit.recommend(rows, min(stage, 3)))
    assert cohort.value(fit) < cohort.value("optimal")


def test_samples_repeat_and_severity_makes_them_sicker():
    assert Cohort().sample(50, seed=3).equals(Cohort().sample(50, seed=3))
    mild, severe = (Cohort(severity=s, horizon=1).sample(2000)["SOFA"].mean() for s in (0, 0.2))
    assert severe > mild + 0.5


def test_mistakes_are_explained(short_study):
    lagged = short_study.fit(formula="reward ~ action + lag(x1)", align="start")
    for mistake, message in [
        (lambda: Cohort(reward=Reward()), "only SOFA"),
        (lambda: Cohort(horizon=0), "horizon"),
        (lambda: Cohort().sample(5, seed=-1), "seed"),
        (lambda: Cohort().value("clinician"), "Did you mean 'clinicians'"),
        (lambda: Cohort().value(3), "chooses 3, which is not an action"),
        (lambda: Cohort().value(lambda rows, stage: "none"), "chooses 'none'"),
        (lambda: Cohort().value(lambda rows, stage: ["low/low"] * 2), "one for each"),
        (lambda: Cohort().value(lagged), "uses lag"),
        (lambda: simulate({"target": Cohort()}), "tasks must be"),
    ]:
        with pytest.raises(tq.TransQError, match=message):
            mistake()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "icu_sepsis", None)
    with pytest.raises(tq.TransQError, match="'sepsis' extra"):
        Cohort()


def test_gym_is_not_imported():
    code = "import sys, transq; transq.sepsis.Cohort().sample(1); assert 'gym' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
