"""Fuzz the formula code and the loader, under caps on memory and time.

A generated formula agrees with patsy and with plain arithmetic, or raises `TransQError`. A mangled formula or
file works or raises `TransQError`. The tests run a few seeds of each; `--runs` runs many.
"""

from __future__ import annotations

import copy
import functools
import json
import random
import re
import resource
import signal
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy

import transq as tq
from transq.storage.envelope import checksum

from .common import options, print_table

MEMORY, SECONDS = 4 * 10**9, 10


@functools.cache
def frame() -> pd.DataFrame:
    rng, n = np.random.default_rng(0), 200
    data = pd.DataFrame({name: rng.uniform(0.5, 2, n) for name in "xzwy"})
    labels = {"g": ["u", "v", "w"], "h": ["f", "m"]}
    data = data.assign(**{name: pd.Series(rng.choice(of, n), dtype=object) for name, of in labels.items()})
    return data.assign(
        a=rng.integers(2, size=n), k=rng.integers(1, 4, n), id=np.arange(n) // 2, t=np.arange(n) % 2
    )


FACTORS = [
    "a",
    "x",
    "z",
    "w",
    "g",
    "h",
    "C(k)",
    "C(a)",
    "np.log(x)",
    "I(x * z)",
    "center(w)",
    "I(x > 1)",
    "bs(z, 4)",
]


def right_side(rng: random.Random, depth: int = 3) -> str:
    if not depth or rng.random() < 0.2:
        return rng.choice([*FACTORS, *FACTORS, "0", "1", "-1", "+1"])
    if rng.random() < 0.1:
        return f"({right_side(rng, depth - 1)}) ** {rng.randint(1, 3)}"
    text = f"{right_side(rng, depth - 1)} {rng.choice('+++++--**:/')} {right_side(rng, depth - 1)}"
    return f"({text})" if rng.random() < 0.4 else text


def left_side(rng: random.Random, depth: int = 3) -> str:
    if not depth or rng.random() < 0.2:
        return rng.choice(["y", "y", "x", "z", "k", "0", "1", "2", "0.5", "-1"])
    inner = left_side(rng, depth - 1)
    if rng.random() < 0.3:
        return rng.choice(["-{}", "+{}", "({})", "({})^2", "abs({})", "I({})", "({}) ** 2"]).format(inner)
    return f"{inner} {rng.choice('+-*/')} {left_side(rng, depth - 1)}"


def least_squares(formula: str, **keys: Any) -> tq.Fit | None:
    """The fit, or None if the formula is refused."""
    try:
        return tq.qlearn(formula, frame(), action="a", method=tq.OLS(), **keys)
    except tq.TransQError:
        return None


def terms(seed: int) -> str:
    """The columns, and the Q-values under each action, are patsy's."""
    text, data = right_side(random.Random(seed)), frame()
    fit = least_squares(f"y ~ {text}")
    try:
        design = patsy.dmatrix(re.sub(r"\+ -1(?! [*:/])", "- 1", text), data)  # + -1 is read as in R
    except patsy.PatsyError:
        assert fit is None, text
        return "refused"
    if fit is None:
        assert not design.shape[1], text
        return "refused"
    assert list(fit.params[1].index) == design.design_info.column_names, text
    fitted = design @ np.linalg.lstsq(design, data["y"], rcond=1e-13)[0]
    if fit.params.notna().all():
        np.testing.assert_allclose(fit.fittedvalues[1], fitted, atol=1e-5, err_msg=text)
    for action in (0, 1):
        (under,) = patsy.build_design_matrices([design.design_info], data.assign(a=action))
        expected = under @ fit.params.fillna(0).to_numpy()
        scale = np.abs(under) @ np.abs(fit.params.fillna(0).to_numpy())
        assert (np.abs(fit.predict(data)[action] - expected) <= 1e-8 * (1 + scale)).all(), text
    return "agreed"


def rewards(seed: int) -> str:
    """The reward is the left side's arithmetic."""
    text = left_side(random.Random(seed))
    fit = least_squares(f"{text} ~ a")
    try:
        with np.errstate(all="ignore"):
            expected = eval(text.replace("^", "**"), {"I": lambda x: x}, dict(frame()))
    except ZeroDivisionError:
        expected = np.inf
    if fit is None:
        assert np.ndim(expected) == 0 or np.isinf(expected).any() or np.isnan(expected).all(), text
        return "refused"
    np.testing.assert_allclose(fit.pseudo_responses[1], expected, rtol=1e-12, atol=1e-12, err_msg=text)
    return "agreed"


FORMULAS = [
    "y - x ~ a * (z + g) + lag(y, fill=0) + I(g %in% c('u', 'v')) - 1",
    "log(y, 2) ~ C(a, Sum):bs(x, df=4) + poly(z, 2) + ns(w, 3) + cut(x, c(0, 1, Inf), right=FALSE)",
    "I(y > 1) ~ a * relevel(as.factor(k), ref='2') + ifelse(!is.na(x) & h == 'f', z, 0) + scale(w, scale=FALSE)",
    "y ~ a * . + (x + z + w)^2 + te(cr(x, df=3), cc(z, df=3)) + factor(k, levels=1:3) + `x`:Q('z') + np.exp(x)",
]
PIECES = [
    *"()[]{}~+-*/:^|&!=<>,.'\"`%$#@\\; \n\t0129é",
    "**",
    "%in%",
    "%%",
    "1e308",
    "99999",
    "9**9**9",
    "df=",
    "NA",
]
PIECES += [
    "lag(",
    "C(",
    "I(",
    "c(",
    "cr(",
    "bs(",
    "poly(",
    "cut(",
    "seq(",
    "range(",
    "lambda:",
    " for ",
    " if ",
    "_in_",
]


def mangled(rng: random.Random, text: str) -> str:
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 2, 5, 20])
        repeated = text[start:stop] * rng.choice([2, 30, 1000])
        text = text[:start] + rng.choice(["", rng.choice(PIECES), rng.choice(PIECES), repeated]) + text[stop:]
    return text


def texts(seed: int) -> str:
    """A mangled formula fits and predicts, or is refused."""
    rng = random.Random(seed)
    text = mangled(rng, rng.choice(FORMULAS))
    try:
        fit = least_squares(text, id="id", stage="t")
        if fit is not None:
            fit.predict(frame())
    except tq.TransQError:
        return "refused"
    except Exception as error:
        raise AssertionError(text[:500]) from error
    return "refused" if fit is None else "worked"


@functools.cache
def documents() -> list[dict[str, Any]]:
    keys = {"action": "a", "id": "id", "stage": "t", "feasible": {1: "g != 'u' | x > 0"}}
    saved = [tq.qlearn(text, frame(), **keys) for text in FORMULAS]
    agent = tq.Agent(
        FORMULAS[0], frame().head(40), **keys, actions=[0, 1], horizon=2, explore=2, refit_every=1
    )
    play(agent, range(1000, 1003))
    with tempfile.TemporaryDirectory() as folder:
        for number, thing in enumerate([*saved, agent, agent]):
            thing.save(Path(folder, f"{number}.json"))
        return [json.loads(path.read_text()) for path in sorted(Path(folder).iterdir())]


def play(agent: tq.Agent, episodes: range) -> None:
    for episode in episodes:
        for row in frame().iloc[[episode % 97, episode % 89]].to_dict("records"):
            agent.act(episode, {name: row[name] for name in ("x", "z", "g")})
            agent.observe(episode, {"y": row["y"]})


ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    10**9,
    10**400,
    1e308,
    "nan",
    "",
    "x",
    [],
    {},
    [[]],
    [None],
    {"dict": 1},
    "Q('x')",
]


def files(seed: int) -> str:
    """A file with a valid checksum and mangled content opens and works, or is refused."""
    rng = random.Random(seed)
    document = copy.deepcopy(rng.choice(documents()))
    parent, key, trail = document, "content", []
    while (
        isinstance(parent[key], dict | list) and parent[key] and (parent is document or rng.random() < 0.85)
    ):
        parent = parent[key]
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        trail.append(key)
    old = parent[key]
    if rng.random() < 0.15:
        del parent[key]
    else:
        parent[key] = (
            mangled(rng, old) if isinstance(old, str) and rng.random() < 0.6 else rng.choice(ODD_VALUES)
        )
    return tried(document, f"{trail}: {old!r:.80}")


def tried(document: dict[str, Any], change: str) -> str:
    """Whether a changed file "worked" or was "refused"."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mangled.json")
        path.write_text(json.dumps(document | {"sha256": checksum(document["content"])}))
        try:
            opened = tq.load(path)
            if isinstance(opened, tq.Agent):
                play(opened, range(2000, 2002))
                opened.history.to_numpy()
            else:
                opened.recommend(frame())
                opened.summary().as_text()
        except tq.TransQError:
            return "refused"
        except Exception as error:
            raise AssertionError(change) from error
    return "worked"


CHECKS = {check.__name__: check for check in (terms, rewards, texts, files)}


class TooSlow(BaseException):
    """It is no Exception, so that nothing under test can catch it."""


def _stop(*_: Any) -> None:
    raise TooSlow


if __name__ == "__main__":
    arguments = options(__doc__, 10_000, CHECKS)
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.signal(signal.SIGALRM, _stop)
    rows = []
    for name in arguments.only:
        outcomes = Counter({"failed": 0})
        for seed in range(arguments.runs):
            signal.alarm(SECONDS)
            try:
                outcomes[CHECKS[name](seed)] += 1
            except (Exception, TooSlow) as error:
                outcomes["failed"] += 1
                print(f"{name}({seed}): {error!r:.300} {error.__cause__!r:.200}", flush=True)
            signal.alarm(0)
        rows.append({"Check": name, **outcomes})
    print_table(f"Outcomes of {arguments.runs:,} seeds", rows)
