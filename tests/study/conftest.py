import numpy as np
import pandas as pd
import patsy
import pytest

import transq as tq


@pytest.fixture
def long():
    """120 subjects by three stages, a third of them in the target."""
    rng, n = np.random.default_rng(1), 360
    frame = pd.DataFrame({"id": np.arange(n) // 3, "t": np.arange(n) % 3 + 1})
    frame["site"] = np.where(frame.id < 40, "here", "there")
    frame["x"], frame["a"] = rng.normal(size=n), rng.integers(0, 2, n)
    frame["g"] = rng.choice(["p", "q", "r"], n)
    return frame.assign(y=1 + frame.x * (2 * frame.a - 1) + (frame.g == "q") + rng.normal(size=n))


@pytest.fixture
def ols():
    """Classical Q-learning on a frame shaped like `long`."""

    def fit(frame, formula="y ~ a * x", **more):
        keys = {"action": "a", "id": "id", "stage": "t", "gamma": 0.9, "method": tq.OLS()}
        return tq.qlearn(formula, frame, **keys | more)

    return fit


@pytest.fixture
def by_hand():
    """The same, written with pandas and patsy alone. Returns the stages' coefficients end to end."""

    def fit(frame, terms="a * x", is_open=lambda rows, action: True):
        stages, coefficients, later = sorted(frame.t.unique()), [], pd.Series(dtype=float)
        terms = [terms] * len(stages) if isinstance(terms, str) else terms
        for t, text in reversed(list(zip(stages, terms, strict=True))):
            rows = frame[frame.t == t].set_index("id")
            y = rows.y + 0.9 * later.reindex(rows.index, fill_value=0.0)
            design = patsy.dmatrix(text, rows[y.notna() & rows.a.notna()], return_type="dataframe")
            theta = np.linalg.lstsq(design, y[design.index], rcond=None)[0]
            q = []
            for action in rows.a[design.index].unique():
                new = rows.assign(a=action)
                (under,) = patsy.build_design_matrices([design.design_info], new, return_type="dataframe")
                allowed = pd.Series(is_open(rows, action), rows.index)
                q.append((under @ theta).reindex(rows.index).where(allowed))
            later = pd.concat(q, axis=1).max(axis=1).mask(rows.a.isna() & rows.y.notna(), y)
            coefficients.insert(0, theta)
        return np.concatenate(coefficients)

    return fit


@pytest.fixture
def widen():
    """A frame like `long` as a row per subject, with the columns x1, a1, y1, x2 and so on."""

    def pivot(frame):
        wide = frame.pivot(index=["id", "site"], columns="t", values=["x", "a", "y"])
        return wide.set_axis([f"{name}{t}" for name, t in wide.columns], axis=1).reset_index()

    return pivot
