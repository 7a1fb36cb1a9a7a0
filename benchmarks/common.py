"""What the benchmarks share: running seeds in parallel, scoring, and printing tables."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import transq as tq

LONG = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": "target"}


class TwoActions:
    """A design with two actions and `p` covariates, each of which may modify the effect."""

    p: int

    @property
    def names(self) -> list[str]:
        return [f"x{j}" for j in range(self.p)]

    @property
    def formula(self) -> str:
        return f"R ~ A * ({' + '.join(self.names)})"


def options(
    description: str | None, runs: int, parts: Iterable[str] = (), default: list[str] | None = None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--data", type=Path, help="a folder with the real studies' CSV files")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=default or list(parts))
    return parser.parse_args()


def _quietly(function: Callable[..., Any], *args: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args)


def repeat(function: Callable[..., dict[str, Any]], args: argparse.Namespace, *given: Any) -> pd.DataFrame:
    """Call `function(*given, seed)` for each seed: a row for each run."""
    jobs = (delayed(_quietly)(function, *given, seed) for seed in range(args.runs))
    return pd.DataFrame(Parallel(args.jobs)(jobs))


def fit_model(model: tq.simulate.Model, data: pd.DataFrame, method: Any = None) -> Any:
    return tq.qlearn(model.formulas, data, **LONG, gamma=model.gamma, method=method)


def squared_error(params: pd.Series, truth: pd.Series) -> float:
    """Squared coefficient error, summed over stages."""
    true = truth.to_dict()
    return sum((value - true.pop(key, 0.0)) ** 2 for key, value in params.fillna(0).items()) + sum(
        value**2 for value in true.values()
    )


def mean_se(values: pd.Series, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def ratio_se(top: pd.Series, bottom: pd.Series) -> str:
    """A ratio of means over paired runs, with its delta-method standard error."""
    ratio = top.mean() / bottom.mean()
    return f"{ratio:.2f} ({(top - ratio * bottom).sem() / bottom.mean():.2f})"


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    """As Markdown."""
    headers = list(dict.fromkeys(key for row in rows for key in row))
    lines = [headers, ["---"] * len(headers), *([str(row.get(key, "")) for key in headers] for row in rows)]
    print(f"\n## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
