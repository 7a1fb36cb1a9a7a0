"""The arrays of the package icu-sepsis (Choudhary, Gupta and Thomas), with its 25 actions merged to nine."""

from __future__ import annotations

import functools
import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..errors import TransQError, missing_extra
from .doses import ACTIONS, LEVEL_CUTS, LEVELS, action_codes

# The states of a patient in the unit come first. A last one, which only these two lead to, is left out.
N_STATES, DEATH, SURVIVAL = 713, 713, 714
# The package numbers its actions by fluid level, and within that by vasopressor level.
FLUID, VASOPRESSOR = np.repeat(LEVELS, len(LEVELS)), np.tile(LEVELS, len(LEVELS))


class Sampler:
    """Draws from the rows of a sparse matrix of probabilities."""

    def __init__(self, probabilities: Floats) -> None:
        self._rows = csr_array(probabilities)
        self._cumulative = np.cumsum(self._rows.data)  # row i covers the interval from i to i + 1

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """A column for each of these rows."""
        found = np.searchsorted(self._cumulative, rows + rng.random(len(rows)))
        found = np.clip(found, self._rows.indptr[rows], self._rows.indptr[rows + 1] - 1)
        return self._rows.indices[found].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The decision process that every simulated cohort shares."""

    features: pd.DataFrame  # by state: x1 to x47, in the order of the package's arrays, and SOFA
    start: Floats
    clinicians: Floats  # states by the nine actions
    transitions: Floats  # states by the nine actions by next states, death and survival last
    survival: Floats  # by state, the chance of surviving in the end under the clinicians' care
    doses: Sampler  # by state, one of the 25 actions as the clinicians choose
    moves: Sampler  # by state and one of the 25 actions, the next state


def load() -> Dynamics:
    """Find the package's file without importing the package, which would import gym."""
    spec = importlib.util.find_spec("icu_sepsis")
    if spec is None or spec.origin is None:
        raise missing_extra("icu-sepsis", "sepsis")
    return _read(Path(spec.origin).parent / "envs" / "assets" / "dynamics.npz")


@functools.cache
def _read(path: Path) -> Dynamics:
    unknown = f"{path} is absent or not laid out as in icu-sepsis 2.0.1. Install that version."
    try:
        with np.load(path) as arrays:
            names = ("tx_mat", "expert_policy", "d_0", "state_cluster_centers", "sofa_scores")
            moves, expert, start, centres, sofa = (arrays[name][:N_STATES] for name in names)
    except (OSError, KeyError) as error:
        raise TransQError(unknown) from error
    if moves.shape != (N_STATES, len(FLUID), SURVIVAL + 2):
        raise TransQError(unknown)
    moves = moves[:, :, : SURVIVAL + 1]
    clinicians, transitions = _merge(expert, moves)
    usual = np.einsum("sa,san->sn", clinicians, transitions)
    survival = np.linalg.solve(np.eye(N_STATES) - usual[:, :N_STATES], usual[:, SURVIVAL])
    features = pd.DataFrame({f"x{j + 1}": column for j, column in enumerate(centres.T)} | {"SOFA": sofa})
    samplers = Sampler(expert), Sampler(moves.reshape(-1, SURVIVAL + 1))
    return Dynamics(features, start, clinicians, transitions, survival, *samplers)


def _merge(expert: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """The clinicians' policy and the transitions, over nine actions.

    A merged action mixes its dose levels as the clinicians do in that state, or evenly where they use none
    of them. So their stays follow the same law under nine actions as under 25.
    """
    merged = action_codes(FLUID, VASOPRESSOR, LEVEL_CUTS, LEVEL_CUTS)
    member = merged == np.arange(len(ACTIONS))[:, None]
    clinicians = expert @ member.T
    mix = np.where(clinicians[:, :, None] > 0, expert[:, None, :], 1.0) * member
    return clinicians, mix / mix.sum(axis=2, keepdims=True) @ moves
