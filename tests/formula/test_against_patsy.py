"""Names, coefficients and counterfactual Q-values, against statsmodels on plain patsy designs."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

import transq as tq
from transq.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error")

TWO_ACTIONS = [
    "a * x",
    "0 + a * x",
    "a * g - 1",
    "a * (x + z + g) ** 2",
    "g / x + a",
    "a / g",
    "g:h + a",
    "a:g + x",
    "C(a):g:x",
    "a * x * z - x:z",
    "a * year + year:x",
    "x + I(a * x) + I(a * z ** 2)",
    "a + I(a * x > 0)",
    "C(a * k) + x",
    "np.maximum(a * x, 0) + z",
    "np.where(a == 1, x, z)",
    "I(a == 1) * x",
    "a * flag * h",
    "a * C(k)",
    "a * C(k, Poly)",
    "C(a, Sum) * C(g, Helmert)",
    "C(a, Treatment(1)) * C(g, Diff)",
    "a * C(g, Treatment(reference='mid'))",
    "a * C(g, levels=['top', 'low', 'mid'])",
    "a * C(g, [[1, 0], [2, 1], [0, 5]])",
    "a * np.log(z) + Q('x')",
    "a * center(year)",
    "center(a) * standardize(x)",
    "a * standardize(z, ddof=1) + scale(x)",
    "a + center(a * z)",
    "a * bs(x, df=5)",
    "a * bs(z, knots=[2, 3], degree=2, lower_bound=0, upper_bound=6)",
    "0 + bs(z, df=5, include_intercept=True) + a",
    "a + bs(center(z), df=4, degree=1):g",
    "0 + C(a):cr(x, df=4)",
    "a * cr(z, df=4, constraints='center')",
    "a * cc(z, df=3, constraints='center')",
    "a + te(cr(x, df=3), cc(z, df=3), constraints='center')",
    "a * np.column_stack([x, z])",
    "a * I((x > 0) & (z < 3)) + I(~flag)",
    "a * I(g == 'mid') + I(k != 2)",
    "a * g.isin(['low', 'top'])",
]
THREE_ACTIONS = ["d * x", "0 + d + d:z", "C(d, Sum) * g", "d / h / x", "I((d == 'drug') * x) + d"]
JOINT = ["a * d * x", "C(a):d + a:x", "d + I(a * x * (d == 'talk'))"]
CASES = [(f, ["a"]) for f in TWO_ACTIONS] + [(f, ["d"]) for f in THREE_ACTIONS]
CASES += [(f, ["a", "d"]) for f in JOINT]


@pytest.mark.parametrize(("terms", "action"), CASES)
def test_least_squares_and_every_actions_q_value(frame, terms, action):
    design = patsy.dmatrix(terms, frame)
    expected = sm.OLS(frame.y.to_numpy(), np.asarray(design)).fit(method="qr").params
    fit = tq.qlearn(f"y ~ {terms}", frame, action=[tuple(action)], method=tq.OLS())
    assert list(fit.params[1].index) == design.design_info.column_names
    np.testing.assert_allclose(fit.params, expected, rtol=1e-6, atol=1e-8)

    for new in (frame.iloc[5:40], frame.iloc[[7]]):
        q = fit.predict(new.drop(columns=["y", *action]))
        assert q.shape == (len(new), len(frame[action].drop_duplicates()))
        for position, label in enumerate(q.columns):
            taken = dict(zip(action, label if len(action) > 1 else [label], strict=True))
            (under,) = patsy.build_design_matrices([design.design_info], new.assign(**taken))
            np.testing.assert_allclose(q.iloc[:, position], np.asarray(under) @ expected, atol=1e-7)


def test_regrouping_long_sums_keeps_patsys_terms():
    warnings.filterwarnings("ignore", "The formula subtracts|A 0 or a - 1")
    rng = np.random.default_rng(0)
    pieces = ["a", "b", "c", "a:b", "b*c", "0", "1", "(a - 1)", "(0 + b)", "(1 + c)", "(a + b - a)", "-1"]
    for _ in range(400):
        picks = rng.choice(pieces, rng.integers(2, 7))
        text = "y ~ " + picks[0] + "".join(f" {rng.choice(['+', '+', '-'])} {piece}" for piece in picks[1:])
        description = patsy.ModelDesc.from_formula(text.replace("+ -1", "- 1"))
        expected = [[f.code for f in term.factors] for term in description.rhs_termlist]
        found = [[f.name for f in term] for term in parse_formula(text, list("abcy"), {}, []).terms]
        assert found == expected, text


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=4)", "cr(x, df=3, constraints='center')"]
)
def test_one_basis_is_learnt_from_all_tasks_complete_rows(frame, term):
    frame["site"] = np.where(frame.x.abs() < 1, "target", "source")
    frame.loc[frame.index[::11], "x"] = np.nan
    frame.loc[frame.index[::13], "y"] = np.nan
    frame.loc[frame.index[::17], "z"] = -1.0
    complete = frame[frame.z > 0].dropna()
    design = patsy.dmatrix(f"a * {term} + np.log(z)", complete)
    is_target = (complete.site == "target").to_numpy()
    expected = np.linalg.lstsq(np.asarray(design)[is_target], complete.y[is_target], rcond=None)[0]

    with pytest.warns(tq.TransQWarning) as caught:
        keys = {"task": "site", "target": "target"}
        fit = tq.qlearn(f"y ~ a * {term} + np.log(z)", frame, action="a", method=tq.OLS(), **keys)
    assert any("missing np.log(z)" in str(w.message) for w in caught)
    np.testing.assert_allclose(fit.params, expected, rtol=1e-6)
    (beyond,) = patsy.build_design_matrices([design.design_info], complete[~is_target].assign(a=1))
    np.testing.assert_allclose(fit.predict(complete[~is_target])[1], np.asarray(beyond) @ expected, atol=1e-6)


def test_a_spline_continues_its_polynomial_beyond_its_range(frame):
    spline = tq.qlearn("y ~ a + bs(x, df=3)", frame, action="a", method=tq.OLS())
    cubic = tq.qlearn("y ~ a + x + I(x ** 2) + I(x ** 3)", frame, action="a", method=tq.OLS())
    new = pd.DataFrame({"x": [-9.0, 9.0]})
    with pytest.warns(tq.TransQWarning, match="extrapolates"):
        np.testing.assert_allclose(spline.predict(new), cubic.predict(new))


@pytest.mark.parametrize("coding", ["a", "C(a)", "C(a, Sum)", "C(a, Poly)"])
def test_a_stage_with_one_action(frame, coding):
    one = frame[frame.a == 1]
    with pytest.warns(tq.TransQWarning, match=f"only action is 1, in {len(one)} rows.*keep_default_na=False"):
        fit = tq.qlearn(f"y ~ x + {coding}", one, action="a")
    assert fit.recommend(frame).unique().tolist() == [1]
