"""Thompson sampling: draws of the target's Q-functions that depart from the fit as far as the target's rows allow.

At each stage the target's coefficients are those of the fit plus a normal difference, whatever the sources say:

    theta = fit + delta,    delta_j ~ N(0, (c tau_j)^2)  on standardised columns.

c is 1 if the sources are wrong, and small if they are right. The share of the draws that take them for wrong follows
from how well they predict the target, and never falls to 0.

A draw of delta is the ridge regression, toward a draw from that prior, of the target's perturbed residuals. Each draw's
responses use its own later stages, so uncertainty about those reaches the earlier decisions
(Osband, Van Roy and Wen, 2016).
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse, special

from ..arrays import Bools, Floats, Ints, one_thread
from ..induction import Learnt, future, induce
from ..methods import Method, Sample, StageFit, Structure
from ..methods.base import BINOMIAL
from ..methods.basis import CONSTANT, evenly_treated, standard_basis
from ..results import Rule, Training
from ..solvers import Design
from ..solvers.logistic import curvature_at

N_DRAWS = 200  # in opposite pairs. An action's probability is a multiple of 1 in 200
# tau_j over `sqrt(theta_j^2 + noise^2)`: a wrong source errs by this share of a term, or of the return's noise.
DEPARTURE = 0.35
TRUSTED = 0.1  # c for a source that is right
# The least share of the draws that take the sources for wrong. A mistake may lie only where the agent does not go.
LEAST_WIDE_SHARE = 0.15
# This share of the draws, among those, has a larger c, at which even a large effect may have the other sign.
FAR_SHARE, DISTRUSTED = 0.02, 6.0
# A term that the fit does not show by this many standard errors is unlikely to matter. All such terms with the action
# together get the variance of one likely term, and so do all those without it.
CLEARLY_IN_FIT = 3.0
NOISE_PRIOR_ROWS = (
    3  # draw the noise variance toward the responses' own, so that a few rows cannot look exact
)


def draw_contrasts(training: Training, rng: np.random.Generator) -> list[Floats]:
    """By stage, draws of the coefficients of the columns with the action, one draw to a column."""
    arrays, noise, stages = training.prepared.arrays, 0.0, list[_Posterior]()
    with one_thread():
        for learnt in reversed(training.learnt):
            stages.insert(0, _Posterior(learnt, arrays.gamma**2 * noise))
            noise = stages[0].return_noise
        borrows = any(learnt.weights[learnt.stage.task > 0].any() for learnt in training.learnt)
        wide_share = special.expit(sum(stage.log_odds_of_error() for stage in stages)) if borrows else 1
        is_wide = np.arange(N_DRAWS // 2) < max(wide_share, LEAST_WIDE_SHARE) * (N_DRAWS // 2)
        scales = np.where(is_wide, 1, TRUSTED)
        if borrows:
            scales[: round(FAR_SHARE * len(scales))] = DISTRUSTED
        samplers = [_Sampler(stage, np.tile(scales, 2), rng) for stage in stages]

        def value(t: int, learnt: Learnt) -> Floats:
            samplers[t - 1].ahead = arrays.gamma * np.nan_to_num(
                future(arrays.stages[t - 1], samplers[t].surplus())
            )
            return training.learnt[t].best_value

        induce(arrays, samplers, value=value, exact=False)
    return [
        each.draws[_with_action(stage.structure)] for each, stage in zip(samplers, arrays.stages, strict=True)
    ]


def _with_action(structure: Structure) -> Ints:
    return np.array(
        [j for block in structure.blocks if block.uses_action for j in range(block.start, block.stop)], int
    )


def n_drawn(rule: Rule) -> int:
    """How many coefficients a stage's draws have."""
    return len(_with_action(rule.coding.structure))


def thompson_probabilities(rule: Rule, draws: Floats, design: Design, is_open: Bools) -> Floats:
    """For one row, the share of the draws in which each open action is the best. Actions that tie share a draw."""
    coef = np.zeros((design.n_columns, draws.shape[1]))
    coef[_with_action(rule.coding.structure)] = draws
    merits = rule.fit.sign * design.states[0] @ design.state_coef(coef)
    merits[~is_open] = -np.inf
    is_best = merits >= merits.max(axis=0) - rule.fit.resolution
    return (is_best / is_best.sum(axis=0)).mean(axis=1)


class _Posterior:
    """One stage's target rows, scaled so that both their noise and the prior of `delta / tau` are standard normal."""

    def __init__(self, learnt: Learnt, later_noise: float) -> None:
        """`later_noise` is the variance that the later stages add to the return."""
        assert learnt.fit.coef is not None
        self.learnt, self.coef, self.return_noise = learnt, np.nan_to_num(learnt.fit.coef), later_noise
        design, used = learnt.stage.design, learnt.weights > 0
        self.rows = np.flatnonzero(used & (learnt.stage.task == 0))
        if not used.any():
            return
        predictor = design.dot(self.coef)
        self.fitted = learnt.fit.mean(predictor)
        v = curvature_at(predictor) if learnt.fit.family == BINOMIAL else np.ones(len(predictor))
        squares, df = (
            ((learnt.y - self.fitted) ** 2 / v)[used].sum(),
            max(int(used.sum() - (self.coef != 0).sum()), 0),
        )
        spread = learnt.y[used].var() / v[used].mean() or 1.0
        noise = (squares + NOISE_PRIOR_ROWS * spread) / (df + NOISE_PRIOR_ROWS)
        self.return_noise += noise / v[used].mean()

        self.to_design, self.likely = self._prior()
        self.noise, self.curvature = noise, v
        self.root = np.sqrt((v * learnt.weights)[self.rows] / (noise * learnt.weights[used].mean()))
        self.x = self.root[:, None] * design.take(self.rows).transformed(self.to_design).dense()
        # The default driver can fail to converge on the repeated rows of a history. Older SciPy refuses no rows.
        svd: Callable[..., tuple[Floats, ...]] = (
            functools.partial(linalg.svd, lapack_driver="gesvd") if self.rows.size else np.linalg.svd
        )
        self.left, self.lengths, self.right = svd(self.x, full_matrices=False)

    def _prior(self) -> tuple[sparse.csc_array, Ints]:
        """The map from `delta / tau` to the design's coefficients, and the likely terms."""
        stage, weights = self.learnt.stage, self.learnt.weights
        even, blocks = evenly_treated([stage.design], [weights]), list(enumerate(stage.structure.blocks))
        basis = standard_basis(stage.structure, even, is_even=True)
        size = np.abs(basis.matrix.T @ even.dot(self.coef)) * ~basis.columns_of([CONSTANT])
        is_likely = size > CLEARLY_IN_FIT * np.sqrt(self.return_noise / np.count_nonzero(weights))
        is_likely |= basis.columns_of([CONSTANT, *(i for i, block in blocks if block.action_only)])
        share, acts = is_likely.astype(float), basis.columns_of(i for i, block in blocks if block.uses_action)
        for kind in (acts, ~acts):
            unlikely = kind & ~is_likely & basis.alive
            share[unlikely] = 1 / max(unlikely.sum(), 1)
        tau = DEPARTURE * np.sqrt(share * (size**2 + self.return_noise))
        return sparse.csc_array(basis.matrix * tau), np.flatnonzero(is_likely)

    def log_odds_of_error(self) -> float:
        """The log Bayes factor of c = 1 against c = TRUSTED, on the likely terms.

        The sources alone give those a normal posterior. Its variance plus `c^2` is that of the target's about it.
        """
        stage, weights = self.learnt.stage, self.learnt.weights
        if not self.rows.size or not weights[stage.task > 0].any():
            return 0.0
        design, residual = (
            stage.design.transformed(self.to_design).select(self.likely),
            self.learnt.y - self.fitted,
        )
        information, scores, unit = [], [], np.eye(len(self.likely))
        for side in (stage.task == 0, stage.task > 0):
            w = weights * side / (weights[weights > 0].mean() * self.noise)
            gram = design.gram(w * self.curvature)
            information.append(gram.total * gram.columns(np.arange(len(unit))))
            scores.append(design.tdot(w * np.nan_to_num(residual)))
        variance = np.linalg.inv(information[1] + unit)
        residual_score = scores[0] - information[0] @ variance @ scores[1]

        def log_likelihood(c: float) -> float:
            inflation = unit + (variance + c**2 * unit) @ information[0]
            explained = residual_score @ np.linalg.solve(inflation, (variance + c**2 * unit) @ residual_score)
            return float(explained - np.linalg.slogdet(inflation)[1]) / 2

        return log_likelihood(1) - log_likelihood(TRUSTED)


class _Sampler(Method):
    """One stage's draws. They are kept here, and the backward loop gets the stage's fit back unchanged."""

    def __init__(self, posterior: _Posterior, scales: Floats, rng: np.random.Generator) -> None:
        """`scales` has each draw's c."""
        self.posterior, self.scales, self.rng = posterior, scales, rng
        self.draws = np.tile(posterior.coef[:, None], N_DRAWS)
        self.ahead: Floats | None = None  # rows by draws: the future value less the fit's

    def fit(self, sample: Sample) -> StageFit:
        own, c = self.posterior, self.scales
        if own.learnt.fit.is_fitted:
            surplus = (sample.y - own.fitted)[own.rows, None] + (
                0 if self.ahead is None else self.ahead[own.rows]
            )
            residuals = (own.root / own.curvature[own.rows])[:, None] * surplus + self._normals(len(own.rows))
            delta, lengths = c * self._normals(own.x.shape[1]), own.lengths[:, None]
            delta += own.right.T @ (
                lengths / (c**-2 + lengths**2) * (own.left.T @ (residuals - own.x @ delta))
            )
            self.draws = own.coef[:, None] + own.to_design @ delta
        return copy.copy(own.learnt.fit)

    def _normals(self, n: int) -> Floats:
        half = self.rng.standard_normal((n, N_DRAWS // 2))
        return np.hstack([half, -half])

    def surplus(self) -> Floats:
        """Rows by draws: how far each draw's best Q-value lies from the fit's, in the target's rows."""
        learnt, stage = self.posterior.learnt, self.posterior.learnt.stage
        rows = np.flatnonzero((stage.task == 0) & np.isfinite(learnt.best_value) & ~stage.passive)
        merits = learnt.fit.sign * stage.design.states[rows] @ stage.design.state_coef(self.draws)
        merits[np.isnan(learnt.q[rows].T)] = -np.inf
        surplus = np.zeros((len(stage.task), N_DRAWS))
        surplus[rows] = learnt.fit.mean(learnt.fit.sign * merits.max(axis=0)) - learnt.best_value[rows, None]
        return surplus
