"""A stage's learnt coding, which turns rows into a design that covers every action."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, any_of
from ..errors import TransQError, few
from ..solvers import Design
from ..trajectories import Actions, Column, Rows, Table
from .expression import Expression, Value
from .transforms import State


@dataclass
class Factor:
    """An expression with what was learnt about it: its levels if categorical, else its width."""

    expression: Expression
    state: list[State]
    levels: tuple[Any, ...] | None
    # Numeric columns far from zero are held less this amount, so that their products keep their digits.
    origin: list[float] = field(default_factory=list)

    def read(self, value: Value, strict: bool) -> Floats:
        """Rows by width: each level's position, NaN for an unseen one, or the numbers less their origin."""
        name, column = self.expression.name, value.column
        if self.levels is not None:
            return column.codes_among(name, self.levels, strict)[:, None]
        numbers = column.numbers()
        if numbers is None:
            if column.complaint:
                raise column.complaint.error()
            text = [level for level in column.present_levels() if isinstance(level, str)]
            raise TransQError(f"{name} held numbers in fitting, but here has text: {few(text)}.")
        numbers = numbers[:, None] if numbers.ndim == 1 else numbers
        if numbers.shape[1] != len(self.origin) and not value.missing.all():
            raise TransQError(
                f"{name} had {len(self.origin)} columns in fitting, but here has {numbers.shape[1]}."
            )
        is_plain = not any(self.origin) and numbers.shape[1] == len(self.origin)
        return numbers if is_plain else numbers - self.origin


@dataclass(frozen=True)
class Subterm:
    """A product of factors, with a contrast matrix for each categorical one. The first varies fastest."""

    term: str
    factors: tuple[int, ...]
    contrasts: tuple[Floats | None, ...]


@dataclass(frozen=True)
class Encoded:
    design: Design
    missing_by: dict[str, Bools]  # by column or term, the rows that lack its value
    unseen_by: dict[str, Bools]  # by term, the rows with a level that the coding lacks

    @property
    def complete(self) -> Bools:
        return ~any_of([*self.missing_by.values(), *self.unseen_by.values()], self.design.n_rows)


@dataclass(frozen=True)
class FactorValues:
    """The factors in some rows, before they are multiplied into a design. The last two are as in `Encoded`."""

    values: dict[tuple[int, int], Floats]  # by `Encoder.keys`, as `Factor.read` gives them
    missing_by: dict[str, Bools]
    unseen_by: dict[str, Bools]


Atom = tuple[int, int, int, int]  # factor, its contrast's width or -1, column, action or -1


@dataclass
class Encoder:
    """The factors, terms and actions of one stage."""

    names: tuple[str, ...]
    factors: list[Factor]
    subterms: list[Subterm]
    actions: Actions

    @cached_property
    def roles(self) -> list[str]:
        return [factor.expression.role(self.actions.columns) for factor in self.factors]

    def is_same_as(self, other: Encoder) -> bool:
        """Whether both surely code any rows alike. Transforms that have learnt something are not compared."""
        if self.names != other.names or any(factor.state for factor in (*self.factors, *other.factors)):
            return False
        mine, theirs = self.actions, other.actions
        return (
            self.factors == other.factors
            and (mine.labels, list(mine.columns)) == (theirs.labels, list(theirs.columns))
            and [s.factors for s in self.subterms] == [s.factors for s in other.subterms]
            and all(
                a is b or np.array_equal(np.asarray(a), np.asarray(b))
                for s, t in zip(self.subterms, other.subterms, strict=True)
                for a, b in zip(s.contrasts, t.contrasts, strict=True)
            )
        )

    @cached_property
    def keys(self) -> list[tuple[int, int]]:
        """Each factor that reads the state: with -1, or with each action in turn if it reads that too."""
        actions = {"state": [-1], "action": [], "both": range(len(self.actions))}
        return [(f, a) for f, role in enumerate(self.roles) for a in actions[role]]

    def encode(self, rows: Rows, action: Ints | None = None, *, strict: bool = True) -> Encoded:
        """Evaluate the rows. With `strict` a new level is an error; otherwise it counts as missing."""
        return self.combine(self.read(rows, strict=strict), len(rows), action)

    def evaluate(self, key: tuple[int, int], rows: Rows) -> Value:
        """One of the `keys`."""
        factor, a = self.factors[key[0]], key[1]
        view = rows if a < 0 else rows.replacing(self.actions.taken(np.full(len(rows), a)))
        return factor.expression.evaluate(view, factor.state)

    def read(self, rows: Rows, *, strict: bool) -> FactorValues:
        values: dict[tuple[int, int], Floats] = {}
        missing_by: dict[str, Bools] = {}
        unseen_by: dict[str, Bools] = {}
        for f, a in self.keys:
            factor = self.factors[f]
            value, name = self.evaluate((f, a), rows), factor.expression.name
            values[f, a] = factor.read(value, strict)
            missing_by |= {key: missing_by.get(key, False) | gone for key, gone in value.missing_by.items()}
            if factor.levels is not None and (unseen := np.isnan(values[f, a][:, 0]) & ~value.missing).any():
                unseen_by[name] = unseen_by.get(name, False) | unseen
        return FactorValues(values, missing_by, unseen_by)

    def combine(
        self, found: FactorValues, n: int, action: Ints | None, *, has_shares: bool = False
    ) -> Encoded:
        """Multiply the factors. With `has_shares`, a categorical one has each level's share in place of a position."""
        products, contrasts, maps = self._plan
        states = np.ones((len(products), n))
        for out, product in zip(states, products, strict=True):
            for f, width, column, a in product:
                values, contrast = found.values[f, a], contrasts.get((f, width))
                is_shared = has_shares and contrast is not None
                out *= (
                    values @ contrasts[f, width][:, column] if is_shared else _atom(values, contrast, column)
                )
        action = np.zeros(n, np.int64) if action is None else np.maximum(action, 0)
        design = Design(np.ascontiguousarray(states.T), action, maps)
        encoded = Encoded(design, found.missing_by, found.unseen_by)
        encoded.design.states[~encoded.complete] = 0
        return encoded

    def is_linear_in(self, name: str, rows: Rows) -> bool:
        """Whether an action column has three or more values, and these rows' design is a line in it."""
        doses = np.unique(self.actions.columns[name].values)
        uses = {f for f, factor in enumerate(self.factors) if name in factor.expression.current()}
        if self.actions.columns[name].levels is not None or len(doses) < 3 or not uses:
            return False
        if any(len(uses.intersection(subterm.factors)) > 1 for subterm in self.subterms):
            return False
        views = [rows.replacing({name: Column(np.full(len(rows), dose))}) for dose in doses]
        share = (doses - doses[0]) / (doses[-1] - doses[0])
        for factor in (self.factors[f] for f in uses):
            if factor.levels is not None:
                return False
            try:
                values = np.array([factor.expression.evaluate(v, factor.state).column.values for v in views])
            except ValueError:  # undefined for a combination of actions that nobody took
                return False
            if not np.allclose(values - values[0], np.multiply.outer(share, values[-1] - values[0])):
                return False
        return True

    @property
    def n_states(self) -> int:
        """How many state columns a design has."""
        return len(self._plan[0])

    @property
    def state_labels(self) -> list[str]:
        """For each state column, the columns of the frame that it is made from."""
        found = []
        for product in self._plan[0]:
            variables = (v for atom in product for v in self.factors[atom[0]].expression.variables)
            names = (v.cause for v in variables if v.lag or v.name not in self.actions.columns)
            found.append(":".join(dict.fromkeys(names)))
        return found

    @property
    def maps(self) -> sparse.csc_array:
        """Of every design that it makes."""
        return self._plan[2]

    def widths(self, subterm: Subterm) -> list[int]:
        pairs = zip(subterm.factors, subterm.contrasts, strict=True)
        return [
            len(self.factors[f].origin) if contrast is None else contrast.shape[1] for f, contrast in pairs
        ]

    @cached_property
    def columns(self) -> list[list[tuple[int, Floats | None, int]]]:
        """Each design column's factors, with their contrasts and which of their columns it takes."""
        return [
            list(zip(subterm.factors, subterm.contrasts, reversed(picks), strict=True))
            for subterm in self.subterms
            for picks in itertools.product(*map(range, reversed(self.widths(subterm))))
        ]

    @cached_property
    def _by_action(self) -> dict[int, Floats]:
        """The factors that read the action alone, under each action."""
        each = Rows(
            Table({"": [0] * len(self.actions)}), np.arange(len(self.actions)), None, self.actions.columns
        )
        by_action = {
            f: factor.read(factor.expression.evaluate(each, factor.state), True)
            for f, factor in enumerate(self.factors)
            if self.roles[f] == "action"
        }
        if any(np.isnan(values).any() for values in by_action.values()):
            name = next(self.factors[f].expression.name for f, v in by_action.items() if np.isnan(v).any())
            raise TransQError(
                f"{name} cannot be computed for every one of the actions {few(self.actions.labels)}."
            )
        return by_action

    @cached_property
    def _multipliers(self) -> dict[tuple[int, int, int], list[float]]:
        return {}

    def under_actions(self, f: int, contrast: Floats | None, column: int) -> list[float]:
        """One column of such a factor. It is remembered, since many design columns have it."""
        key = f, -1 if contrast is None else contrast.shape[1], column
        if key not in self._multipliers:
            origin = self.factors[f].origin[column] if contrast is None else 0.0
            self._multipliers[key] = (_atom(self._by_action[f], contrast, column) + origin).tolist()
        return self._multipliers[key]

    def scaled(self, scale: list[float], f: int, contrast: Floats | None, column: int) -> list[float]:
        """A number for each action, times that column."""
        return [s * m for s, m in zip(scale, self.under_actions(f, contrast, column), strict=True)]

    @cached_property
    def _plan(self) -> tuple[list[tuple[Atom, ...]], dict[tuple[int, int], Floats], sparse.csc_array]:
        """The state columns as products of atoms, the contrasts they use, and the maps to design columns."""
        n_actions = len(self.actions)
        products: dict[tuple[Atom, ...], int] = {(): 0}
        contrasts: dict[tuple[int, int], Floats] = {}
        entries: list[tuple[int, int, int, float]] = []
        for j, parts in enumerate(self.columns):
            scale, choices = [1.0] * n_actions, []
            for f, contrast, column in parts:
                width = -1 if contrast is None else contrast.shape[1]
                origin = self.factors[f].origin[column] if contrast is None else 0.0
                if self.roles[f] == "action":
                    scale = self.scaled(scale, f, contrast, column)
                    continue
                if contrast is not None:
                    contrasts[f, width] = contrast
                choices.append([((f, width, column), 1.0), *([(None, origin)] if origin else [])])
            for chosen in itertools.product(*choices):
                amount = math.prod(value for _, value in chosen)
                atoms = sorted(atom for atom, _ in chosen if atom is not None)
                for a, s in enumerate(scale):
                    if s:
                        product = tuple((*atom, a if self.roles[atom[0]] == "both" else -1) for atom in atoms)
                        entries.append((a, products.setdefault(product, len(products)), j, s * amount))
        table = np.array(entries).reshape(-1, 4)
        where = ((table[:, 0] * len(products) + table[:, 1]).astype(np.int32), table[:, 2].astype(np.int32))
        maps = sparse.csc_array((table[:, 3], where), shape=(n_actions * len(products), len(self.names)))
        return list(products), contrasts, maps


def _atom(values: Floats, contrast: Floats | None, column: int) -> Floats:
    if contrast is None:
        return values[:, column]
    return contrast[:, column][np.nan_to_num(values[:, 0]).astype(np.int64)]
