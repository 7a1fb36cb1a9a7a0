"""What a method receives and returns: all that the backward loop knows about it."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Protocol, TypeVar, runtime_checkable

import numpy as np
from scipy import sparse, special

from ..arrays import Bools, Floats, Ints
from ..errors import TransQError, show
from ..solvers import Design, Gram, Solution
from .support import Support

GAUSSIAN, BINOMIAL = FAMILIES = ("gaussian", "binomial")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Block:
    """Adjacent design columns that code one term."""

    term: str
    start: int
    stop: int
    degree: int  # how many variables it multiplies
    margins: tuple[int, ...]  # the blocks of its lower-order terms
    uses_action: bool
    action_only: bool
    # The term within each level of a factor, the reference level too, as {design column: coefficient};
    # the margins that still hold that factor; and whether the term's own columns are needed beside them.
    cells: tuple[dict[int, float], ...] = ()
    cell_margins: tuple[int, ...] = ()
    keeps_columns: bool = True
    cell_names: tuple[frozenset[str], ...] = ()  # each as `term_key` would give it
    is_learnt: bool = False  # the action times an effect that a learner found


@dataclass(frozen=True)
class Structure:
    """How the design's columns relate to each other."""

    names: tuple[str, ...]
    blocks: tuple[Block, ...]
    constant: int | None  # the block whose columns sum to 1
    renamed: tuple[frozenset[str], ...] = ()  # the keys, where they are not those of the names
    whole: Structure | None = None  # of which these are the terms without the action

    @cached_property
    def keys(self) -> tuple[frozenset[str], ...]:
        """By column, what it has in common with the same column of another stage."""
        return self.renamed or tuple(map(term_key, self.names))

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """See `once_per_structure`."""
        return {}

    def with_margins(self, terms: Collection[str]) -> set[int]:
        """The blocks that these terms or columns name, and their margins."""
        if self.whole and terms:  # a term with the action has margins here
            terms = [self.whole.blocks[number].term for number in self.whole.with_margins(terms)]
        chosen, found = {term_key(term) for term in terms}, set()
        for number, block in enumerate(self.blocks if chosen else ()):
            if chosen.intersection(map(term_key, (block.term, *self.names[block.start : block.stop]))):
                found |= {number, *block.margins}
        return found


def once_per_structure(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Remember a function of a structure and hashable arguments, since each stage, fold and resample asks again."""

    @wraps(function)
    def remembering(structure: Structure, *arguments: Any) -> _Result:
        key = function.__name__, *arguments
        if key not in structure.derived:
            structure.derived[key] = function(structure, *arguments)
        return structure.derived[key]

    return remembering


def term_key(term: str) -> frozenset[str]:
    """A term's name without regard to spaces or the order of its factors."""
    return frozenset(term.replace(" ", "").split(":"))


@dataclass(frozen=True)
class Assignment:
    """What `propensity=` says of how a stage's actions were assigned. A method is given one of the first three."""

    covariates: Floats | None = None  # rows by columns, to fit the propensities on
    chances: Floats | None = None  # rows by actions
    taken: Floats | None = None  # the probability of the action taken, where the others' are unknown
    tilt: Floats | None = None  # rows by actions: a factor of the rows' weights that depends on the action
    is_fitted: Bools | None = None  # by row, whether `by_task` had its probabilities fitted beforehand

    def take(self, rows: Ints) -> Assignment:
        return replace(
            self, **{name: values[rows] for name, values in vars(self).items() if values is not None}
        )

    def kind(self, rows: Any = slice(None)) -> str:
        """Whether these rows' propensities are "fitted" or "given"."""
        is_fitted = self.covariates is not None or (self.is_fitted is not None and self.is_fitted[rows].any())
        return "fitted" if is_fitted else "given"

    def varies(self, action: Ints) -> bool:
        """Whether an action's propensity may differ between these rows."""
        if self.taken is not None:
            return any(np.ptp(self.taken[action == a]) > 0 for a in np.unique(action))
        values = self.covariates if self.chances is None else self.chances
        return values is not None and bool(np.ptp(values, axis=0).any())


@dataclass(frozen=True)
class Binary:
    """What lies behind a binomial stage's working regression: see `binomial`."""

    y: Floats  # between 0 and 1
    working: Floats  # the working response. What a method takes off it is an offset in the log odds
    curvature: Floats  # a factor of the sample's weights

    def mean_curvature(self, gram: Gram) -> float:
        return gram.total / float((gram.weights / self.curvature).sum()) if gram.n else 1.0


@dataclass(frozen=True)
class Sample:
    """One stage's regression, a row to a subject. Task 0 is the target; a row of weight 0 takes no part."""

    design: Design
    structure: Structure
    y: Floats
    weights: Floats
    task: Ints
    n_tasks: int
    seed: int = 0
    exact: bool = True  # solve through cvxpy
    moments: Floats | None = None  # by task, where the caller keeps them up to date
    previous: StageFit | None = None  # an earlier fit to start from
    allowed: Bools | None = None  # rows by actions, what is feasible
    assignment: Assignment | None = None
    pool: Floats | None = None  # by task, 1 for each source to pool, if the caller has chosen them
    future: Floats | None = None  # the part of y that is the next stage's value; None at the last stage
    unexplained: Floats | None = None  # the discounted sum of the later stages' `StageFit.residual`
    binary: Binary | None = None

    @cached_property
    def open_actions(self) -> Bools:
        """Rows by actions: those that are feasible, and that some row in use took."""
        taken = np.bincount(self.design.action, self.weights, self.design.n_actions) > 0
        return np.tile(taken, (len(self.y), 1)) if self.allowed is None else self.allowed & taken

    @property
    def target_share(self) -> Floats:
        """The task weights that select the target."""
        return (np.arange(self.n_tasks) == 0).astype(float)

    @cached_property
    def counts(self) -> Ints:
        """The rows in use, by task."""
        return np.bincount(self.task[self.weights > 0], minlength=self.n_tasks)

    def gram(self, shares: Floats) -> Gram:
        """The Gram matrix with each task's rows weighted by its share."""
        weights = self.weights * shares[self.task]
        if self.moments is None:
            return self.design.gram(weights)
        return Gram(self.design, weights, np.tensordot(shares, self.moments, 1))


@dataclass
class Details:
    """What a method reports about one stage. It holds no subject's data."""

    penalties: dict[str, float] = field(default_factory=dict)  # by step: pooled, correction, target
    relax: dict[str, float] = field(default_factory=dict)
    violation: float | None = None  # of the optimality conditions, the largest over the steps
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # tuning curves by step
    used: list[bool] = field(default_factory=list)  # by source
    source_errors: list[float] = field(default_factory=list)  # each source's own fit, tried on the target
    held_out: dict[str, float] = field(default_factory=dict)  # target_only, transfer, gain_se
    transfer_share: float | None = None
    warnings: list[str] = field(default_factory=list)
    stand_ins: list[str] = field(default_factory=list)  # the steps at which the homotopy stood in for cvxpy
    # From the model of the contrasts. Sizes are root mean square differences between two actions' Q-values.
    effects: dict[str, float] = field(default_factory=dict)  # their size; the parts by_stage, unexplained
    source_effects: list[float] = field(default_factory=list)  # the size of each source's difference
    source_effects_se: list[float] = field(default_factory=list)
    source_worth: list[float] = field(default_factory=list)  # in target subjects
    propensities: str | None = None  # frequencies, fitted or given
    rests_on_formula: bool = False  # overlap was poor, and least squares stood in for G-estimation


@dataclass
class StageFit:
    """One stage's fitted Q-function: linear in the design, or else a function of it."""

    pooled: Floats | None = None
    correction: Floats | None = None  # NaN marks a coefficient that could not be estimated
    details: Details = field(default_factory=Details)
    tuned: Method | None = None  # repeats this fit on other data without tuning, if there was any
    function: Callable[[Floats], Floats] | None = None
    solutions: dict[str, Floats] = field(default_factory=dict)  # by step, for warm starts
    resolution: float = 0.0  # Q-values closer than this differ by rounding error alone
    sign: int = 1  # -1 if lower Q-values are better
    support: Support | None = None  # None lets every open action be recommended
    confounders: sparse.csc_array | None = None  # maps the state columns to what predicts the action
    residual: Floats | None = None  # by row. The backward loop hands it to the stage before, and removes it
    family: str = GAUSSIAN  # if binomial, the coefficients give log odds

    @classmethod
    def unfitted(cls, p: int, reason: str) -> StageFit:
        return cls(np.full(p, np.nan), np.full(p, np.nan), Details(warnings=[reason]))

    def note(self, step: str, penalty: float, solution: Solution) -> None:
        """Record how one L1 problem was solved."""
        self.solutions[step], self.details.penalties[step] = solution.coef, penalty
        self.details.violation = max(self.details.violation or 0.0, solution.violation)
        if solution.stands_in:
            self.details.stand_ins.append(step)

    @property
    def coef(self) -> Floats | None:
        return None if self.pooled is None or self.correction is None else self.pooled + self.correction

    @property
    def is_fitted(self) -> bool:
        coef = self.coef
        return coef is None or not np.isnan(coef).all()

    def mean(self, predictor: Floats) -> Floats:
        """From the linear predictor to the Q-value."""
        return special.expit(predictor) if self.family == BINOMIAL else predictor

    def q_values(self, design: Design) -> Floats:
        """Rows by actions."""
        return self.mean(self.predictors(design))

    def predictors(self, design: Design) -> Floats:
        """The same before the link. Ties and support are judged on these."""
        if self.function is not None:
            return np.column_stack([self.function(design.under(a).dense()) for a in range(design.n_actions)])
        assert self.coef is not None
        if not self.is_fitted:
            return np.full((design.n_rows, design.n_actions), np.nan)
        return design.q_values(np.where(np.isnan(self.coef), 0.0, self.coef))

    def open_q_values(self, design: Design, is_open: Bools) -> Floats:
        """NaN where an action is not open, and equal where the best ones tie."""
        return self.mean(self.with_ties(np.where(is_open, self.predictors(design), np.nan)))

    def supported_q_values(self, design: Design, is_open: Bools) -> Floats:
        """The same, and NaN where an action lacks support. Advice is read from these."""
        predictors = np.where(is_open, self.predictors(design), np.nan)
        return self.mean(self.with_ties(self.supported(design, predictors)))

    def supported(self, design: Design, q: Floats) -> Floats:
        """These open predictors, with NaN for an action that would be the best but lacks support."""
        return (
            q
            if self.support is None
            else np.where(self.support.unsupported(design, self.sign * q), np.nan, q)
        )

    def with_ties(self, q: Floats) -> Floats:
        """Move to each row's best the values that only rounding keeps from it."""
        best = self.best_value(q)[:, None]
        return np.where(self.sign * q >= self.sign * best - self.resolution, best, q)

    def best_value(self, q: Floats) -> Floats:
        """Of each row's Q-values, leaving out NaN."""
        return (np.fmax if self.sign > 0 else np.fmin).reduce(q, axis=1)


@dataclass
class RowFit(StageFit):
    """Predictors for the stage's own rows, which is all that a pilot pass needs."""

    q: Floats = field(kw_only=True)

    def predictors(self, design: Design) -> Floats:
        return self.q.copy()


def resolution(level: float, spread: float) -> float:
    """The rounding error of Q-values, for responses of this mean and standard deviation.

    A solve loses digits of the spread, by its conditioning, and a sum only the last few of the level.
    """
    return 1e-9 * spread + 1e-13 * abs(level)


@runtime_checkable
class Reweighting(Protocol):
    """What `shift=` takes. A method only carries it: `qlearn` applies it between two backward passes."""

    def row_weights(self, prepared: Any, learnt: Sequence[Any], t: int) -> Floats:
        """A multiplier for each row of stage `t`, from the prepared study and a first pass without any."""


@runtime_checkable
class Aligning(Reweighting, Protocol):
    """A `shift=` that also corrects the sources' future values."""

    def alignments(self, prepared: Any, learnt: Sequence[Any], stages: Sequence[int]) -> Mapping[int, Any]:
        """An `induction.Alignment` for those of these stages that need one."""


class Passes(Protocol):
    """What the backward loop offers a joint fit before the final pass."""

    def samples(self, model: JointModel) -> dict[int, Sample]:
        """The model's stages that have rows, with their rewards for responses."""

    def run(self, methods: Sequence[Method]) -> Any:
        """Make a backward pass with these methods."""

    def leave_out(self, sources: Mapping[int, Bools]) -> None:
        """From now on, give no weight to these tasks at these stages."""


class JointModel(Protocol):
    """A joint fit over stages: those whose methods have an equal `team` learn from each other."""

    @property
    def orthogonal(self) -> bool:
        """Whether it allows for confounding through propensities."""

    def final_methods(self, methods: Sequence[Method], passes: Passes) -> list[Method]:
        """Every stage's method for the final backward pass, after any pilot passes."""


def check_shift(shift: Any) -> None:
    if not isinstance(shift, Reweighting | None) or isinstance(shift, type):
        raise TransQError(
            f"shift must be tq.AlignedFeatures(), tq.ImportanceWeights() or tq.MMDWeights(), not {show(shift)}."
        )


class Method(ABC):
    """One stage's regression: the base of all that `method=` takes. A new method writes `fit`.

    Attributes
    ----------
    uses_sources : bool
        If False, the sources' rows have weight 0.
    retarget : bool
        Give source rows the target's future value.
    shift : optional
        Allows for sources whose transitions differ from the target's.

    Examples
    --------
    >>> import numpy as np
    >>> import transq as tq
    >>> from transq.methods import StageFit
    >>> class PooledLeastSquares(tq.Method):
    ...     def fit(self, sample):
    ...         root = np.sqrt(sample.weights)
    ...         coef = np.linalg.pinv(sample.design.dense() * root[:, None]) @ (sample.y * root)
    ...         return StageFit(pooled=coef, correction=np.zeros(len(coef)))
    >>> trial = tq.datasets.load_trial()
    >>> fit = tq.qlearn("Y ~ A1", trial, action="A1", task="site", target="rural", method=PooledLeastSquares())
    >>> bool(np.isclose(fit.params[1, "Intercept"], trial.query("A1 == 'counselling'")["Y"].mean()))
    True
    """

    uses_sources: bool = True
    retarget: bool = True
    shift: Reweighting | None = None
    family: str = GAUSSIAN
    per_source: bool = False
    is_least_squares: ClassVar[bool] = False  # on the target's rows, so that inference has no bias to remove
    balances: ClassVar[bool] = False  # it weights the rows by their overlap, as dWOLS does

    @abstractmethod
    def fit(self, sample: Sample) -> StageFit:
        """Regress `sample.y` on `sample.design`.

        Parameters
        ----------
        sample : transq.methods.Sample
            Arrays with a row to a subject. `task` is 0 for the target, and a row whose `weights` is 0 takes
            no part. At least one row that the method uses has a positive weight.

        Returns
        -------
        transq.methods.StageFit
            With `pooled` and `correction` coefficients, or else a `function` of the design matrix.
        """

    @property
    def team(self) -> JointModel | None:
        return None

    @property
    def uses_propensities(self) -> bool:
        return self.balances or bool(self.team and self.team.orthogonal)

    @property
    def hands_back_regret(self) -> bool:
        """Whether the stage before gets each row's observed response plus its regret, in place of `max Q`."""
        return False

    def screen(self, sample: Sample) -> Floats | None:
        """Choose the sources to pool.

        Returns
        -------
        array or None
            By task, 1 for a source that it would pool and otherwise 0. None if it does not choose.
        """
        return None

    def settled(self, fit: StageFit) -> Method:
        """The method that repeats `fit`, which this one made, without tuning again."""
        tuned = fit.tuned or self
        for name in ("retarget", "shift", "family", "per_source"):
            setattr(tuned, name, getattr(self, name))
        return tuned

    def is_outgrown(self, sample: Sample) -> bool:
        """Whether its tuning shut out a term that was constant then, and that varies in these rows."""
        return False

    def check_terms(self, terms: Collection[str]) -> None:  # noqa: B027
        """Raise if the method names a term that no stage has."""

    def __repr__(self) -> str:
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        given = [f.name for f in fields if f.repr and getattr(self, f.name) != f.default]
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in given)
        return f"{getattr(self, 'public_name', type(self).__name__)}({arguments})"
