"""Asking patsy for each term's contrasts and column names.

patsy codes the terms that have the same numeric factors together, and apart from all others. Most such groups are alike
but for the names, as `x1 + a:x1` and `x2 + a:x2` are. So it is asked once for each pattern.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ..errors import TransQError, few
from .encoder import Subterm

Terms = tuple[tuple[int, ...], ...]  # each one's factors, by position
_BLANK = "\0{}\0"  # stands for a numeric factor's name


@dataclass(frozen=True)
class Stub:
    """A factor as patsy sees it: only its levels or its width."""

    label: str
    levels: tuple[Any, ...] | None
    width: int
    signature: tuple[Any, ...]  # keeps apart what compares equal, such as the levels 1 and True
    contrast: Any = field(default=None, compare=False)
    origin = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([self.levels[0]], self.contrast, levels=list(self.levels))


def code_terms(terms: Terms, stubs: Sequence[Stub]) -> tuple[tuple[str, ...], list[Subterm]]:
    """The column names, and how each term is coded, in patsy's order."""
    groups: dict[frozenset[int], list[tuple[int, ...]]] = {frozenset(): []}
    for term in terms:
        groups.setdefault(frozenset(f for f in term if stubs[f].levels is None), []).append(term)
    # A user's contrasts cannot be compared, so their patterns are kept only for this call.
    has_contrasts = any(stub.contrast is not None for stub in stubs)
    coded = functools.cache(_coded.__wrapped__) if has_contrasts else _coded
    names, subterms = [], []
    for group in filter(None, groups.values()):
        factors = list(dict.fromkeys(f for term in group for f in term))
        place = {f: i for i, f in enumerate(factors)}
        pattern = tuple(tuple(place[f] for f in term) for term in group)
        blanked = tuple(
            stubs[f] if stubs[f].levels is not None else _blank(place[f], stubs[f].width) for f in factors
        )
        own_names, own_subterms = coded(pattern, blanked)
        labels = {_BLANK.format(place[f]): stubs[f].label for f in factors if stubs[f].levels is None}
        names += [_filled(name, labels) for name in own_names]
        subterms += [
            Subterm(_filled(each.term, labels), tuple(factors[i] for i in each.factors), each.contrasts)
            for each in own_subterms
        ]
    return tuple(names), subterms


@functools.cache
def _blank(position: int, width: int) -> Stub:
    return Stub(_BLANK.format(position), None, width, ())


def _filled(name: str, labels: dict[str, str]) -> str:
    for blank, label in labels.items():
        name = name.replace(blank, label)
    return name


@functools.lru_cache(maxsize=128)
def _coded(terms: Terms, stubs: tuple[Stub, ...]) -> tuple[tuple[str, ...], list[Subterm]]:
    """patsy's column names, and how it codes each term."""
    termlist = [patsy.Term([stubs[f] for f in term]) for term in terms]
    try:
        with np.errstate(all="ignore"):
            (info,) = patsy.design_matrix_builders(
                [termlist], lambda: iter([{}]), patsy.EvalEnvironment([{}])
            )
    except (patsy.PatsyError, ValueError, TypeError, AttributeError, AssertionError, IndexError) as error:
        named = ", ".join(
            f"{s.label} with levels {few(s.levels or (), 10)}" for s in stubs if s.contrast is not None
        )
        raise TransQError(
            f"The terms cannot be coded ({named}): {getattr(error, 'message', error)}"
        ) from None
    number = {stub: f for f, stub in enumerate(stubs)}
    subterms = []
    for term, codings in info.term_codings.items():
        for coding in codings:
            matrices = [coding.contrast_matrices.get(stub) for stub in coding.factors]
            contrasts = tuple(None if m is None else np.asarray(m.matrix, dtype=float) for m in matrices)
            if not all(np.isfinite(matrix).all() for matrix in contrasts if matrix is not None):
                raise TransQError(
                    f"The contrasts of {term.name()} are not finite: it has too many levels for them."
                )
            subterms.append(Subterm(term.name(), tuple(number[stub] for stub in coding.factors), contrasts))
    return tuple(info.column_names), subterms
