import json
import uuid

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.storage.envelope import checksum

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")

MODEL = tq.simulate.TwoStage(n_noise=2)
SOURCE = MODEL.sample(40)
FORMULA = "R ~ A * (S + lag(A)) + z1"


def make(formula=FORMULA, source=SOURCE, **more):
    keys = {"action": "A", "actions": [-1, 1], "horizon": 2, "explore": 4, "refit_every": 3}
    return tq.Agent(formula, source, **(keys | more))


def play(agent, ticks):
    """Three episodes at a time, each a call behind the one before."""
    taken = []
    for tick in ticks:
        rng = np.random.default_rng(tick)
        for lane in range(min(tick + 1, 3)):
            number, step = divmod(tick - lane, 4)
            key = [number, f"p{number}", uuid.UUID(int=number)][lane]
            if step % 2:
                agent.observe(key, rng.normal())
            else:
                state = {
                    "S": rng.choice([-1, 1]),
                    "z1": rng.normal(),
                    "g": "b",
                    "seen": pd.Timestamp(2020, 1, 1),
                }
                taken.append(agent.act(key, state))
    return taken


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.history, second.history, check_exact=True)
    pd.testing.assert_series_equal(first.fit.params, second.fit.params, check_exact=True)
    assert (first.open_episodes, repr(first)) == (second.open_episodes, repr(second))


TYPED = SOURCE.convert_dtypes().assign(g=pd.Categorical(np.resize(["b", "a", "c"], 80), ["c", "b", "a"]))
CASES = {
    "default": {},
    "alone": {"source": None, "exploration": {-1: 0.3, 1: 0.7}, "feasible": {1: "z1 < 9"}},
    "from the source": {"explore": 0, "method": tq.TransLasso.paper(0.5), "gamma": 0.9, "seed": 5},
    "by stage": {"method": [tq.OLS(), tq.Lasso(unpenalized=["S"])], "refit_every": None},
    "reweighted": {"method": tq.TransLasso(shift=tq.ImportanceWeights(clip=3), guard=False)},
    "dtypes": {
        "formula": "R ~ A * g + bs(z1, df=3)",
        "source": TYPED.assign(z1=TYPED.z1.mask(TYPED.id == 3)),
    },
    "dot": {"formula": "R ~ A + . - seen", "source": None},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_resumed_agent_continues_exactly(case, tmp_path):
    original, resumed = make(**case), make(**case)
    for ticks in (range(0), range(3), range(3, 10), range(10, 15)):
        resumed.save(tmp_path / "agent")
        resumed = tq.load(tmp_path / "agent")
        assert play(resumed, ticks) == play(original, ticks)
    assert original.open_episodes
    assert_same(resumed, original)
    json.loads((tmp_path / "agent").read_text(), parse_constant=pytest.fail)


def test_functions_are_passed_back_and_settings_are_kept(tmp_path):
    def cube(x):
        return x**3

    def cautious(state, stage):
        return {-1: 0.8, 1: 0.2}

    knots = np.array([0.0])  # noqa: F841
    agent = make("R ~ A * S + bs(cube(z1), knots=knots)", exploration=cautious)
    play(agent, range(5))
    agent.save(tmp_path / "agent")
    with pytest.raises(tq.TransQError, match="'cautious', 'cube'"):
        tq.load(tmp_path / "agent")
    resumed = tq.load(tmp_path / "agent", [cube, cautious])
    assert play(resumed, range(5, 12)) == play(agent, range(5, 12))
    assert_same(resumed, agent)


def test_only_the_columns_in_use_are_written(tmp_path):
    make(source=SOURCE.assign(surname="Simulated")).save(tmp_path / "agent")
    assert "surname" not in (tmp_path / "agent").read_text()


def test_what_could_not_be_resumed_is_not_saved(tmp_path):
    from sklearn.linear_model import Ridge

    refused = {
        "pickle": make(method=tq.TwoStep(Ridge(), Ridge())),
        "exploration= is a lambda": make(exploration=lambda state, stage: 1),
        "np.sinc": make("R ~ A + np.sinc(z1)", None),
        "type object": make(source=None, explore=9),
    }
    refused["type object"].act(1, {"S": 1, "z1": 0.0, "note": object()})
    for message, agent in refused.items():
        with pytest.raises(tq.TransQError, match=f"cannot be saved.*{message}"):
            agent.save(tmp_path / "agent")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"formula": "R ~ A + S.to_csv(PATH)"}, "known functions"),
        ({"formula": "R ~ A + open(PATH, 'w')"}, "no function open"),
        ({"feasible": {"value": {"dict": [[1, "np.save(PATH, S)"]]}}}, "known functions"),
        ({"method": {"name": "Popen", "arguments": {}}}, "damaged"),
    ],
)
def test_a_checkpoints_formulas_must_pass_the_whitelist(part, message, tmp_path):
    path = tmp_path / "agent"
    make().save(path)
    document = json.loads(path.read_text())
    written = repr((tmp_path / "written").as_posix())
    document["content"]["stages"][0] |= json.loads(json.dumps(part).replace("PATH", written))
    path.write_text(json.dumps(document | {"sha256": checksum(document["content"])}))
    with pytest.raises(tq.TransQError, match=message):
        tq.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_condition_that_is_also_listed_as_a_column_never_runs(tmp_path):
    path, code = tmp_path / "agent", f"np.save({(tmp_path / 'written').as_posix()!r}, 1)"
    make(source=None).save(path)
    document = json.loads(path.read_text())
    content = document["content"]
    content["stages"][0]["feasible"] = {"value": {"dict": [[1, code]]}}
    content["columns"] = [code if name == content["keys"]["task"] else name for name in content["columns"]]
    content["keys"]["task"], content["target"] = code, 1
    path.write_text(json.dumps(document | {"sha256": checksum(content)}))
    with pytest.warns(tq.TransQWarning, match="known functions"):
        play(tq.load(path), range(20))
    assert list(tmp_path.iterdir()) == [path]
