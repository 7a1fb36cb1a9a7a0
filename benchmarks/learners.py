"""The learners that the default's advice is measured against, in plain NumPy and scikit-learn.

Each takes a course and its long data, pools all tasks without any guard, and returns a policy.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from .courses import Course, Policy

Q = Callable[[np.ndarray], np.ndarray]  # from covariates to rows by actions
SHARED_ROUNDS = 4  # the shared contrast and the responses depend on each other


def _backward(course: Course, data: pd.DataFrame, regress: Callable[[pd.DataFrame, np.ndarray], Q]) -> Policy:
    """Fitted Q iteration. Every subject has every stage, in the same order."""
    fitted, later = {}, 0.0
    for t in range(course.stages, 0, -1):
        rows = data[data["stage"] == t]
        fitted[t] = regress(rows, rows["R"].to_numpy() + later)
        later = fitted[t](rows[course.names].to_numpy()).max(axis=1)
    return lambda rows, t: fitted[t](rows[course.names].to_numpy()).argmax(axis=1)


def _columns(course: Course, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The treatment-free columns, and the contrasts'."""
    x = np.column_stack([np.ones(len(rows)), rows[course.names]])
    return x, np.hstack([x * (rows[["A"]].to_numpy() == a) for a in range(1, course.actions)])


def _linear(coef: np.ndarray, course: Course) -> Q:
    free, *contrasts = coef.reshape(course.actions, -1)
    by_action = np.column_stack([free, *(free + contrast for contrast in contrasts)])
    return lambda x: by_action[0] + x @ by_action[1:]


def _solve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(x, y, rcond=None)[0]


def _root_overlap(course: Course, rows: pd.DataFrame) -> np.ndarray:
    """The roots of the overlap weights, from a logit for each task. Its light ridge only prevents separation."""
    weights = np.ones(len(rows))
    for task in rows["task"].unique():
        own = (rows["task"] == task).to_numpy()
        x, action = rows.loc[own, course.names].to_numpy(), rows.loc[own, "A"].to_numpy()
        if len(np.unique(action)) > 1:
            model = LogisticRegression(C=1.0, max_iter=500).fit(x, action)
            inverse = 1 / model.predict_proba(x)
            weights[own] = inverse[np.arange(len(x)), np.searchsorted(model.classes_, action)] / inverse.sum(
                axis=1
            )
    return np.sqrt(weights)


def least_squares(course: Course, data: pd.DataFrame) -> Policy:
    return _backward(
        course, data, lambda rows, y: _linear(_solve(np.hstack(_columns(course, rows)), y), course)
    )


def dwols(course: Course, data: pd.DataFrame) -> Policy:
    def regress(rows: pd.DataFrame, y: np.ndarray) -> Q:
        root = _root_overlap(course, rows)
        return _linear(_solve(np.hstack(_columns(course, rows)) * root[:, None], y * root), course)

    return _backward(course, data, regress)


def shared_dwols(course: Course, data: pd.DataFrame) -> Policy:
    """dWOLS with one contrast for all stages, and a treatment-free part for each."""
    stages = {}
    for t, rows in data.groupby("stage"):
        root = _root_overlap(course, rows)
        x, z = (columns * root[:, None] for columns in _columns(course, rows))
        stages[t] = root, x, z, z - x @ _solve(x, z)
    contrast, responses = np.zeros((course.actions - 1) * (course.covariates + 1)), {}

    def regress(rows: pd.DataFrame, y: np.ndarray) -> Q:
        t = rows["stage"].iloc[0]
        root, x, z, _ = stages[t]
        responses[t] = y * root
        return _linear(np.append(_solve(x, y * root - z @ contrast), contrast), course)

    for _ in range(SHARED_ROUNDS):
        _backward(course, data, regress)
        contrast = _solve(
            np.vstack([stages[t][3] for t in stages]), np.concatenate([responses[t] for t in stages])
        )
    return _backward(course, data, regress)


def forest(course: Course, data: pd.DataFrame) -> Policy:
    """A random forest for each action."""

    def regress(rows: pd.DataFrame, y: np.ndarray) -> Q:
        x, action = rows[course.names].to_numpy(), rows["A"].to_numpy()
        settings = {"n_estimators": 50, "min_samples_leaf": 5, "max_features": 1 / 3, "random_state": 0}
        models = [
            RandomForestRegressor(**settings).fit(x[action == a], y[action == a])
            for a in range(course.actions)
        ]
        return lambda new: np.column_stack([model.predict(new) for model in models])

    return _backward(course, data, regress)
