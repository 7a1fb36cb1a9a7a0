"""Timings and memory, as ratios within one run. Run it on an idle machine."""

from __future__ import annotations

import gc
import multiprocessing
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import transq as tq
from transq.solvers import Design, Problem, solve

from . import designs
from .common import LONG, options, print_table, seconds
from .workloads import Glmnet, hand_written, scikit_learn, sepsis_shaped

ROUNDS = 5  # in which the fits take turns, since a shared machine's speed drifts within a minute


def solver() -> None:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10_000, 405))
    y, penalty = x[:, :20] @ rng.normal(size=20) + rng.standard_normal(len(x)), 0.02
    b, found = cp.Variable(x.shape[1]), {}

    def plain() -> None:
        cp.Problem(cp.Minimize(cp.sum_squares(y - x @ b) / (2 * len(y)) + penalty * cp.norm1(b))).solve(
            cp.CLARABEL
        )
        found["Plain cvxpy (Clarabel)"] = b.value

    def ours() -> None:
        found["transq, from the rows"] = solve(
            Problem.plain(Design.from_dense(x).gram(np.ones(len(y))), y), penalty
        ).coef

    ours()
    times = [seconds(ours, 5), seconds(plain, 1)]
    rows = [
        {"Solver": name, "Seconds": f"{took:.3f}", "Ratio": f"{took / times[0]:.0f}"}
        | {"Objective": f"{np.mean((y - x @ coef) ** 2) / 2 + penalty * np.abs(coef).sum():.10f}"}
        for (name, coef), took in zip(found.items(), times, strict=True)
    ]
    print_table("One exact solve, n = 10,000 and p = 405", rows)


def _last_stage_error(fit: Any, test: pd.DataFrame) -> float:
    q = fit.predict(test, stage=fit.stages[-1])
    return float(
        np.mean((test["R"] - q.to_numpy()[np.arange(len(q)), q.columns.get_indexer(test["A"])]) ** 2)
    )


def _round(
    formulas: list[str], data: pd.DataFrame, test: pd.DataFrame, has_r: bool
) -> dict[str, tuple[float, float]]:
    """The seconds and the held-out error of each fit in turn."""
    start = time.perf_counter()
    fit = tq.qlearn(formulas, data, **LONG)
    results = {"transq": (time.perf_counter() - start, _last_stage_error(fit, test))}
    others = {"scikit-learn loop": scikit_learn, **({"cv.glmnet calls alone": Glmnet()} if has_r else {})}
    for peer, regress in others.items():
        took, predict = hand_written(formulas, data, regress)
        results[peer] = (getattr(regress, "seconds", took), float(np.mean((test["R"] - predict(test)) ** 2)))
    return results


def peers() -> None:
    cases = {}
    for name, dense in (("sparse", False), ("dense", True)):
        formula, data = sepsis_shaped(2000, 10_000, 4, dense=dense)
        cases[f"12,000 subjects, 405 columns, 4 stages, {name} truth"] = (
            [formula] * 4,
            data,
            sepsis_shaped(20_000, 0, 4, dense=dense, seed=1)[1],
        )
    cases["The paper's design, 30 + 40 subjects"] = (
        designs.PAPER.formulas,
        tq.simulate.cohorts(designs.paper(30, 40)),
        designs.PAPER.sample(20_000, 1),
    )
    has_r, rows = Glmnet.is_installed(), []
    for name, (formulas, data, test) in cases.items():
        test = test[test["stage"] == len(formulas)]
        tq.qlearn(formulas, data, **LONG)
        rounds = [_round(formulas, data, test, has_r) for _ in range(ROUNDS)]
        ours = np.array([each["transq"][0] for each in rounds])
        for peer in rounds[0]:
            took, error = np.array([each[peer] for each in rounds]).T
            ratios = took / ours
            rows.append(
                {"Data": name, "Fit": peer, "Seconds": f"{np.median(took):.2f}"}
                | {"Ratio": f"{np.median(ratios):.1f}"}
                | {"Range": "" if peer == "transq" else f"{ratios.min():.1f} to {ratios.max():.1f}"}
                | {"Held-out error": f"{error.mean():.3f}"}
            )
    print_table(
        "The default call beside its peers" + ("" if has_r else " (R's glmnet is absent, so it is left out)"),
        rows,
    )


def _measured(sizes: tuple[int, int, int], shape: dict[str, int]) -> dict[str, Any]:
    """Fit in a fresh process, so that its peak memory is this fit's."""
    tq.qlearn(*sepsis_shaped(300, 900, 2), **LONG)
    formula, data = sepsis_shaped(*sizes, **shape)
    start = time.perf_counter()
    fit = tq.qlearn(formula, data, **LONG)
    took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    columns = len(fit.params[1])
    error = _last_stage_error(fit, sepsis_shaped(2000, 0, 1, **shape, seed=1)[1])
    return {
        **{
            "Subjects": f"{sizes[0] + sizes[1]:,}",
            "Stages": sizes[2],
            "Columns": f"{columns:,}",
            "Seconds": f"{took:.1f}",
        },
        **{"Peak GB": f"{peak / 1e9:.2f}", "Frame GB": f"{data.memory_usage().sum() / 1e9:.2f}"},
        **{"Dense designs GB": f"{len(data) * columns * 8e-9:.2f}", "Held-out error": f"{error:.3f}"},
    }


def scale() -> None:
    cases = [
        ((9239, 11_704, 20), {}),
        ((92_390, 117_040, 20), {}),
        ((200, 2000, 2), {"p": 2499, "actions": 2}),
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table("Size and memory of the default call", pool.starmap(_measured, cases, chunksize=1))


def growth() -> None:
    rows = []
    for stages in (10, 100, 1000):
        fit = partial(tq.qlearn, *sepsis_shaped(40, 120, stages, p=8, actions=2), **LONG)
        took = seconds(fit, 3 if stages < 1000 else 1)
        rows.append(
            {"Stages": f"{stages:,}", "Seconds": f"{took:.2f}", "For each stage": f"{took / stages:.3f}"}
        )
    print_table("A fit to 160 subjects", rows)

    rows = []
    for actions in (12, 25, 50):
        formula, data = sepsis_shaped(4000, 0, 1, p=8, actions=actions)
        conditions = {a: f"x{a % 8} < {1 + a / 50}" for a in range(1, actions)}
        for action, condition in conditions.items():
            data.loc[(data["A"] == action) & ~data.eval(condition), "A"] = 0
        fit = tq.qlearn(formula, data, action="A", feasible=conditions)
        took = seconds(fit.simplify, 1)
        tracemalloc.start()
        fit.simplify()
        rows.append(
            {
                "Actions": actions,
                "Seconds": f"{took:.1f}",
                "MB": f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}",
            }
        )
        tracemalloc.stop()
    print_table("A tree of depth 2 on 4,000 subjects, when all actions but one may be infeasible", rows)


def bootstrap() -> None:
    formula, large = sepsis_shaped(2000, 10_000, 2)
    cases = {
        "The paper's design, 70 + 300": (designs.PAPER.formulas, tq.simulate.cohorts(designs.paper(70, 300))),
        "12,000 subjects, 405 columns": (formula, large),
    }
    rows = []
    for name, (formulas, data) in cases.items():
        fit = tq.qlearn(formulas, data, **LONG)
        fit.bootstrap(10, progress=False)
        calls = 1000 * seconds(partial(tq.qlearn, formulas, data, **LONG, method=fit.tuned_methods), 25)
        took = seconds(partial(fit.bootstrap, 1000, progress=False), 1)
        rows.append(
            {
                "Data": name,
                "1,000 replicates": f"{took:.1f}",
                "1,000 calls": f"{calls:.0f}",
                "Ratio": f"{calls / took:.1f}",
            }
        )
    print_table(
        "Seconds for the default intervals, and for qlearn at the same penalties (1,000 times the median of 25)",
        rows,
    )
    n_boot = int(60_000 / took)
    one, two = (seconds(partial(fit.bootstrap, n_boot, n_jobs=n, progress=False), 1) for n in (1, 2))
    print_table(
        f"{n_boot:,} replicates",
        [{"One worker": f"{one:.0f}", "Two workers": f"{two:.0f}", "Ratio": f"{one / two:.2f}"}],
    )


def _feed(stream: tq.Stream, n: int, seed: int) -> None:
    for step in designs.PAPER.sample(n, seed).to_dict("records"):
        stream.add(step["id"], step)


def stream() -> None:
    model, rows = designs.PAPER, []
    for name, method in {"TransLasso()": None, "TransLasso.paper()": tq.TransLasso.paper()}.items():
        flow = tq.Stream(model.formulas, action="A", horizon=2, method=method, sweep_every=None)
        flow.extend(tq.simulate.cohorts(designs.paper(2000, 8000)))
        flow.sweep()
        times = []
        for seed in range(15):
            _feed(flow, 20, seed)
            times.append(seconds(flow.sweep, 1))
        refit = partial(tq.qlearn, model.formulas, flow.history, **LONG, method=flow.tuned_methods)
        batch, gap = seconds(refit, 9), (refit().params - flow.params).abs().max()
        rows.append({"Method": name, "Sweep": f"{np.median(times):.4f}", "Refit": f"{batch:.3f}"})
        rows[-1] |= {"Ratio": f"{batch / np.median(times):.1f}", "Largest difference": f"{gap:.0e}"}
    print_table("Seconds for a sweep that takes in 20 new episodes, with 10,000 buffered", rows)

    flow = tq.Stream(model.formulas, action="A", horizon=2, capacity=500)
    flow.extend(designs.PAPER_SOURCE.sample(500), task="source")
    flow.sweep()
    tracemalloc.start()
    held = {}
    for thousand in range(1, 21):
        _feed(flow, 1000, thousand)
        gc.collect()
        if thousand in (2, 20):
            held[f"After {1000 * thousand:,} episodes"] = f"{tracemalloc.get_traced_memory()[0] / 1e6:.1f}"
    tracemalloc.stop()
    print_table("Megabytes held with capacity=500", [held])


def importing() -> None:
    def took(modules: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True), 1)

    # In turn, so that a change in the machine's speed reaches both.
    alone, both = np.median([(took("pandas"), took("pandas, transq")) for _ in range(21)], axis=0)
    print_table(
        "Seconds to import",
        [{"pandas": f"{alone:.3f}", "pandas and transq": f"{both:.3f}", "Added": f"{both / alone - 1:.0%}"}],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (solver, peers, scale, growth, bootstrap, stream, importing)}
    for part in options(__doc__, 1, parts).only:
        parts[part]()
