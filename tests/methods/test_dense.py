"""The package against `dense`, which follows the manual's page on the contrasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import transq as tq
from benchmarks.cohorts import Cohorts
from benchmarks.common import LONG
from transq.methods.contrasts import stage, terms
from transq.methods.contrasts.posterior import Posterior
from transq.methods.contrasts.prior import MAIN, Prior

from . import dense

SMALL = Cohorts(60, 200, p=4)


def several_sources(data):
    """The second has its actions swapped, and the third's outcome is in other units."""
    data.loc[data["task"] == "source 2", "A"] = 1 - data["A"]
    data.loc[data["task"] == "source 3", "R"] *= 30
    return data


def low_risk(data):
    """The source's outcome, and so its effect, is 0.45 of the target's."""
    data.loc[data["task"] == "source 1", "R"] *= 0.45
    return data


def swapped(data):
    return data.assign(A=data["A"].where(data["task"] == "target", 1 - data["A"]))


def other_origin(data):
    return data.assign(x0=data["x0"] + 50 * (data["task"] != "target"))


def change_scores(data):
    """The first reward is a change in x0, on which the second rests: the two parts' noise cancels."""
    first, second = (data["stage"] == t for t in (1, 2))
    data.loc[second, "R"] += 3 * data["x0"]
    data.loc[first, "R"] -= 2 * data.loc[second, "x0"].to_numpy()
    return data


def omitted_effect(data):
    """The first action has an effect on the last reward, which the last formula omits."""
    data.loc[data["stage"] == 2, "R"] += data.loc[data["stage"] == 1, "A"].to_numpy()
    return data


CASES = {
    "no source": (replace(SMALL, n_sources=0), None, []),
    "a source that differs": (replace(SMALL, differ=0.4), None, [1]),
    "heavy tails": (replace(SMALL, noise="heavy"), None, [1]),
    "confounded": (replace(SMALL, n_source=500, confounding=0.7, bend=1.0), None, [1]),
    "uneven noise": (replace(SMALL, noise="uneven"), None, [1]),
    "several sources": (replace(SMALL, n_sources=4), several_sources, [1, 4]),
    "a source that is scaled down": (replace(SMALL, n_target=150, size=1.0), low_risk, []),
    "a reversed source": (replace(SMALL, size=1.5, stages=2), swapped, [1]),
    "another origin": (SMALL, other_origin, []),
    "three stages": (replace(SMALL, stages=3, move=0.8), None, [1]),
    "noise that cancels": (replace(SMALL, stages=2), change_scores, [1]),
    "an omitted effect": (replace(SMALL, stages=2), omitted_effect, [1]),
}


def as_rows(frame, design):
    x = frame.filter(regex=r"^x\d").to_numpy()
    pi = frame["pi"].to_numpy() if design.confounding else None
    return dense.Rows(x, 2 * frame["A"].to_numpy() - 1, frame["R"].to_numpy(), pi, frame["v"].to_numpy())


@pytest.mark.filterwarnings("ignore::transq.TransQWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_the_package_does_what_the_manual_says(case, seed, monkeypatch):
    design, change, used = CASES[case]
    truth = design.draw(seed)
    data = (change or pd.DataFrame)(truth.study())
    data["pi"] = expit(design.confounding * (data["x0"] - 0.5 * data["x1"] - 0.4))
    data["v"] = np.exp(-data["x0"].clip(-1, 1)) if design.noise == "uneven" else 1.0

    def precisions(covariates, sizes, weights):
        return np.exp(-covariates.states[:, 1].clip(-1, 1)) if design.noise == "uneven" else None

    monkeypatch.setattr(stage, "precisions", precisions)
    given = np.where(data["A"] == 1, data["pi"], 1 - data["pi"]) if design.confounding else None
    fit = tq.qlearn(truth.formula, data, **LONG, method=tq.TransLasso(support=False), propensity=given)

    tasks = ["target", *(f"source {k + 1}" for k in range(design.n_sources))]
    frames = [[rows[rows["task"] == task] for task in tasks] for _, rows in data.groupby("stage")]
    q = [[fit.predict(frame, stage=t + 1).to_numpy() for frame in own] for t, own in enumerate(frames)]
    confounders = [rule.fit.confounders for rule in fit.policy.rules]
    sources, contrasts = dense.estimate(
        [[as_rows(frame, design) for frame in own] for own in frames],
        [np.zeros(design.p) if c is None else c[1:].toarray().any(axis=1) for c in confounders],
        [[values.mean(axis=1) for values in own] for own in q],
    )
    assert sources == used
    for own, expected in zip(q, contrasts, strict=True):
        assert_allclose(np.diff(own[0]).ravel() / 2, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("n_stages", [1, 3])
def test_a_terms_posterior_is_that_of_the_mixture_of_normals(n_stages):
    rng, kind = np.random.default_rng(n_stages), np.array([MAIN])
    h = rng.uniform(0, 200, (n_stages, 2)) * (rng.random((n_stages, 2)) < 0.8)
    g = h * rng.normal(0, 0.3, h.shape)
    prior = Prior.guess(kind, True, n_stages > 1)
    found = terms.log_marginal(
        terms.stage_sums(h[None], g[None], prior.variances(2.0)), prior.variances(2.0), prior.weights[kind]
    )
    expected = dense.log_marginal(h.T[None], g.T[None], kind, dense.initial_prior(kind, True, n_stages), 2.0)
    assert found == pytest.approx(expected, rel=1e-9)


def test_each_sweep_raises_the_objective(monkeypatch):
    """With the noise held fixed and no dispersion, as the manual says."""
    objectives, ascend = [], Posterior.ascend

    def recorded(self, *, learns_prior, learns_noise):
        self.data.dispersion[:] = 1
        objectives.append(ascend(self, learns_prior=learns_prior, learns_noise=False).objective)
        return self

    monkeypatch.setattr(Posterior, "ascend", recorded)
    truth = Cohorts(stages=2, covariates="correlated", differ=0.3).draw(0)
    tq.qlearn(truth.formula, truth.study(), **LONG)
    assert max(map(len, objectives)) > 3
    assert min(np.diff(each).min() for each in objectives) > -1e-8
