import copy
import datetime
import json
import math  # noqa: F401  (formulas use it)
import os
import pickle
import subprocess
import sys

import numpy  # noqa: F401  (formulas use it)
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import special

import transq as tq
from transq.formula import expression
from transq.storage.envelope import checksum

pytestmark = pytest.mark.filterwarnings("ignore::transq.TransQWarning")

LONG = {"action": "a", "id": "id", "stage": "t", "task": "site", "target": "here"}


def simulated(n=90):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat([f"subject-{i}" for i in range(n)], 2), "t": np.tile([1, 2], n)})
    frame["site"] = np.repeat(np.resize(["here", "near", "far"], n), 2)
    frame["x"], frame["Âge (ans)"] = rng.normal(size=2 * n), rng.uniform(1e6, 1e6 + 5, 2 * n)
    frame["g"] = pd.Categorical(rng.choice(["lo", "mid", "<hi>"], 2 * n), ["lo", "mid", "<hi>"])
    frame["flag"], frame["b"] = rng.random(2 * n) < 0.5, rng.choice([0.5, 2.0], 2 * n)
    frame["a"] = np.where(frame.x > 1, "wait", rng.choice(["wait", "treat"], 2 * n))
    frame["open"] = np.where(frame.x > 1, "wait", "wait, treat")
    return frame.assign(y=frame.x * (frame.a == "treat") + frame.flag + rng.normal(size=2 * n))


DATA = simulated()


def fitted(formula="y ~ a * x", data=DATA, **more):
    return tq.qlearn(formula, data, **(LONG | more))


def staged(labels):
    return {"data": DATA.assign(t=pd.Series(labels).take(DATA.t - 1).array), "method": tq.OLS()}


WIDE = tq.datasets.load_trial()
CASES = {
    "splines": {
        "formula": "y ~ a * bs(x, df=4) + cr(b + x, df=3, constraints='center') + scale(`Âge (ans)`)"
    },
    "tensor": {"formula": "y ~ a + te(cr(x, df=3), cc(`Âge (ans)`, df=3))"},
    "categories": {"formula": "y ~ a * (C(g, Sum) + flag) + C(b, Treatment(2)) + `Âge (ans)`"},
    "contrasts": {"formula": "y ~ 0 + a + C(g, [[1, 0], [0, 1], [-1, 2]]) + C(flag, Poly)"},
    "lags": {"formula": "y ~ a * lag(a) + lag(x, fill=0) + center(lag(y))"},
    "code": {
        "formula": "y ~ a + np.maximum(x, 0) + I(x.clip(-1, 1) ** 2) + pd.cut(x, [-np.inf, 0, np.inf]) + "
        "I(g.isin(['lo']) & x > 10 ** -2) + numpy.tanh(x) + I(g.str.startswith('m'))"
    },
    "condition": {"feasible": {"treat": "x <= 1"}, "method": tq.TransLasso.paper(0.3)},
    "open column": {"feasible": "open", "gamma": 0.9, "weights": "b"},
    "joint actions": {"formula": "y ~ a * C(b) + x", "action": ["a", "b"]},
    "aliased": {"formula": "y ~ a * x + I(2 * x)", "method": tq.OLS()},
    "no decision": {"data": DATA.assign(a=DATA.a.where(DATA.t == 1))},
    "missing, aligned": {"data": DATA.assign(x=DATA.x.mask(DATA.index == 4)).iloc[:-1], "align": "end"},
    "zoned times": staged(pd.to_datetime(["2020-01-01", "2020-07-01"]).tz_localize("Europe/Paris")),
    "dates": staged([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
    "periods": staged(pd.period_range("2020-12", periods=2, freq="M")),
    "durations": staged(pd.to_timedelta([1, 36], "h")),
    "intervals": staged(pd.IntervalIndex.from_breaks([0, 2.5, np.inf])),
    "wide": {
        "formula": ["~ A1 * severity", "Y ~ A1 * severity + A2 * response"],
        **{"data": WIDE, "action": ["A1", "A2"], "id": None, "stage": None, "target": "rural"},
    },
}

OUTPUTS = """
def outputs(fit, data):
    frames = [fit.coef_table(), fit.stage_table(), fit.source_table()]
    for stage in (stage for stage, actions in fit.actions.items() if actions):
        frames += [fit.predict(data, stage), fit.recommend(data, stage).to_frame()]
    summary = fit.summary(details=True)
    return frames, [str(summary), summary.as_html(), summary.as_latex(), repr((fit, fit.stages, fit.actions))]
"""
SCRIPT = f"""
import pickle, sys, transq as tq
{OUTPUTS}
with open(sys.argv[1], "rb") as file:
    cases = pickle.load(file)
found = [(outputs(tq.load(path), data), outputs(fit, data)) for path, fit, data in cases]
with open(sys.argv[1], "wb") as file:
    pickle.dump(found, file)
"""


def outputs(fit, data):
    names = {}
    exec(OUTPUTS, names)
    return names["outputs"](fit, data)


def assert_same(first, second):
    for one, other in zip(first[0], second[0], strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert first[1] == second[1]


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """Each case's fit, and what a new process makes of its file and of its pickle."""
    folder, cases = tmp_path_factory.mktemp("fits"), []
    for i, case in enumerate(CASES.values()):
        cases.append((folder / f"{i}.json", fitted(**case), case.get("data", DATA)))
        cases[-1][1].save(cases[-1][0])
    (folder / "cases").write_bytes(pickle.dumps(cases))
    subprocess.run([sys.executable, "-W", "ignore", "-c", SCRIPT, folder / "cases"], check=True)
    return dict(
        zip(CASES, zip(cases, pickle.loads((folder / "cases").read_bytes()), strict=True), strict=True)
    )


@pytest.mark.parametrize("name", CASES)
def test_files_pickles_and_copies_give_identical_results(name, elsewhere, tmp_path):
    (path, fit, data), (loaded, unpickled) = elsewhere[name]
    for found in (loaded, unpickled, outputs(copy.deepcopy(fit), data)):
        assert_same(found, outputs(fit, data))
    json.loads(path.read_text(), parse_constant=pytest.fail)
    tq.load(path).save(tmp_path / "again")
    assert (tmp_path / "again").read_text() == path.read_text()


@pytest.fixture
def saved(elsewhere, tmp_path):
    path = tmp_path / "fit.json"
    path.write_bytes(elsewhere["condition"][0][0].read_bytes())
    return path


def edit(path, change):
    document = json.loads(path.read_text())
    change(document["content"])
    path.write_text(json.dumps(document | {"sha256": checksum(document["content"])}))


def test_the_file_holds_no_rows(tmp_path):
    fitted().save(tmp_path / "small")
    fitted(data=simulated(900)).save(tmp_path / "large")
    text = (tmp_path / "small").read_text()
    assert "subject-" not in text
    assert not any(repr(value) in text for value in (*DATA.x.tolist(), *DATA.y.tolist()))
    assert (tmp_path / "large").stat().st_size < 1.5 * len(text)
    with pytest.raises(tq.TransQError, match="rows"):
        tq.load(tmp_path / "small").bootstrap(5)


def test_own_functions_are_named_and_passed_back(tmp_path):
    def log(x):
        return x**3

    def allowed(rows, action):
        return (rows.x <= 1) | (action == "wait")

    fit = tq.qlearn("y ~ a * log(x) + special.expit(x)", DATA, **LONG, feasible=allowed)
    fit.save(tmp_path / "fit")
    with pytest.raises(tq.TransQError, match=r"'log', 'special\.expit'.*functions="):
        tq.load(tmp_path / "fit", [allowed])
    with pytest.raises(tq.TransQError, match="in full"):
        tq.load(tmp_path / "fit", {"special": special})
    again = tq.load(tmp_path / "fit", {"log": log, "allowed": allowed, "special.expit": special.expit})
    for each in (again, pickle.loads(pickle.dumps(again)), pickle.loads(pickle.dumps(fit))):
        assert_same(outputs(each, DATA), outputs(fit, DATA))


def test_what_could_not_be_loaded_is_not_saved(saved):
    from sklearn.linear_model import Ridge

    own = patsy.stateful_transform(patsy.state.Center)  # noqa: F841
    refused = {
        "pickle": fitted(method=tq.TwoStep(Ridge(), Ridge())),
        "Define it with def": fitted(feasible=lambda rows, action: rows.x < 9),
        "stateful": fitted("y ~ a + own(x)"),
        "np.sinc.*function of your own": fitted("y ~ a + np.sinc(x)"),
        r"\.apply": fitted("y ~ a + x.apply(np.abs)"),
        "math.pi": fitted("y ~ a + I(x * math.pi)"),
    }
    before = saved.read_text()
    for message, fit in refused.items():
        with pytest.raises(tq.TransQError, match=f"cannot be saved.*{message}"):
            fit.save(saved)
        assert pickle.loads(pickle.dumps(fit)).predict(DATA).equals(fit.predict(DATA))
    assert saved.read_text() == before


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "np.save(PATH, Q('x'))",
        "Q('x').to_csv(PATH)",
        "Q('x').apply('to_csv', args=(PATH,))",
        "Q('x').map(np.load)",
        "pd.read_pickle(PATH)",
        "np.log.__class__",
        "Q('x').__class__",
        "I(np).sum(Q('x'))",
        "(lambda: 1)()",
        "[v for v in Q('x')]",
        "f'{Q}'",
        "(v := Q('x'))",
        "log(**{'x': 1})",
        "_column0",
        "Q('x'",
    ],
)
def test_code_outside_the_whitelist_is_refused_before_it_is_compiled(code, saved, monkeypatch):
    code = code.replace("PATH", repr(str(saved.with_name("written.npy"))))
    edit(saved, lambda content: content["expressions"][-1].update(code=code))
    compiled, compiler = [], expression._Compiler
    monkeypatch.setattr(expression, "_Compiler", lambda term: compiled.append(term.code) or compiler(term))
    with pytest.raises(tq.TransQError, match=r"known functions|not valid code"):
        tq.load(saved)
    assert code not in compiled
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: pickle.dumps([1]), "not a transq file"),
        (lambda text: "id,x\n1,2\n", "not a transq file"),
        (lambda text: "[1]", "not a transq file"),
        (lambda text: "[" * 100_000, "not a transq file"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer transq.*Upgrade"),
        (lambda text: text.replace('"version": 3', '"version": "3"'), "damaged"),
        (lambda text: text.replace('"gamma": 1.0', '"gamma": 0.5'), "checksum"),
        (lambda text: text.replace('"gamma": 1.0', '"gamma": NaN'), "checksum"),
    ],
)
def test_spoilt_files_get_a_clear_error(spoil, message, saved):
    spoilt = spoil(saved.read_text())
    saved.write_bytes(spoilt if isinstance(spoilt, bytes) else spoilt.encode())
    with pytest.raises(tq.TransQError, match=message):
        tq.load(saved)


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content.pop("stages"),
        lambda content: content.update(stages=[]),
        lambda content: content["stages"][0]["pooled"].pop(),
        lambda content: content["stages"][0].update(candidates=[True]),
        lambda content: content["stages"][0].update(label={"object": "x"}),
        lambda content: content["stages"][0]["coding"]["products"].pop(),
        lambda content: content["stages"][0]["coding"]["factors"][0].update(expression=99),
        lambda content: content["report"].update(notes=3),
    ],
)
def test_content_of_the_wrong_shape_is_called_damaged(change, saved):
    edit(saved, change)
    with pytest.raises(tq.TransQError, match="damaged"):
        tq.load(saved)


def test_unknown_keys_absent_details_and_layout_do_not_matter(saved):
    expected = outputs(tq.load(saved), DATA)

    def change(content):
        content["later"] = content["stages"][0]["later"] = content["stages"][0]["details"]["later"] = {"a": 1}
        del content["stages"][1]["details"]["curves"]

    edit(saved, change)
    saved.write_text(json.dumps(json.loads(saved.read_text()), indent=2, sort_keys=True))
    assert_same(outputs(tq.load(saved), DATA), expected)


def test_a_failed_write_leaves_the_old_file_whole(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before, fit = saved.read_text(), fitted()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tq.TransQError, match="No space"):
        fit.save(saved)
    assert saved.read_text() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_again_keeps_the_files_permissions(saved):
    saved.chmod(0o600)
    mode = saved.stat().st_mode
    tq.load(saved).save(saved)
    assert saved.stat().st_mode == mode


def test_bad_paths(saved):
    fit = tq.load(saved)
    for call in (tq.load, fit.save):
        for path in (saved.parent, saved.parent / "absent" / "fit.json", 3, None):
            with pytest.raises(tq.TransQError, match=r"cannot be|name of a file"):
                call(path)


@pytest.mark.parametrize(
    "term",
    [
        "I(age in [30, 40]) + I(site not in ('city',))",
        "I(age * 2 ** (1 / 2)) + I(age ** -0.5) + I(10 ** -2 * severity)",
        "I(30 < age < 50 and not female) + I(age > 60 or anxiety == 1)",
        "C(site, Treatment(reference='rural')) + C(female, [[0], [2]]) + C(anxiety, Sum, levels=[1, 0])",
        "te(cr(age, df=3), cc(severity, df=3), constraints='center') + standardize(response, ddof=1)",
        "np.log2(age) + np.fmod(age, 7) + np.where(female, age, 0) + pd.cut(age, [0, 40, 99], labels=False)",
        "age.fillna(0).clip(30, 60) + age.between(30, 40) + site.str.contains('ur') + Q('severity').values",
        "site.map({'rural': 1, 'city': 2}).fillna(0) + as.character(female) + `adherence`",
    ],
)
def test_all_documented_syntax_can_be_saved(term, tmp_path):
    trial = tq.datasets.load_trial()
    fit = tq.qlearn(f"Y ~ A1 + {term}", trial, action="A1")
    fit.save(tmp_path / "fit")
    assert tq.load(tmp_path / "fit").predict(trial).equals(fit.predict(trial))


@pytest.mark.parametrize("start", [b"id,age\n", b'{"version": 1, "content": [', b"\0"])
def test_a_large_foreign_file_is_refused_without_being_read(start, tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.write(start)
        file.truncate(2**40)  # a terabyte, which takes no room on disk
    with pytest.raises(tq.TransQError, match="not a transq file"):
        tq.load(tmp_path / "large")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_large_file_opens_after_a_tool_has_sorted_its_keys(saved, encoding):
    expected = tq.load(saved).params
    saved.write_text(json.dumps(json.loads(saved.read_text()), sort_keys=True, indent=100), encoding=encoding)
    assert saved.stat().st_size > 200_000
    assert tq.load(saved).params.equals(expected)
