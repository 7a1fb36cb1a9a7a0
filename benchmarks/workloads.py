"""Simulated data of the shapes that are timed, and the loops that users write without transq."""

from __future__ import annotations

import gc
import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.linear_model import LassoCV

Regress = Callable[[np.ndarray, np.ndarray], np.ndarray]


def sepsis_shaped(
    n_target: int,
    n_source: int,
    stages: int,
    *,
    p: int = 44,
    actions: int = 9,
    dense: bool = False,
    seed: int = 0,
) -> tuple[str, pd.DataFrame]:
    """A formula of `actions * (p + 1)` columns, and long data. The truth is the same for every seed."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    coef = truth.normal(0, 0.1, (actions, p)) * dense
    coef[:, :5] += 0.5
    coef[:, 5:8] += truth.normal(0, 0.3, (actions, 3))
    n, names = n_target + n_source, [f"x{j}" for j in range(p)]
    is_source = np.arange(n) >= n_target
    states, x = np.empty((p, stages * n)), rng.standard_normal((n, p))
    action, reward = rng.integers(actions, size=(stages, n)), rng.standard_normal((stages, n))
    for t in range(stages):
        states[:, t * n : (t + 1) * n] = x.T
        reward[t] += (x * coef[action[t]]).sum(axis=1) + 0.1 * is_source * x[:, 0]
        x = 0.6 * x + 0.8 * rng.standard_normal((n, p))
    frame = pd.DataFrame(states.T, columns=names, copy=False)
    frame[["id", "stage", "A"]] = np.column_stack(
        [np.tile(np.arange(n), stages), np.repeat(np.arange(stages) + 1, n), action.ravel()]
    )
    frame["R"] = reward.ravel()
    frame["task"] = pd.Categorical.from_codes(np.tile(is_source, stages).astype(int), ["target", "source"])
    covariates = " + ".join(names)
    return f"R ~ C(A) * ({covariates})" if actions > 2 else f"R ~ A * ({covariates})", frame


@dataclass(frozen=True)
class Wide:
    """One stage and two actions, with `2 p + 2` columns. Neighbouring covariates have the correlation 0.5."""

    n_target: int
    n_source: int
    p: int
    n_sources: int = 1
    is_dense: bool = False  # every covariate has a small effect
    family: str = "gaussian"

    FORMULA = "R ~ A * ."

    def sample(self, seed: int, n_new: int = 0, prefix: str = "x") -> pd.DataFrame:
        """The study, or else `n_new` target subjects. The truth is the same for every seed."""
        rng, n = np.random.default_rng([seed, n_new]), n_new or self.n_target + self.n_source
        x = lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((n, self.p + 20)))[:, 20:]
        task = np.where(np.arange(n) < (n_new or self.n_target), 0, 1 + np.arange(n) % self.n_sources)
        slopes = np.random.default_rng(0).normal(0, 0.05, self.p) * self.is_dense
        slopes[:20:4] += 0.5
        action = rng.integers(2, size=n)
        signal = x @ slopes + action * (0.3 + 0.5 * x[:, 0] - 0.5 * x[:, 30]) + 0.1 * (task > 0) * x[:, 4]
        reward = (
            1.0 * (rng.random(n) < expit(signal))
            if self.family == "binomial"
            else signal + rng.normal(size=n)
        )
        keys = {
            "id": np.arange(n),
            "stage": 1,
            "task": np.where(task, np.char.add("s", task.astype(str)), "target"),
        }
        covariates = pd.DataFrame(x).add_prefix(prefix)
        return pd.concat([covariates, pd.DataFrame(keys | {"A": action, "R": reward})], axis=1)

    def columns(self, rows: pd.DataFrame) -> np.ndarray:
        x, action = rows.iloc[:, : self.p].to_numpy(), rows[["A"]].to_numpy()
        return np.hstack([np.ones((len(x), 1)), action, x, action * x])


def scikit_learn(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    model = LassoCV(cv=5).fit(x[:, 1:], y)
    return np.append(model.intercept_, model.coef_)


class Glmnet:
    """R's cv.glmnet. `seconds` counts only the time inside its calls."""

    SCRIPT = """
        suppressMessages(library(glmnet)); a <- commandArgs(TRUE); n <- as.integer(a[2])
        d <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), n); set.seed(1); x <- d[, -(1:2)]
        offset <- if (any(d[, 2] != 0)) d[, 2]
        took <- system.time(fit <- cv.glmnet(x, d[, 1], offset = offset, family = a[3], nfolds = 5))[["elapsed"]]
        writeBin(c(took, as.numeric(coef(fit, s = "lambda.min"))), a[1])
    """

    def __init__(self, family: str = "gaussian") -> None:
        self.family, self.seconds = family, 0.0

    @staticmethod
    def is_installed() -> bool:
        command = ["Rscript", "-e", "library(glmnet)"]
        return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode

    def __call__(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            path, script = Path(folder, "data"), Path(folder, "fit.R")
            script.write_text(self.SCRIPT)
            np.column_stack([y, offset + 0 * y, x[:, 1:]]).T.tofile(path)
            subprocess.run(["Rscript", str(script), str(path), str(len(y)), self.family], check=True)
            took, *coef = np.fromfile(path)
        self.seconds += took
        return np.array(coef)


class Adelie:
    """adelie's cross-validated lasso, on one thread, called as `Glmnet` is."""

    def __init__(self, family: str = "gaussian") -> None:
        self.family, self.seconds = family, 0.0

    @staticmethod
    def is_installed() -> bool:
        return importlib.util.find_spec("adelie") is not None

    def __call__(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        import adelie

        gc.collect()
        start, scale = time.perf_counter(), x[:, 1:].std(axis=0)
        columns, loss = np.asfortranarray(x[:, 1:] / scale), getattr(adelie.glm, self.family)(np.array(y))
        given = {"offsets": offset + 0 * y, "progress_bar": False}
        folds = adelie.cv_grpnet(columns, loss, n_folds=5, seed=1, min_ratio=0.01, **given)
        fit = adelie.grpnet(
            columns, loss, lmda_path=folds.lmdas[: folds.best_idx + 1], early_exit=False, **given
        )
        self.seconds += time.perf_counter() - start
        return np.append(fit.intercepts[-1], fit.betas[[-1]].toarray()[0] / scale)


def hand_written(
    formulas: list[str], data: pd.DataFrame, regress: Regress
) -> tuple[float, Callable[..., np.ndarray]]:
    """patsy designs and two lasso fits in a backward loop. Returns its time and the last stage's predictor."""
    start, future, last = time.perf_counter(), 0.0, None
    for t in range(len(formulas), 0, -1):
        rows = data[data["stage"] == t]
        design = patsy.dmatrix(formulas[t - 1].partition("~")[2], rows)
        x, y, target = (
            np.asarray(design),
            rows["R"].to_numpy() + future,
            (rows["task"] == "target").to_numpy(),
        )
        coef = regress(x, y)
        coef = coef + regress(x[target], (y - x @ coef)[target])
        last = last or (design.design_info, coef)
        if t > 1:
            under = (patsy.dmatrix(design.design_info, rows.assign(A=a)) for a in rows["A"].unique())
            future = np.max([np.asarray(other) @ coef for other in under], axis=0)
    info, coef = last
    return time.perf_counter() - start, lambda new: np.asarray(patsy.dmatrix(info, new)) @ coef
