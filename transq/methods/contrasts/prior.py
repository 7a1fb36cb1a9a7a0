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
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints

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
        non_zero, counts = np.array(NON_ZERO), np.bincount(kind, minlength=len(KINDS))
        for many in (BASELINE, MODIFIER):
            non_zero[many] = min(non_zero[many], EXPECTED_TERMS / max(counts[many], 1))
        first = next(iter(PATTERNS.values()))
        differs = np.tile(first.differs, (len(non_zero), 1))
        # Of many idle modifiers, only one is expected to act in the sources. More would make any source look unrelated.
        differs[MODIFIER, 0] = min(differs[MODIFIER, 0], 1 / max(counts[MODIFIER], 1))
        difference = np.array(
            [_spike_and_slab(each, first.odds) if has_sources else np.ones((2, 1)) for each in differs]
        )
        share = _normalised(np.array(STAGE_ODDS if has_stages else [1]))
        size = _spike_and_slab(non_zero, SIZE_ODDS)
        # A modifier is tiny rather than 0, since hundreds of effects that are too small to detect can add up.
        size[PROGNOSTIC:, 1] += size[PROGNOSTIC:, 0]
        size[PROGNOSTIC:, 0] = 0
        size[CONFOUNDER] = np.equal(SIZES, CONFOUNDER_SIZE)
        return cls(
            size,
            difference,
            np.tile(share, (len(non_zero), 1)),
        )

    def variances(self, unit: float) -> Floats:
        """Common, own and shift, by component. The last component is that of the unpenalised terms."""
        grids = (SIZES, DIFFERENCES[: self.difference.shape[-1]], STAGE_SHARES[: self.share.shape[-1]])
        s, d, r = (values.ravel() for values in np.meshgrid(*grids, indexing="ij"))
        mixture = np.array([(1 - r) * s**2, r * s**2, d**2])
        return unit**2 * np.column_stack([mixture, UNPENALISED_VARIANCES])

    @cached_property
    def weights(self) -> Floats:
        """Kinds by components."""
        difference = np.repeat(self.difference, [_NEGLIGIBLE, len(SIZES) - _NEGLIGIBLE], axis=1)
        product = self.size[:, :, None, None] * difference[:, :, :, None] * self.share[:, None, None, :]
        weights = np.zeros((len(KINDS), product[0].size + 1))
        weights[:UNPENALISED, :-1] = product.reshape(len(product), -1)
        weights[UNPENALISED, -1] = 1
        return weights

    def given(self, counts: Floats) -> Prior:
        """This guess, updated by the expected number of terms of each kind in each component (the M step).

        All the contrasts have one P(r), and only the baseline's P(d) is estimated. What the guess rules out stays so.
        """
        counts = counts[:UNPENALISED, :-1].reshape(*self.size.shape, -1, self.share.shape[-1])
        size, share = counts.sum(axis=(2, 3)), counts.sum(axis=(1, 2))
        share[_CONTRASTS] = share[_CONTRASTS].sum(axis=0)
        difference = np.zeros(self.difference.shape)
        difference[BASELINE] = np.add.reduceat(counts[BASELINE].sum(axis=2), [0, _NEGLIGIBLE])
        pairs = zip(self._tables, (size, difference, share), strict=True)
        return Prior(*(_normalised(GUESS_WEIGHT * guess + seen * (guess > 0)) for guess, seen in pairs))

    def penalty(self, other: Prior) -> float:
        """The weighted Kullback-Leibler divergence from this guess to the other's estimated probabilities."""
        size, difference, share = map(special.rel_entr, self._tables, other._tables)
        return GUESS_WEIGHT * float(size.sum() + difference.sum() + share[: MAIN + 1].sum())

    @property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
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


def _spike_and_slab(non_zero: Floats | tuple[float, ...], odds: tuple[float, ...]) -> Floats:
    """Distributions, one to a row, that put these probabilities above 0 and spread them there by the odds."""
    above = np.array(non_zero)[:, None]
    return np.hstack([1 - above, above * _normalised(np.array(odds))])


def _normalised(table: Floats) -> Floats:
    return table / table.sum(axis=-1, keepdims=True)
