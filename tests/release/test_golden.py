"""What each release computed, offered and saved is still there."""

import json
from pathlib import Path

import numpy as np
import pytest

import transq as tq

from . import cases, since_0_2, since_0_3
from .interface import interface

RELEASE = Path(__file__).parent / "0.1.0"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
SECOND = RELEASE.parent / "0.2.0"
SECOND_NUMBERS = json.loads((SECOND / "numbers.json").read_text())
THIRD = RELEASE.parent / "0.3.0"
THIRD_NUMBERS = json.loads((THIRD / "numbers.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")


def assert_pinned(found, pinned):
    np.testing.assert_allclose(np.ravel(found), pinned, rtol=1e-10, atol=1e-10)


def assert_as_recorded(case, added, folder, numbers):
    if case in added.FILES:
        _, read = added.FILES[case]
        found = cases.flat(read(tq.load(folder / case)))
    else:
        found = cases.flat(added.CASES[case]())
    for name, pinned in numbers[case].items():
        # The logits and the variances are found by iteration, which leaves fewer digits than an exact solve.
        np.testing.assert_allclose(found[name], pinned, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("case", NUMBERS)
def test_the_numbers_are_unchanged(case):
    found = cases.flat(cases.CASES[case]())
    for name, pinned in NUMBERS[case].items():
        assert_pinned(found[name], pinned)


@pytest.mark.parametrize("case", [c for c in SECOND_NUMBERS if c not in {*since_0_2.TUNED, "thompson.json"}])
def test_the_second_releases_numbers_and_files_are_unchanged(case):
    assert_as_recorded(case, since_0_2, SECOND, SECOND_NUMBERS)


@pytest.mark.parametrize("case", THIRD_NUMBERS)
def test_the_third_releases_numbers_and_files_are_unchanged(case):
    assert_as_recorded(case, since_0_3, THIRD, THIRD_NUMBERS)


@pytest.mark.parametrize("case", sorted(since_0_2.TUNED))
def test_the_tuned_defaults_keep_their_tables(case):
    found = cases.flat(since_0_2.CASES[case]())
    for name, pinned in SECOND_NUMBERS[case].items():
        assert np.shape(found[name]) == np.shape(pinned)
    assert np.isfinite(found["coefficients"]).all()


def test_a_released_thompson_agent_goes_on_as_it_would_have_until_it_refits():
    agent = cases.play(tq.load(SECOND / "thompson.json"), range(14, 23))
    found, pinned = cases.flat(cases.of_agent(agent))["history"], SECOND_NUMBERS["thompson.json"]["history"]
    before_the_refit = 20 * 3 * 3  # episodes, stages and columns
    np.testing.assert_allclose(found[:before_the_refit], pinned[:before_the_refit], rtol=1e-6, atol=1e-6)
    assert len(found) == len(pinned) and agent.fit.source_table()["worth"].notna().all()


@pytest.mark.parametrize(
    "path", sorted(RELEASE.parent.glob("*/interface.json")), ids=lambda path: path.parent.name
)
def test_every_released_name_and_argument_stays(path):
    current = interface()
    for name, released in json.loads(path.read_text()).items():
        assert name in current
        if released is not None:
            positional = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
            assert current[name][: len(positional)] == positional, name
            assert [argument for argument in released if argument not in current[name]] == [], name
            assert [new for new in current[name] if new not in released and new[2] is None] == [], name


def test_a_released_fit_opens_whole():
    fit = tq.load(RELEASE / "trial.json")
    for name, found in cases.of_fit(fit).items():
        assert_pinned(found, NUMBERS["trial, default"][name])
    assert "Target: rural" in str(fit.summary())
    assert "rural (target)" in str(fit.summary(details=True))


def test_a_released_fit_still_knows_its_weights():
    new = cases.CHAIN.sample(150, seed=9).assign(weight=lambda rows: 1 + rows["id"] % 2)
    loaded, fresh = tq.load(RELEASE / "weighted.json"), cases.chain_fit(weights="weight")
    weighted = loaded.evaluate(new, policy=1, estimator="ipw").value
    assert weighted == pytest.approx(fresh.evaluate(new, policy=1, estimator="ipw").value, abs=1e-10)
    assert weighted != loaded.evaluate(new.assign(weight=1), policy=1, estimator="ipw").value


def test_a_released_agent_goes_on_as_it_would_have():
    agent = cases.play(tq.load(RELEASE / "agent.json"), range(14, 32))
    for name, found in cases.of_agent(agent).items():
        assert_pinned(found, NUMBERS["agent without a source"][name])
