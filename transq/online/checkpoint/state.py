"""An agent's plan and progress, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...api import Call
from ...errors import check_choice, check_integer, check_optional_integer
from ...fit import Fit
from ...storage import Functions, read_fit, write_fit
from ...storage.codecs import Codec, expect, fields, list_of, optional, pairs, typed
from ...storage.values import FLAG, INTEGER, LABELS, MATRIX, NUMBER, TEXT, VALUE
from ..log import Log
from ..plan import STRATEGIES, Plan
from ..progress import Progress
from ..thompson import n_drawn
from .frames import FRAME
from .methods import as_in_version_1, read_method, write_method


def _write_random(rng: np.random.Generator) -> list[str]:
    """As text, since many JSON readers round integers of 128 bits."""
    state = rng.bit_generator.state
    return [str(n) for n in (*state["state"].values(), state["has_uint32"], state["uinteger"])]


def _read_random(saved: Any) -> np.random.Generator:
    state, increment, has_spare, spare = map(int, saved)
    bits = np.random.PCG64(0)
    position: Any = {"state": state, "inc": increment}
    bits.state = {"bit_generator": "PCG64", "state": position, "has_uint32": has_spare, "uinteger": spare}
    return np.random.Generator(bits)


_ROWS = list_of(Codec(VALUE.write, lambda saved: typed(VALUE.read(saved), dict)))
_EPISODES = Codec(
    lambda episodes: [{"id": VALUE.write(key), "rows": _ROWS.write(rows)} for key, rows in episodes.items()],
    lambda saved: {VALUE.read(episode["id"]): _ROWS.read(episode["rows"]) for episode in saved},
)
_KEYS = fields(dict, {"id": TEXT, "stage": TEXT, "task": TEXT, "action": VALUE})
_CALL = fields(dict, {"target": VALUE, "gamma": NUMBER, "seed": INTEGER, "minimize": FLAG, "missing": TEXT})
_LOG = fields(dict, {"finished": _EPISODES, "open": _EPISODES})
_PLAN = fields(
    dict,
    {
        "shows_task": FLAG,
        "explore": Codec(int, lambda saved: check_integer("explore", saved)),
        "refit_every": Codec(VALUE.write, lambda saved: check_optional_integer("refit_every", saved, 1)),
        "strategy": Codec(str, lambda saved: check_choice("strategy", saved, STRATEGIES)),
        "columns": LABELS,
        "source": optional(FRAME),
    },
)
_PROGRESS = fields(
    dict,
    {
        "kinds": pairs(TEXT, TEXT),
        "due": optional(INTEGER),
        "draws": optional(
            list_of(Codec(MATRIX.write, lambda saved: MATRIX.read(saved) if saved else np.zeros((0, 1))))
        ),
        "warned": Codec(sorted, list_of(TEXT, set).read),
        "random": Codec(_write_random, _read_random),
    },
    {"random": "rng"},
)


def _argument(name: str, functions: Functions) -> Codec:
    """An argument that is a value, or one of the caller's functions."""
    return Codec(
        lambda v: {"function": functions.add_argument(name, v)} if callable(v) else {"value": VALUE.write(v)},
        lambda saved: functions.get(saved["function"]) if "function" in saved else VALUE.read(saved["value"]),
    )


def _stage_table(functions: Functions) -> dict[str, Codec]:
    method, feasible = Codec(write_method, read_method), _argument("feasible", functions)
    return {"label": VALUE, "formula": TEXT, "actions": LABELS, "method": method, "feasible": feasible}


def write_agent(plan: Plan, progress: Progress, functions: Functions) -> dict[str, Any]:
    call, table = plan.call, _stage_table(functions)
    stages = zip(plan.stages, call.formula, plan.actions, call.method, call.feasible, strict=True)
    return {
        "keys": _KEYS.write(call),
        **_CALL.write(call),
        **_PLAN.write(plan),
        "exploration": _argument("exploration", functions).write(plan.exploration),
        "stages": [{key: table[key].write(v) for key, v in zip(table, row, strict=True)} for row in stages],
        "scope": functions.write_captured(plan.texts.expressions(plan.columns, plan.scope), plan.scope),
        **_LOG.write(progress.log),
        **_PROGRESS.write(progress),
        "waiting": LABELS.write(key for key in progress.log.open if key in progress.waiting),
        "fit": None if progress.fit is None else write_fit(progress.fit, functions),
    }


def read_agent(saved: dict[str, Any], functions: Functions, version: int) -> tuple[Plan, Progress]:
    defaults: dict[str, Any] = {"minimize": False, "strategy": "greedy", "draws": None, "missing": "drop"}
    saved = defaults | saved
    labels, formulas, actions, methods, rules = (
        [codec.read(stage[key]) for stage in saved["stages"]]
        for key, codec in _stage_table(functions).items()
    )
    if version == 1:
        methods = [as_in_version_1(method, has_source=saved["source"] is not None) for method in methods]
    call = Call(formulas, **_KEYS.read(saved["keys"]), **_CALL.read(saved), method=methods, feasible=rules)
    scope = functions.read_captured(saved["scope"])
    exploration = _argument("exploration", functions).read(saved["exploration"])
    plan = Plan(call, tuple(labels), actions, scope=scope, exploration=exploration, **_PLAN.read(saved))

    log, waiting = Log(**_LOG.read(saved)), set(LABELS.read(saved["waiting"]))
    fit = None if saved["fit"] is None else Fit(*read_fit(saved["fit"], functions), training=None)
    for rows in (*log.finished.values(), *log.open.values()):
        expect(
            bool(rows) and [row[str(call.stage)] for row in rows] == labels[: len(rows)],
            "an episode's stages are wrong",
        )
    expect(waiting <= log.open.keys() - log.finished.keys(), "its episodes disagree")
    expect(fit is None or (fit.policy.sign < 0) == call.minimize, "its fit has another aim")
    expect(fit is None or len(fit.stages) == len(labels), "its fit has other stages")
    progress = Progress(log=log, waiting=waiting, fit=fit, **_PROGRESS.read(saved))
    sizes = list(map(n_drawn, fit.policy.rules)) if fit and plan.strategy == "thompson" else []
    draws = progress.draws or []
    is_matched = progress.draws != [] and [len(each) for each in draws] == sizes
    expect(is_matched, "its draws do not match its fit")
    expect(all(each.shape[1] and np.isfinite(each).all() for each in draws), "its draws are not numbers")
    return plan, progress
