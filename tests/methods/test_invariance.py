import numpy as np
import pandas as pd
import pytest

import transq as tq

FORMULA = "R ~ A * (x + z * g) + I(x ** 2) + u + v"
KEYS = {"action": "A", "id": "id", "stage": "stage", "task": "task", "target": 0}


def study(seed, labels, n=260):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((2 * n, 4)), columns=list("xzuv"))
    action = rng.integers(len(labels), size=2 * n)
    data = data.assign(id=np.repeat(range(n), 2), stage=[1, 2] * n, g=rng.choice(list("pqr"), 2 * n))
    data = data.assign(task=np.digitize(data["id"], [60, 160]), A=np.array(labels)[action])
    effect = (action == 1) * (data["x"] - 0.3) + (action == 2) * data["z"] + (data["g"] == "q") * data["z"]
    return data.assign(
        R=data["x"] + effect + (data["task"] == 2) * (1 - data["u"]) + rng.standard_normal(2 * n)
    )


def q_values(data, method, formula=FORMULA):
    return tq.qlearn(formula, data, **KEYS, method=method).predict(data)


METHODS = pytest.mark.parametrize("method", [tq.TransLasso(), tq.Lasso()], ids=repr)


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_units_and_origins_of_covariates(method, seed):
    data = study(seed, [0, 1])
    moved = data.assign(
        x=2000 + 3 * data["x"], z=1e5 - data["z"] / 7, u=1e-8 * data["u"], v=1e9 * (data["v"] + 2)
    )
    np.testing.assert_allclose(q_values(moved, method), q_values(data, method), atol=1e-6)


@METHODS
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (3, 1e5)])
def test_units_and_origin_of_the_reward(method, scale, shift):
    data = study(3, [0, 1])
    moved = q_values(data.assign(R=scale * data["R"] + shift), method).sub(
        shift * (3 - data["stage"]), axis=0
    )
    np.testing.assert_allclose(moved / scale, q_values(data, method), atol=1e-6)


@METHODS
@pytest.mark.parametrize("labels", [[1, -1], [10.5, 20.5], ["z", "a"], [True, False]], ids=str)
def test_relabelling_two_actions(method, labels):
    relabelled = q_values(study(4, labels), method).rename(columns=labels.index)
    np.testing.assert_allclose(relabelled[[0, 1]], q_values(study(4, [0, 1]), method), atol=1e-6)


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_the_reference_level_of_three_actions(method, seed):
    data = study(seed, ["a", "b", "c"])
    expected = q_values(data, method)
    for coding in ("C(A, Treatment('c'))", "C(A, Sum)"):
        found = q_values(data.assign(g=data["g"].replace("p", "s")), method, FORMULA.replace("A", coding))
        np.testing.assert_allclose(found, expected, atol=1e-6)
