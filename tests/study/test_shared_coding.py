"""Stages with one formula share their coding only where it is the same, against statsmodels on each stage's rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import transq as tq


def scored(values):
    """A contrast whose matrix depends on the rows, under a name that does not."""
    counts = pd.Series(values).value_counts().sort_index().to_numpy()
    return patsy.ContrastMatrix(counts[:, None] / counts.sum(), [".score"])


@pytest.mark.parametrize(
    ("right", "change", "is_shared"),
    [
        ("a * (x + g)", {}, True),
        ("a * (x + g)", {"g": lambda d: d.g.replace("p", "o")}, False),  # another reference, the same names
        ("a * (x + g)", {"x": lambda d: d.x + 500}, False),  # another origin
        ("a * (x + g)", {"a": lambda d: 3 * d.a}, False),  # other doses
        ("a * center(x)", {}, False),
        ("a * x + C(g, scored(g))", {}, False),
    ],
)
def test_each_stage_is_coded_by_its_own_rows(right, change, is_shared):
    rng = np.random.default_rng(0)
    stages = [
        pd.DataFrame({"id": range(80), "t": t, "x": rng.normal(size=80), "a": rng.integers(2, size=80)})
        for t in (1, 2, 3)
    ]
    stages = [rows.assign(g=rng.choice(list("pqr"), 80), y=rng.normal(size=80)) for rows in stages]
    stages[1] = stages[1].assign(**change)
    formula = f"y ~ {right}"
    fit = tq.qlearn(formula, pd.concat(stages), id="id", stage="t", action="a", gamma=0, method=tq.OLS())
    for t, rows in enumerate(stages, 1):
        expected = smf.ols(formula, rows).fit().params
        assert_allclose(fit.params[t][expected.index], expected, rtol=1e-7)
    first, second, third = (rule.coding.encoder for rule in fit.policy.rules)
    assert (first is second, second is third) == (is_shared, is_shared)
