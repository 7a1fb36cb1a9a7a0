"""An agent's checkpoint, to and from the file."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ..api import Call
from ..errors import check_integer
from ..online.agent import Agent
from ..online.names import conditions_of, resolved_code
from ..online.plan import Plan
from ..online.progress import Progress
from .fits import read_fit, write_fit
from .frames import read_frame, write_frame
from .functions import Functions
from .methods import read_method, write_method
from .values import expect, list_of, read_value, typed, write_value
from .whitelist import check_code


def write_agent(agent: Agent, functions: Functions) -> dict[str, Any]:
    plan, progress = agent._plan, agent._progress
    call, random = plan.call, progress.rng.bit_generator.state
    own: set[str] = set()
    libraries: dict[str, str] = {}
    for name, code, used in resolved_code(
        call.formula, conditions_of(call.feasible), plan.columns, plan.scope
    ):
        named = functions.write_scope(name, code, used)
        own, libraries = own | set(named["functions"]), libraries | named["libraries"]
    settings = {k: v for k, v in plan.scope.items() if not callable(v) and not isinstance(v, ModuleType)}
    stages = zip(plan.stages, call.formula, plan.actions, call.method, call.feasible, strict=True)
    return {
        "keys": {"id": call.id, "stage": call.stage, "task": call.task, "action": write_value(call.action)},
        "target": write_value(call.target),
        "shows_task": plan.shows_task,
        "gamma": float(call.gamma),
        "seed": int(call.seed),
        "explore": plan.explore,
        "refit_every": plan.refit_every,
        "exploration": _write_argument("exploration", plan.exploration, functions),
        "stages": [
            {
                "label": write_value(label),
                "formula": formula,
                "actions": write_value(list(actions)),
                "method": write_method(method),
                "feasible": _write_argument("feasible", feasible, functions),
            }
            for label, formula, actions, method, feasible in stages
        ],
        "columns": write_value(list(plan.columns)),
        "scope": {
            "functions": sorted(own),
            "libraries": libraries,
            "settings": {name: write_value(value) for name, value in settings.items()},
        },
        "source": None if plan.source is None else write_frame(plan.source),
        "finished": _write_episodes(progress.finished),
        "open": _write_episodes(progress.open),
        "waiting": write_value([key for key in progress.open if key in progress.waiting]),
        "kinds": [write_value(list(pair)) for pair in progress.kinds.items()],
        "due": progress.due,
        "warned": sorted(progress.warned),
        # As text, since many JSON readers round integers of 128 bits.
        "random": [str(n) for n in (*random["state"].values(), random["has_uint32"], random["uinteger"])],
        "fit": None if progress.fit is None else write_fit(progress.fit, functions),
    }


def read_agent(saved: dict[str, Any], functions: Functions) -> Agent:
    keys, stages, named = saved["keys"], saved["stages"], saved["scope"]
    call = Call(
        formula=[typed(stage["formula"], str) for stage in stages],
        action=read_value(keys["action"]),
        id=typed(keys["id"], str),
        stage=typed(keys["stage"], str),
        task=typed(keys["task"], str),
        target=read_value(saved["target"]),
        gamma=saved["gamma"],
        method=[read_method(stage["method"]) for stage in stages],
        feasible=[_read_argument(stage["feasible"], functions) for stage in stages],
        seed=saved["seed"],
    )
    columns = tuple(read_value(typed(saved["columns"], list)))
    scope = {name: read_value(value) for name, value in named["settings"].items()} | functions.read_scope(
        named
    )
    # A refit parses the text again, so it is the text that must pass the whitelist.
    for name, code, _ in resolved_code(call.formula, conditions_of(call.feasible), columns, scope):
        check_code(name, code, named["functions"], named["libraries"])
    plan = Plan(
        call=call,
        stages=tuple(read_value(stage["label"]) for stage in stages),
        actions=[tuple(read_value(typed(stage["actions"], list))) for stage in stages],
        columns=columns,
        scope=scope,
        source=None if saved["source"] is None else read_frame(saved["source"]),
        shows_task=typed(saved["shows_task"], bool),
        explore=check_integer("explore", saved["explore"]),
        refit_every=None
        if saved["refit_every"] is None
        else check_integer("refit_every", saved["refit_every"], 1),
        exploration=_read_argument(saved["exploration"], functions),
    )
    progress = Progress(
        rng=_read_random(saved["random"]),
        due=typed(saved["due"], int, None),
        finished=_read_episodes(saved["finished"], len(stages)),
        open=_read_episodes(saved["open"], len(stages)),
        waiting=set(read_value(typed(saved["waiting"], list))),
        kinds=dict(read_value(typed(saved["kinds"], list))),
        warned=set(list_of(saved["warned"], str)),
        fit=None if saved["fit"] is None else read_fit(saved["fit"], functions),
    )
    expect(progress.waiting <= progress.open.keys() - progress.finished.keys(), "its episodes disagree")
    expect(progress.fit is None or len(progress.fit.stages) == len(stages), "its fit has other stages")
    return Agent._resume(plan, progress)


def _write_argument(name: str, value: Any, functions: Functions) -> dict[str, Any]:
    return (
        {"function": functions.add_argument(name, value)}
        if callable(value)
        else {"value": write_value(value)}
    )


def _read_argument(saved: dict[str, Any], functions: Functions) -> Any:
    return functions.get(saved["function"]) if "function" in saved else read_value(saved["value"])


def _write_episodes(episodes: Mapping[Any, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    return [{"id": write_value(key), "rows": write_value(rows)} for key, rows in episodes.items()]


def _read_episodes(saved: Any, horizon: int) -> dict[Any, list[dict[str, Any]]]:
    episodes = {read_value(episode["id"]): list_of(read_value(episode["rows"]), dict) for episode in saved}
    expect(all(0 < len(rows) <= horizon for rows in episodes.values()), "an episode has the wrong length")
    return episodes


def _read_random(saved: Any) -> np.random.Generator:
    state, increment, has_spare, spare = map(int, saved)
    bits = np.random.PCG64(0)
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": state, "inc": increment},
        "has_uint32": has_spare,
        "uinteger": spare,
    }
    return np.random.Generator(bits)
