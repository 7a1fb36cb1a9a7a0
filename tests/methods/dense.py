"""`docs/contrasts.md` in plain matrices, for two actions and the formula `y ~ a * (x1 + ... + xp)` at every stage.

It imports nothing from the package. The page's nuisance fits come from the caller: the propensities, the confounders,
the precisions and the treatment-free part. Every subject has a row at every stage.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy.special import logsumexp, rel_entr
from scipy.stats import norm

SIZES = np.array([0, 0.002, 0.004, 0.008, 0.02, 0.05, 0.125, 0.32, 0.8, 2])
DIFFERENCES = np.array([0, 1 / 48, 1 / 12, 1 / 3, 4 / 3])
SHARES = np.array([0, 0.2, 1])
BASELINE, CONFOUNDER, MAIN, PROGNOSTIC, MODIFIER = range(5)
PATTERNS = [
    (0.6, (0.02, 0.2), (1, 1, 1, 1)),
    (0.25, (0.3, 0.9), (1, 2, 0.3, 0.01)),
    (0.15, (0.05, 0.9), (0.1, 0.3, 1, 0.5)),
]
ABSENT = {"reward": (0, 0, 0.7, 0.6), "value": (0.2, 0.7, 0.9, 0.8), "residuals": (0.9, 0.9, 0.9, 0.9)}


@dataclass
class Rows:
    """One task at one stage."""

    x: np.ndarray
    a: np.ndarray  # -1 or 1
    reward: np.ndarray
    pi: np.ndarray | None  # the probability of 1; None in a trial
    v: np.ndarray


# The estimating equations


@dataclass
class Summary:
    """All that the pooling reads of a task."""

    xx: np.ndarray
    xy: np.ndarray
    yy: float
    n: float
    phi: np.ndarray
    means: np.ndarray

    def rss(self, mean, variance):
        return self.yy - 2 * mean @ self.xy + mean @ self.xx @ mean + np.diag(self.xx) @ variance


class Regression:
    """Its terms are the intercept, the covariates, the action, and the action times each covariate."""

    def __init__(self, rows, v):
        pi = np.full(len(v), np.average(rows.a == 1, weights=v)) if rows.pi is None else rows.pi
        pi = np.column_stack([1 - pi, pi])
        p, taken = np.average(pi, axis=0, weights=v), (rows.a + 1) // 2
        d = (1 - p) ** 2 + (p**2).sum() - p**2
        w = (p / pi)[np.arange(len(v)), taken] * (p @ d) / (p**2 * d / pi).sum(axis=1)
        self.n = w.sum() ** 2 / (w @ w)
        self.w = w * v * self.n / (w @ v)
        self.mean_a = p[1] - p[0]
        self.columns = self.design(rows.x, rows.a)

    def design(self, x, a):
        return np.hstack([with_one(x), with_one(x) * np.reshape(a - self.mean_a, (-1, 1))])

    def centred(self, values):
        return values - np.average(values, axis=0, weights=self.w)

    def residuals(self, y, coef):
        return self.centred(y - self.columns @ coef)

    def summary(self, y, e=None):
        x, y, w = self.centred(self.columns), self.centred(y), self.w
        x[:, 0] = 0  # the intercept is profiled out
        phi = np.ones(x.shape[1])
        if e is not None:
            z = np.hsplit(self.columns, 2)[1]
            phi[z.shape[1] :] = np.maximum(self.n * (w * e) ** 2 @ z**2 / (w @ z**2) / (w @ e**2), 1)
        return Summary(
            x.T * w @ x, x.T * w @ y, w @ y**2, self.n, phi, np.average(self.columns, axis=0, weights=w)
        )


def with_one(x):
    return np.column_stack([np.ones(len(x)), x])


# The prior


@dataclass
class Prior:
    """By kind, the probabilities of s; of d, for a negligible s and for another; and of r."""

    s: np.ndarray
    d: np.ndarray
    r: np.ndarray

    def weights(self, kind):
        return np.einsum("s,sd,r->sdr", self.s[kind], self.d[kind][1 * (SIZES > 0.002)], self.r[kind]).ravel()

    def step_3(self, counts):
        """`counts` is kinds by s by d by r."""
        s, r = counts.sum(axis=(2, 3)), counts.sum(axis=(1, 2))
        r[MAIN:] = r[MAIN:].sum(axis=0)
        s, r = shares_of(3 * self.s + s * (self.s > 0)), shares_of(3 * self.r + r * (self.r > 0))
        d, seen = self.d.copy(), counts[BASELINE].sum(axis=2)
        d[BASELINE] = shares_of(
            3 * d[BASELINE] + [seen[SIZES <= 0.002].sum(axis=0), seen[SIZES > 0.002].sum(axis=0)]
        )
        return Prior(s, d, r)

    def penalty(self, estimated):
        tables = [(self.s, estimated.s), (self.d, estimated.d), (self.r[: MAIN + 1], estimated.r[: MAIN + 1])]
        return 3 * sum(rel_entr(*pair).sum() for pair in tables)

    def changed(self, name, kinds, rows):
        table = getattr(self, name).copy()
        table[kinds] = rows
        return replace(self, **{name: table})


def shares_of(odds):
    return np.divide(odds, np.sum(odds, axis=-1, keepdims=True))


def above_zero(probabilities, odds):
    return np.array([[1 - p, *(p * shares_of(odds))] for p in probabilities])


def initial_prior(kinds, has_sources, n_stages):
    few = [3 / max(np.sum(kinds == kind), 1) for kind in (BASELINE, MODIFIER)]
    s = above_zero([min(0.5, few[0]), 1, 0.99, 0.75, min(0.3, few[1])], [1, 1, 1, 3, 19, 46, 40, 12, 2])
    s[CONFOUNDER] = SIZES == 0.32
    idle = [0.02] * 4 + [min(0.02, few[1] / 3)]
    d = np.array([above_zero((each, 0.2) if has_sources else (0, 0), (1, 1, 1, 1)) for each in idle])
    return Prior(s, d, np.tile(shares_of([2, 1, 1] if n_stages > 1 else [1, 0, 0]), (5, 1)))


def covariances(unit, n_stages):
    """By component, of a term's coefficients: the target's at each stage, and then the sources'."""
    found = []
    for s, d, r in product(SIZES, DIFFERENCES, SHARES):
        stages = (1 - r) * np.ones((n_stages, n_stages)) + r * np.eye(n_stages)
        shifts = np.kron([[0, 0], [0, 1]], np.eye(n_stages))
        found.append(unit**2 * (s**2 * np.kron(np.ones((2, 2)), stages) + d**2 * shifts))
    return np.array(found)


def term_posterior(h, g, covariance, weights):
    """For the log likelihood `g'theta - h'theta^2 / 2`, with h and g sides by stages.

    Returns the log marginal likelihood, the components' probabilities, and the means and variances.
    """
    shape, h, g = h.shape, h.ravel(), g.ravel()
    spread = np.eye(len(h)) + covariance * h
    v = np.linalg.solve(spread, covariance)
    m = v @ g
    logs = np.where(weights > 0, (m @ g - np.linalg.slogdet(spread)[1]) / 2, -np.inf)
    total = logsumexp(logs, b=weights)
    p = weights * np.exp(logs - total)
    variance = p @ (np.einsum("cii->ci", v) + m**2) - (p @ m) ** 2
    return total, p, (p @ m).reshape(shape), variance.reshape(shape)


def log_marginal(h, g, kinds, prior, unit):
    covariance = covariances(unit, h.shape[-1])
    return sum(term_posterior(h[j], g[j], covariance, prior.weights(k))[0] for j, k in enumerate(kinds))


# What is optimised


def step_4(data, rss):
    """Both are by task."""
    target, sources = rss[0] / (data[0].n - 1), [k for k in data if k]
    usual = target
    if sources:
        pooled = sum(rss[k] for k in sources) / sum(data[k].n - 1 for k in sources)
        usual = np.clip(pooled, target / 2, target * 2)
    return {k: (rss[k] + 10 * usual) / (data[k].n + 9) for k in data}


class Fit:
    """`data` and `noise` are by stage and task. The arrays are terms by sides by stages."""

    def __init__(self, data, noise, kinds, unit, mean):
        self.data, self.noise, self.kinds, self.unit, self.mean = data, noise, kinds, unit, mean
        self.initial = self.prior = initial_prior(kinds, len(data[0]) > 1, len(data))
        self.h, self.g, self.variance = np.zeros((3, *mean.shape))
        self.free = range(len(data))  # the stages whose scores are not held fixed

    def scores(self, t, k):
        """A task's information and score for each term, with the others at their means."""
        task, mean = self.data[t][k], self.mean[:, min(k, 1), t]
        own = np.diag(task.xx)
        return np.array([own, task.xy - task.xx @ mean + own * mean]) / (self.noise[t][k] * task.phi)

    def rss(self, t):
        return {
            k: s.rss(self.mean[:, min(k, 1), t], self.variance[:, min(k, 1), t])
            for k, s in self.data[t].items()
        }

    def ascend(self, learns_prior, learns_noise):
        tasks = [(t, k) for t in self.free for k in self.data[t]]
        score = sum(self.data[t][k].xy / self.noise[t][k] for t, k in tasks)
        information = sum(np.diag(self.data[t][k].xx) / self.noise[t][k] for t, k in tasks)
        z = np.abs(score) / np.sqrt(information + 1e-300)
        order, before = sorted(range(len(z)), key=lambda j: (self.kinds[j] >= MAIN, -z[j])), np.inf
        while True:
            objective = -self.step_1(order, tasks) - self.initial.penalty(self.prior)
            for t, k in tasks:
                noise = self.noise[t][k]
                objective -= (self.rss(t)[k] / noise + (self.data[t][k].n - 1) * np.log(noise)) / 2
            if abs(objective - before) < 0.001 * len(order):
                return self
            before = objective
            if learns_prior:
                self.prior = self.initial.step_3(self.counts)
            for t in self.free if learns_noise else []:
                self.noise[t] = step_4(self.data[t], self.rss(t))

    def step_1(self, order, tasks):
        """Returns KL(q, prior). The prior here includes what the stages that are held fixed say."""
        covariance, free, divergence = covariances(self.unit, len(self.data)), list(self.free), 0
        self.counts = np.zeros((5, len(SIZES), len(DIFFERENCES), len(SHARES)))
        for j in order:
            h, g, kind = self.h[j], self.g[j], self.kinds[j]
            h[:, free] = g[:, free] = 0
            for t, k in tasks:
                information, score = self.scores(t, k)[:, j]
                h[min(k, 1), t] += information
                g[min(k, 1), t] += score
            total, p, mean, variance = term_posterior(h, g, covariance, self.prior.weights(kind))
            self.mean[j], self.variance[j] = mean, variance
            self.counts[kind] += p.reshape(self.counts.shape[1:])
            divergence += (g * mean - h * (mean**2 + variance) / 2)[:, free].sum() - total
        return divergence


# The algorithm


def start(data, kinds):
    """Step 4 with all the coefficients 0."""
    noise = step_4(data, {k: task.yy for k, task in data.items()})
    return Fit([data], [noise], kinds, np.sqrt(data[0].yy / (data[0].n - 1)), np.zeros((len(kinds), 2, 1)))


def pilot_fit(data, kinds, mean=None):
    fit = start(data, kinds)
    noise = fit.noise[0] = {k: 0.15 * value for k, value in fit.noise[0].items()}
    if mean is None:
        information = sum(data[k].xx / noise[k] for k in data) + np.eye(len(kinds)) / (0.25 * fit.unit) ** 2
        fit.mean += np.linalg.solve(information, sum(data[k].xy / noise[k] for k in data))[:, None, None]
        fit.ascend(False, False)
    else:
        fit.mean += mean
    return fit.ascend(True, True)


class Stage:
    """One stage's pilot fits, by part. `rows`, and the next stage's `value` and `residuals`, are by task."""

    def __init__(self, rows, kinds, value, residuals):
        self.rows, self.is_split = rows, True
        plain = {k: Regression(rows[k], np.ones(len(rows[k].a))) for k in rows}
        first = self.first_fits(plain, kinds, value)
        self.regressions = {k: Regression(rows[k], rows[k].v) for k in rows}
        self.pilots = {}
        for part, y in self.parts(value).items():
            baseline = first[part][:, :, 0] * (kinds < MAIN)[:, None]
            data = {
                k: r.summary(y[k], r.residuals(y[k], baseline[:, min(k, 1)]))
                for k, r in self.regressions.items()
            }
            self.pilots[part] = pilot_fit(data, kinds, first[part])
        self.keep_pseudo_outcomes(value, residuals)
        if residuals:
            data = {k: r.summary(residuals[k], residuals[k]) for k, r in self.regressions.items()}
            self.pilots["residuals"] = start(data, kinds)

    def parts(self, value):
        if value and self.is_split:
            return {"reward": {k: rows.reward for k, rows in self.rows.items()}, "value": value}
        return {"reward": self.response(value)}

    def response(self, value):
        return {k: rows.reward + (value[k] if value else 0) for k, rows in self.rows.items()}

    def first_fits(self, plain, kinds, value):
        first, left = {}, {}
        for part, y in self.parts(value).items():
            mean = first[part] = pilot_fit({k: r.summary(y[k]) for k, r in plain.items()}, kinds).mean
            left[part] = np.concatenate([r.residuals(y[k], mean[:, min(k, 1), 0]) for k, r in plain.items()])
        if not value:
            return first
        weighted = np.concatenate([r.w for r in plain.values()]) * left["value"]
        self.is_split = weighted @ (left["reward"] + left["value"]) >= 0.8 * weighted @ left["value"]
        return first if self.is_split else {"reward": first["reward"] + first["value"]}

    def keep_pseudo_outcomes(self, value, residuals):
        y, target = self.response(value), self.regressions[0]
        mean = sum(pilot.mean[:, :, 0] for pilot in self.pilots.values())
        level = np.average(y[0] - target.columns @ mean[:, 0], weights=target.w)
        self.value, self.residuals = {}, {}
        for k, regression in self.regressions.items():
            self.value[k] = level + np.maximum(
                *(target.design(self.rows[k].x, a) @ mean[:, 0] for a in (-1, 1))
            )
            self.residuals[k] = regression.residuals(y[k], mean[:, min(k, 1)]) + (
                residuals[k] if residuals else 0
            )


def pilot_pass(study, kinds, tasks):
    stages, value, residuals = [], None, None
    for rows, own_kinds in zip(study[::-1], kinds[::-1], strict=True):
        stages.insert(0, Stage({k: rows[k] for k in tasks}, own_kinds, value, residuals))
        value, residuals = stages[0].value, stages[0].residuals
    return stages


def pilots_of(stages, part):
    return [stage.pilots[part] for stage in stages if part in stage.pilots]


def common_unit(pilots):
    return np.sqrt(np.mean([pilot.unit**2 for pilot in pilots]))


def joint_fit(pilots, absent, is_apart):
    kinds = np.max([pilot.kinds for pilot in pilots], axis=0)
    half = len(kinds) // 2
    for pilot in pilots:
        stands_out = np.abs(pilot.mean[:half, 0, 0]) > 1.3 * np.sqrt(pilot.variance[:half, 0, 0])
        kinds[half + 1 :][stands_out[1:]] = PROGNOSTIC
    data, noise = [pilot.data[0] for pilot in pilots], [pilot.noise[0] for pilot in pilots]
    fit = Fit(data, noise, kinds, common_unit(pilots), np.concatenate([p.mean for p in pilots], axis=2))
    if is_apart:
        fit.initial = fit.prior = fit.initial.changed(
            "d", slice(MAIN, None), above_zero((0.05, 1), (0, 0, 0, 1))
        )
    fit.ascend(True, False)

    def evidence(option):
        probability, initial = option
        prior = initial.step_3(fit.counts)
        return (
            np.log(probability) + log_marginal(fit.h, fit.g, kinds, prior, fit.unit) - initial.penalty(prior)
        )

    contrasts = slice(MAIN, None)
    features = [("s", MAIN), ("s", slice(PROGNOSTIC, None)), ("d", contrasts), ("r", contrasts)]
    for (name, which), probability in zip(features, absent, strict=True):
        options = [(1 - probability, fit.initial)]
        if name == "d" and len(data[0]) > 1:
            options = [
                ((1 - probability) * p, fit.initial.changed(name, which, above_zero(*rest)))
                for p, *rest in PATTERNS
            ]
        if probability:
            zero = np.eye(getattr(fit.initial, name).shape[-1])[0]
            options.append((probability, fit.initial.changed(name, which, zero)))
        if name == "d" and is_apart:
            continue
        fit.initial = max(options, key=evidence)[1]
    fit.prior = fit.initial.step_3(fit.counts)
    return fit.ascend(True, False)


def final_fit(joint, t, regressions, y):
    """The means, terms by sides; and the contrasts as they are reported."""
    data = list(joint.data)
    data[t] = {k: replace(r.summary(y[k]), phi=data[t][k].phi) for k, r in regressions.items()}
    fit = Fit(data, list(joint.noise), joint.kinds, joint.unit, joint.mean.copy())
    fit.initial = fit.prior = joint.prior
    fit.h, fit.g, fit.free = joint.h.copy(), joint.g.copy(), [t]
    mean = fit.ascend(False, True).mean[:, :, t]
    is_shown = np.abs(mean).max(axis=1) * np.sqrt(fit.h[:, :, t].sum(axis=1)) > 0.1
    return mean, (mean[:, 0] * is_shown)[fit.kinds >= MAIN]


def final_pass(stages, treatment_free, is_apart):
    parts = [part for part in ABSENT if pilots_of(stages, part)]
    joints = {
        part: joint_fit(pilots_of(stages, part), ABSENT[part], is_apart and part == "reward")
        for part in parts
    }
    contrasts, value, residuals = [], None, None
    for t, stage in reversed(list(enumerate(stages))):
        psi, mean = 0, 0
        for part, y in (stage.parts(value) | ({"residuals": residuals} if residuals else {})).items():
            own, shown = final_fit(joints[part], len(pilots_of(stages[:t], part)), stage.regressions, y)
            if part == "residuals":  # no Q-value holds this part's baseline
                own[: len(shown)] = 0
            psi, mean = psi + shown, mean + own
        contrasts.insert(0, psi)
        observed = {k: y + (residuals[k] if residuals else 0) for k, y in stage.response(value).items()}
        residuals = {k: r.residuals(observed[k], mean[:, min(k, 1)]) for k, r in stage.regressions.items()}
        target = stage.rows[0]
        residuals[0] = observed[0] - treatment_free[t][0] - target.a * (with_one(target.x) @ psi)
        value = {k: treatment_free[t][k] + np.abs(with_one(rows.x) @ psi) for k, rows in stage.rows.items()}
    return contrasts


# The guard


@cache
def as_the_guard_sees(pilot, k):
    """A task's noise, and its information and score."""
    found = [(pilot.noise[0][k], pilot.scores(0, k))]
    if len(pilot.data[0]) > 2:
        alone = pilot_fit({0: pilot.data[0][k]}, pilot.kinds)
        found.append((alone.noise[0][0], alone.scores(0, 0)))
    return min(found, key=lambda each: each[0])


def log_ratio(pilots, k, variances):
    """Its mean over the stages, and the variance of that."""
    precisions = [1 / sum(1 / (2 * pilot.data[0][task].n - 2) for task in (0, k)) for pilot in pilots]
    logs = [np.log(np.max(variances(pilot, k) / variances(pilot, 0))) / 2 for pilot in pilots]
    return np.average(logs, weights=precisions), 1 / sum(precisions)


def noise_variance(pilot, k):
    return as_the_guard_sees(pilot, k)[0]


def modifier_variances(pilot, k):
    """Every covariate is continuous."""
    target, own = pilot.data[0][0], pilot.data[0][k]
    x = slice(1, len(own.xx) // 2)
    v0, v = (np.diag(s.xx)[x] / (s.n - 1) for s in (target, own))
    return np.maximum(np.maximum(v / v0, (own.means - target.means)[x] ** 2 / np.maximum(v, 0.01**2)), 1)


def bayes_factor(mean, v, related, unrelated):
    return norm.logpdf(mean, 0, np.sqrt(related**2 + v)) - norm.logpdf(mean, 0, np.sqrt(unrelated**2 + v))


def guard(stages, sources):
    def m(target, members, rho=1):
        """The last member's contrasts are scaled by rho."""
        total = 0
        for pilots in filter(None, (pilots_of(stages, part) for part in ("reward", "value"))):
            is_contrast = pilots[0].kinds >= MAIN
            kinds, both = pilots[0].kinds[is_contrast], np.zeros((2, is_contrast.sum(), 2, len(pilots)))
            for (t, pilot), k in product(enumerate(pilots), [target, *members]):
                scale = [[rho**2], [rho]] if [k] == members[-1:] else 1
                both[:, :, int(k != target), t] += scale * as_the_guard_sees(pilot, k)[1][:, is_contrast]
            prior = initial_prior(kinds, bool(members), len(pilots))
            total += log_marginal(*both, kinds, prior, common_unit(pilots))
        return total

    rewards, members = pilots_of(stages, "reward"), []
    noise = {k: log_ratio(rewards, k, noise_variance) for k in sources}
    odds = {k: np.log(3) + bayes_factor(*noise[k], 0.4, 1.5) for k in sources}
    spread = {k: min(bayes_factor(*log_ratio(rewards, k, modifier_variances), 0.6, 2.5), 0) for k in sources}
    for k in sorted(sources, key=lambda k: -(odds[k] + spread[k] + m(0, [k]) - m(k, []))):
        bracket, rho = m(0, [*members, k]) - m(0, members) - m(k, []), np.exp(noise[k][0])
        if not members:
            is_apart = odds[k] + spread[k] + bracket <= 0
        is_related = odds[k] + spread[k] + (bracket if members else max(bracket, 0)) > 0
        if is_related and (rho >= 1 or odds[k] + m(0, [*members, k]) - m(0, [*members, k], rho) > 0):
            members.append(k)
    return sorted(members), bool(members) and is_apart


def estimate(study, confounders, treatment_free):
    """The sources in use; and by stage, half the difference between the actions' Q-values in the target's rows.

    `study` and `treatment_free` are by stage and task. `confounders` are by stage and covariate.
    """
    target = np.vstack([rows[0].x for rows in study])
    study = [[replace(r, x=(r.x - target.mean(axis=0)) / target.std(axis=0)) for r in rows] for rows in study]
    p = target.shape[1]
    kinds = [
        np.array([BASELINE, *np.where(c, CONFOUNDER, BASELINE), MAIN, *[MODIFIER] * p]) for c in confounders
    ]
    sources, is_apart = guard(pilot_pass(study, kinds, range(len(study[0]))), range(1, len(study[0])))
    contrasts = final_pass(pilot_pass(study, kinds, [0, *sources]), treatment_free, is_apart)
    return sources, [with_one(rows[0].x) @ psi for rows, psi in zip(study, contrasts, strict=True)]
