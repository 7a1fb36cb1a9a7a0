"""The units that are resampled or dealt into folds: subjects, or clusters of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..errors import TransQError, count, show
from ..trajectories import Trajectories


@dataclass(frozen=True)
class Units:
    """Units are numbered by stratum. Stratum 0 holds every unit with a target subject."""

    of_subject: Ints
    stratum: Ints

    @classmethod
    def read(cls, found: Trajectories, cluster: str | None) -> Units:
        if cluster is None:
            return cls(np.arange(len(found.task)), found.task)
        if not isinstance(cluster, str):
            raise TransQError(f"cluster must be the name of a column, not {show(cluster)[:80]}.")
        codes = found.table.codes(cluster)[0]
        own = codes[found.first_rows]
        bad = (own < 0) | ((codes[found.positions] != own[:, None]) & (found.positions >= 0)).any(axis=1)
        if bad.any():
            raise TransQError(
                f"The cluster {cluster!r} is missing or changes over time for {count(int(bad.sum()), 'subject')} "
                f"({found.table.describe(found.first_rows[bad])}). Give each subject one cluster."
            )
        # Subjects are sorted by task, so a cluster's first subject gives its stratum and its number.
        _, first, index = np.unique(own, return_index=True, return_inverse=True)
        units = cls(np.argsort(np.argsort(first))[index], found.task[np.sort(first)])
        if units.n_target < 2:
            raise TransQError(
                f"The target lies within a single {cluster!r}, so its clusters cannot be resampled."
            )
        return units

    @property
    def n_target(self) -> int:
        return int((self.stratum == 0).sum())

    def draw(self, rng: np.random.Generator, m: int) -> tuple[Ints, Ints]:
        """How often each unit is drawn; and each target unit, among the first `m` of the target's draws."""
        sizes = np.bincount(self.stratum)
        starts = np.cumsum(sizes) - sizes
        draws = starts[self.stratum] + (rng.random(len(self.stratum)) * sizes[self.stratum]).astype(np.int64)
        return np.bincount(draws, minlength=len(draws)), np.bincount(draws[:m], minlength=sizes[0])


@dataclass(frozen=True)
class Resampling:
    """How the resamples were drawn, and what went wrong in them."""

    n_boot: int
    n: int  # the target's subjects or clusters
    m: int
    tied_share: float
    cluster: str | None
    n_lost: int
    n_uncertified: int
    caveats: list[str]
