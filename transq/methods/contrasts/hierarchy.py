"""Learning how far stages and tasks share their contrasts.

The variances of `posterior` are learnt in rounds. Each effect's likelihood is computed with all the others
integrated out, and `prior` turns the likelihoods of one kind of effect into their new variances.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats, Ints
from . import prior
from .evidence import Evidence
from .posterior import Likelihood, Posterior

# The most rounds after each survey of the stages. They end once no effect moves by this many standard errors.
ROUNDS, SETTLED_EFFECT = 4, 0.25
# Each effect's likelihood takes the others' variances as they are. When many faint ones enter at once, each claims the
# same signal. From this many for each row, their variances are divided by `1 + CROWDING * effects / rows`.
CROWDED, CROWDING = 0.25, 3.0
# The effects of one stage, or the common ones, that can have a variance. Time grows as the cube of this number.
MOST_EFFECTS = 800
FLAT = 1e8  # an unpenalised effect's prior variance, in sampling variances
FADED = 0.1  # a variance on its way to 0 is dropped below this many sampling variances
# A source's difference is measured in the target's sampling errors. Where the target says next to nothing of its own
# contrasts, as when a rule decided its actions, that would make any difference plausible. So the unit is at most that
# of a target with this share of its rows, and at least so many, whose actions varied as the source's did.
INFORMED_SHARE, FEWEST_INFORMED = 0.5, 20

# The kinds of effect. That of source group k is MODIFIER + k.
_MAIN, _MODIFIER = 0, 1


@dataclass(frozen=True)
class Doubt:
    """The prior chance that a whole kind of effect is absent."""

    main: float  # the target's main effects
    modifiers: float
    by_stage: float  # the stages' deviations from the common contrasts
    by_source: float
    by_both: float  # a source's difference changes from stage to stage

    def of_common(self, kind: int) -> float:
        return {_MAIN: self.main, _MODIFIER: self.modifiers}.get(kind, self.by_source)

    def of_deviations(self, kind: int) -> float:
        return self.by_stage if kind <= _MODIFIER else self.by_both


@dataclass(frozen=True)
class Terms:
    """One stage's contrast columns."""

    keys: list[Hashable]
    is_main: Bools
    is_prognostic: Bools  # its covariate also predicts the response
    is_unpenalised: Bools


class Hierarchy:
    """The contrasts of one part of the response, at every stage and in every group of tasks."""

    def __init__(self, terms: Mapping[int, Terms], n_groups: int, doubt: Doubt) -> None:
        self.terms, self.n_groups, self.doubt = terms, n_groups, doubt
        counts = Counter(key for stage in terms.values() for key in stage.keys)
        number = {key: j for j, key in enumerate(key for key, n in counts.items() if n > 1)}
        self.link: dict[int, Ints] = {}
        self.kind: dict[int, Ints] = {}
        self.common_kind = np.zeros(n_groups * len(number), np.int64)
        self.common_is_likely = np.zeros(len(self.common_kind), bool)
        group = np.arange(n_groups)[:, None]
        for t, stage in terms.items():
            position = np.array([number.get(key, -1) for key in stage.keys], np.int64)
            is_common = (position >= 0) & ~stage.is_unpenalised
            link = self.link[t] = np.where(is_common, position + group * len(number), -1).ravel()
            kind = self.kind[t] = np.where((group == 0) & stage.is_main, _MAIN, _MODIFIER + group).ravel()
            self.common_kind[link[link >= 0]] = kind[link >= 0]
            self.common_is_likely[link[(link >= 0) & self._is_likely(t)]] = True
        self.posterior = Posterior(self.link, len(self.common_kind))
        # The precision and score of each stage's deviation from each common effect.
        self._deviations = np.zeros((2, max(terms) + 1, len(self.common_kind)))
        self._is_new = True
        self._have_waited = False  # see `_entering`

    def learn(self, evidence: Mapping[int, Evidence]) -> None:
        """Take every stage's evidence, and learn all the variances."""
        posterior, stages = self.posterior, list(self.terms)
        for t in stages:
            self._take(t, evidence[t])
        posterior.solve(stages)
        effects = self._standardised_effects()
        for round_ in range(ROUNDS):
            common = posterior.common_likelihood()
            # In the first round no stage deviates yet, so only terms that no other stage has are left to learn.
            self._learn_own([t for t in stages if not self._is_new or (self.link[t] < 0).any()])
            self._learn_common(common)
            posterior.solve(stages)
            before, effects = effects, self._standardised_effects()
            if not self._is_new and np.abs(effects - before).max() < SETTLED_EFFECT:
                break
            self._is_new &= self._have_waited and not round_  # the first round is then made again

    def _standardised_effects(self) -> Floats:
        posterior = self.posterior
        return np.concatenate(
            [np.add(*posterior.means(t)) * np.sqrt(posterior.evidence[t].diagonal) for t in self.terms]
        )

    def update(self, t: int, evidence: Evidence) -> None:
        """Take new evidence for one stage, and learn that stage's own variances again."""
        self._take(t, evidence)
        self.posterior.solve([t])
        before = self.posterior.variance[t]
        self._learn_own([t])
        if not np.array_equal(before, self.posterior.variance[t]):
            self.posterior.solve([t])

    def contrasts(self, t: int) -> Floats:
        """Groups by columns: the posterior mean of the target's contrasts, and of each source group's."""
        common, own = self.posterior.means(t)
        effects = (common + own).reshape(self.n_groups, -1)
        effects[1:] += effects[0]
        return effects

    def own_contrasts(self, t: int) -> Floats:
        """The part of the target's contrasts that no other stage shares."""
        return self.posterior.means(t)[1].reshape(self.n_groups, -1)[0]

    def variances(self, t: int) -> Floats:
        """Of the target's contrasts."""
        return self.posterior.variances(t, len(self.terms[t].keys))

    def _is_likely(self, t: int) -> Bools:
        return np.tile(self.terms[t].is_main | self.terms[t].is_prognostic, self.n_groups)

    def _is_unpenalised(self, t: int) -> Bools:
        return np.tile(self.terms[t].is_unpenalised, self.n_groups)

    def _take(self, t: int, evidence: Evidence) -> None:
        self.posterior.evidence[t] = evidence
        is_flat = self._is_unpenalised(t) & (evidence.diagonal > 0)
        if not evidence.information[0].diagonal.any():  # nothing tells the target from the sources
            is_flat[len(self.terms[t].keys) :] = False
        self.posterior.variance[t][is_flat] = FLAT / evidence.diagonal[is_flat]

    def _least_precision(self, kind: int) -> float:
        """For a source group's differences; 0 for the target's own effects."""
        if kind <= _MODIFIER:
            return 0.0
        stages = self.posterior.evidence.values()
        by_stage = [
            each.precision_from(max(INFORMED_SHARE * each.sizes[0], FEWEST_INFORMED)) for each in stages
        ]
        return float(np.mean(by_stage, axis=0)[kind - _MODIFIER])

    def _variances(self, likelihood: Likelihood, kind: Ints, is_likely: Bools, among: Bools) -> Floats:
        """For effects that are no deviations. The first round seeks only the target's, and so explains with those."""
        new = np.zeros(len(kind))
        for number in np.unique(kind[among]).tolist():
            if number <= _MODIFIER or not self._is_new:
                at = among & (kind == number)
                precision, score = likelihood.precision[None, at], likelihood.score[None, at]
                new[at] = prior.learn_variances(
                    precision,
                    score,
                    is_likely[at],
                    self.doubt.of_common(number),
                    self._least_precision(number),
                )[0]
        # An effect that varies between subjects is not expected to be much smaller on average. The modifiers count
        # by their size, and by the share of their estimate that they keep.
        weights = (kind == _MODIFIER) * new * (1 - 1 / (1 + new * likelihood.precision))
        if weights.any():
            is_main = among & (kind == _MAIN) & (likelihood.precision > 0)
            new[is_main] = np.maximum(new[is_main], np.average(new, weights=weights))
        return new

    def _learn_common(self, likelihood: Likelihood) -> None:
        new = self._variances(
            likelihood, self.common_kind, self.common_is_likely, np.ones(len(self.common_kind), bool)
        )
        old = self.posterior.common_variance
        n_rows = sum(evidence.sizes.sum() for evidence in self.posterior.evidence.values())
        new = self._entering(old, new, likelihood.precision, n_rows)
        self.posterior.common_variance = _moved(old, new, likelihood, 1)

    def _entering(self, old: Floats, new: Floats, precision: Floats, n_rows: float) -> Floats:
        """The new variances, with a crowd of faint effects held back.

        They wait while a plain effect is still to enter, since chance spreads its signal over all of them.
        """
        size = np.where(old == 0, new * precision, 0)  # in sampling variances
        is_faint = (size > 0) & (size < 1)
        crowd = is_faint.sum() / n_rows
        if crowd < CROWDED:
            return new
        must_wait = bool((size > prior.LARGE_VARIANCE).any())
        self._have_waited |= must_wait
        share = 0 if must_wait else 1 / (1 + CROWDING * crowd)
        return np.where(is_faint, share * new * (share * size >= prior.NEGLIGIBLE), new)

    def _learn_own(self, stages: Sequence[int]) -> None:
        likelihoods = {t: self.posterior.own_likelihood(t) for t in stages}
        for t, (precision, score, _) in likelihoods.items():
            is_linked = self.link[t] >= 0
            self._deviations[:, t, self.link[t][is_linked]] = precision[is_linked], score[is_linked]
        deviations = np.zeros(self._deviations.shape[1:])
        kinds = np.maximum(self.common_kind, _MODIFIER)  # main effects are too few to be judged apart
        for kind in [] if self._is_new else np.unique(kinds).tolist():
            precision, score = self._deviations[:, :, kinds == kind]
            deviations[:, kinds == kind] = prior.learn_variances(
                precision,
                score,
                self.common_is_likely[kinds == kind],
                self.doubt.of_deviations(kind),
                self._least_precision(kind),
            )
        for t, likelihood in likelihoods.items():
            is_linked, is_unpenalised = self.link[t] >= 0, self._is_unpenalised(t)
            new = self._variances(likelihood, self.kind[t], self._is_likely(t), ~is_linked & ~is_unpenalised)
            new[is_linked] = deviations[t, self.link[t][is_linked]]
            old, copies = self.posterior.variance[t], np.where(is_linked, len(self.terms), 1)
            new = self._entering(
                old, new, copies * likelihood.precision, self.posterior.evidence[t].sizes.sum()
            )
            moved = _moved(old, new, likelihood, copies)
            self.posterior.variance[t] = np.where(is_unpenalised, old, moved)


def _moved(old: Floats, new: Floats, likelihood: Likelihood, copies: Ints | int) -> Floats:
    """Half way to the new standard deviations, since two effects that can stand in for each other move at once.

    `new` is for the likelihood's reduced precision. `copies` is how many stages have an effect of this size.
    """
    new, precision = new / likelihood.excess, likelihood.precision * likelihood.excess * copies
    moved = np.where(old > 0, ((np.sqrt(new) + np.sqrt(old)) / 2) ** 2, new)
    moved[(new == 0) & (moved * precision < FADED)] = 0
    moved = np.where(precision > 0, moved, old)  # the others stand in for it wholly, so nothing is learnt
    if np.count_nonzero(moved) > MOST_EFFECTS:
        size = moved * precision
        moved[size <= np.sort(size)[-MOST_EFFECTS - 1] * (1 + 1e-6)] = 0
    return moved
