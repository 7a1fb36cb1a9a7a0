"""The prior of one term's coefficients at every stage, in the target and in the sources: a mixture of normals.

    target at stage t     theta_t = common + own_t           common ~ N(0, (1 - r) s^2),   own_t ~ N(0, r s^2)
    sources at stage t    theta_t + shift_t                  shift_t ~ N(0, d^2)

A component is a size s, a source difference d and a stage share r, each from a grid. Its weight is
`P(s) P(d | s is negligible or not) P(r)`, and the terms of one kind have these probabilities in common. They are
estimated from those terms (empirical Bayes), starting from a guess that counts as a few terms more. The contrasts' P(d)
is instead chosen from a short list: one unlucky term would bend a free estimate, and so shut out a good source.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...solvers.compiling import compiled

# The grids. Sizes and differences are in standard deviations of the target's response, for a standardised column.
SIZES = (0, 0.002, 0.004, 0.008, 0.02, 0.05, 0.125, 0.32, 0.8, 2)
DIFFERENCES = (0, 1 / 48, 1 / 12, 1 / 3, 4 / 3)
STAGE_SHARES = (0, 0.2, 1)
# The variances of common, own and shift for an unpenalised term. The first large one leaves the target's
# estimate unshrunk, and the second lets the sources speak only where the target is silent.
UNPENALISED_VARIANCES = (0, 1e8, 1e4)

# The kinds of term. A confounder is a covariate that predicts the action. A prognostic modifier is an interaction
# of the action with a covariate that predicts the response.
BASELINE, CONFOUNDER, MAIN, PROGNOSTIC, MODIFIER, UNPENALISED = KINDS = range(6)
_NEGLIGIBLE = 2  # how many of the sizes are
_CONTRASTS = slice(MAIN, UNPENALISED)

# The guess. By kind, the probability that a term's size is not 0: an action is studied because it is thought to act.
NON_ZERO = (0.5, 1.0, 0.99, 0.75, 0.3)
# Of the baseline's terms, and of the modifiers that are not prognostic, at most so many are expected to matter.
EXPECTED_TERMS = 3.0
# A confounder has this size, and is never taken for absent: to leave out even a weak one biases the contrasts.
CONFOUNDER_SIZE = 0.32
# The odds of the sizes above 0, and of the stage shares. Most effects that matter are between a twentieth and a third.
SIZE_ODDS, STAGE_ODDS = (1, 1, 1, 3, 19, 46, 40, 12, 2), (2, 1, 1)
GUESS_WEIGHT = 3.0  # the guess counts as so many terms

_Tables = tuple[Floats, Floats, Floats]  # the fields of `Prior`


class Pattern(NamedTuple):
    """A way in which the sources may differ from the target."""

    probability: float  # given that they differ at all
    differs: tuple[float, float]  # the probability of it in a term of negligible size, and in any other
    odds: tuple[float, ...]  # of the differences above 0


# The first is the guess for every kind of term.
PATTERNS = {
    "a few terms differ": Pattern(0.6, (0.02, 0.2), (1, 1, 1, 1)),
    "most differ a little": Pattern(0.25, (0.3, 0.9), (1, 2, 0.3, 0.01)),
    "most differ much": Pattern(0.15, (0.05, 0.9), (0.1, 0.3, 1, 0.5)),
}
# For sources whose contrasts the guard found unrelated.
APART = Pattern(1.0, (0.05, 1.0), (0, 0, 0, 1))


class Absent(NamedTuple):
    """The prior probabilities that the contrasts lack each of these altogether."""

    main_effects: float
    modifiers: float
    source_differences: float
    stage_differences: float


@dataclass(frozen=True)
class Prior:
    """Tables by kind, the unpenalised aside. A grid that the data cannot inform has only its 0."""

    size: Floats  # kinds by SIZES
    difference: Floats  # kinds by (negligible sizes, others) by DIFFERENCES
    share: Floats  # kinds by STAGE_SHARES

    @classmethod
    def guess(cls, kind: Ints, has_sources: bool, has_stages: bool) -> Prior:
        """`kind` has each term's."""
        counts = np.bincount(kind, minlength=len(KINDS)).tolist()
        return _guess(counts[BASELINE], counts[MODIFIER], has_sources, has_stages)

    def variances(self, unit: float) -> Floats:
        """Common, own and shift, by component. The last component is that of the unpenalised terms."""
        return unit**2 * _unit_variances(self.difference.shape[-1], self.share.shape[-1])

    @cached_property
    def weights(self) -> Floats:
        """Kinds by components."""
        return _weights(*self._tables)

    def given(self, counts: Floats) -> Prior:
        """This guess, updated by the expected number of terms of each kind in each component (the M step)."""
        return Prior(*_m_step(*self._tables, counts, GUESS_WEIGHT))

    def penalty(self, other: Prior) -> float:
        """The weighted Kullback-Leibler divergence from this guess to the other's estimated probabilities."""
        return GUESS_WEIGHT * _divergence_of_estimates(self._tables, other._tables)

    @property
    def _tables(self) -> _Tables:
        return self.size, self.difference, self.share

    def set_apart(self) -> Prior:
        """This guess, with contrasts that say nothing of the sources'."""
        difference = self.difference.copy()
        if difference.shape[-1] > 1:
            difference[_CONTRASTS] = _spike_and_slab(APART.differs, APART.odds)
        return replace(self, difference=difference)

    def options(self, feature: str, absent: float) -> list[tuple[float, Prior]]:
        """The guesses to choose among for one of the fields of `Absent`, each with its prior probability."""
        name, kinds = {
            "main_effects": ("size", slice(MAIN, PROGNOSTIC)),
            "modifiers": ("size", slice(PROGNOSTIC, UNPENALISED)),
            "source_differences": ("difference", _CONTRASTS),
            "stage_differences": ("share", _CONTRASTS),
        }[feature]

        def with_rows(rows: Floats) -> Prior:
            table = getattr(self, name).copy()
            table[kinds] = rows
            return replace(self, **{name: table})

        width, present = getattr(self, name).shape[-1], [(1.0, self)]
        if width == 1:
            return present
        if name == "difference":
            present = [
                (p.probability, with_rows(_spike_and_slab(p.differs, p.odds))) for p in PATTERNS.values()
            ]
        options = [(probability * (1 - absent), guess) for probability, guess in present]
        return [*options, (absent, with_rows(np.eye(width)[0]))] if absent else options


@lru_cache(maxsize=64)
def _guess(n_baseline: int, n_modifiers: int, has_sources: bool, has_stages: bool) -> Prior:
    non_zero = np.array(NON_ZERO)
    for kind, count in ((BASELINE, n_baseline), (MODIFIER, n_modifiers)):
        non_zero[kind] = min(non_zero[kind], EXPECTED_TERMS / max(count, 1))
    first = next(iter(PATTERNS.values()))
    differs = np.tile(first.differs, (len(non_zero), 1))
    # Of many idle modifiers, only one is expected to act in the sources. More would make any source look unrelated.
    differs[MODIFIER, 0] = min(differs[MODIFIER, 0], 1 / max(n_modifiers, 1))
    difference = np.array(
        [_spike_and_slab(each, first.odds) if has_sources else np.ones((2, 1)) for each in differs]
    )
    share = _normalised(np.array(STAGE_ODDS if has_stages else [1]))
    size = _spike_and_slab(non_zero, SIZE_ODDS)
    size[CONFOUNDER] = np.equal(SIZES, CONFOUNDER_SIZE)
    return Prior(size, difference, np.tile(share, (len(non_zero), 1)))


@cache
def _unit_variances(n_differences: int, n_shares: int) -> Floats:
    grids = (SIZES, DIFFERENCES[:n_differences], STAGE_SHARES[:n_shares])
    s, d, r = (values.ravel() for values in np.meshgrid(*grids, indexing="ij"))
    return np.column_stack([[(1 - r) * s**2, r * s**2, d**2], UNPENALISED_VARIANCES])


@compiled
def _weights(size: Floats, difference: Floats, share: Floats) -> Floats:
    """P(s) P(d | s) P(r). The components are in the order of these loops."""
    n_sizes, n_differences, n_shares = size.shape[1], difference.shape[2], share.shape[1]
    weights = np.zeros((UNPENALISED + 1, n_sizes * n_differences * n_shares + 1))
    for kind in range(UNPENALISED):
        for i, (s, d, r) in enumerate(np.ndindex(n_sizes, n_differences, n_shares)):
            weights[kind, i] = size[kind, s] * difference[kind, int(s >= _NEGLIGIBLE), d] * share[kind, r]
    weights[UNPENALISED, -1] = 1
    return weights


@compiled
def _m_step(size: Floats, difference: Floats, share: Floats, counts: Floats, guess_weight: float) -> _Tables:
    """All the contrasts have one P(r), and only the baseline's P(d) is estimated."""
    sizes, differences, shares = np.zeros(size.shape), np.zeros(difference.shape), np.zeros(share.shape)
    for kind in range(UNPENALISED):
        for i, (s, d, r) in enumerate(np.ndindex(size.shape[1], difference.shape[2], share.shape[1])):
            sizes[kind, s] += counts[kind, i]
            shares[min(kind, MAIN), r] += counts[kind, i]
            if kind == BASELINE:
                differences[kind, int(s >= _NEGLIGIBLE), d] += counts[kind, i]
    for kind in range(MAIN + 1, UNPENALISED):  # the contrasts' counts were added up under the first of them
        for r in range(share.shape[1]):
            shares[kind, r] = shares[MAIN, r]
    for kind in range(UNPENALISED):
        _add_guess(sizes[kind], size[kind], guess_weight)
        _add_guess(differences[kind, 0], difference[kind, 0], guess_weight)
        _add_guess(differences[kind, 1], difference[kind, 1], guess_weight)
        _add_guess(shares[kind], share[kind], guess_weight)
    return sizes, differences, shares


@compiled
def _add_guess(counts: Floats, guess: Floats, guess_weight: float) -> None:
    """Turn counts into probabilities, in proportion to `count + weight * guess`. What the guess rules out stays so."""
    total = 0.0
    for i in range(len(counts)):
        counts[i] = counts[i] + guess_weight * guess[i] if guess[i] > 0 else 0.0
        total += counts[i]
    for i in range(len(counts)):
        counts[i] /= total


@compiled
def _divergence_of_estimates(guess: _Tables, prior: _Tables) -> float:
    """Each estimated distribution counts once."""
    sizes, differences = _divergence(guess[0], prior[0]), _divergence(guess[1][BASELINE], prior[1][BASELINE])
    return sizes + differences + _divergence(guess[2][: MAIN + 1], prior[2][: MAIN + 1])


@compiled
def _divergence(guess: Floats, estimate: Floats) -> float:
    """Kullback and Leibler's, summed over the rows."""
    total = 0.0
    for at in np.ndindex(guess.shape):
        if guess[at] > 0:
            total += float(guess[at] * np.log(guess[at] / estimate[at]))
    return total


def _spike_and_slab(non_zero: Floats | tuple[float, ...], odds: tuple[float, ...]) -> Floats:
    """Distributions, one to a row, that put these probabilities above 0 and spread them there by the odds."""
    above = np.array(non_zero)[:, None]
    return np.hstack([1 - above, above * _normalised(np.array(odds))])


def _normalised(table: Floats) -> Floats:
    return table / table.sum(axis=-1, keepdims=True)
