"""What an estimator supplies, a likelihood with its scores, and the objective made from it.

The *objective* is minus the log-likelihood plus any penalty. A fit's *coefficients* follow from its
free *parameters*, and those from a *point* at which each coordinate matters about equally. So no
term needs scaling by the user.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ...core.errors import InputError, first_bad, listing, show
from .matrices import as_array, cross_products
from .terms import Terms

#: A search is pulled this much to its start, so that no rate strays to where it is flat.
PULL = 0.25
#: The change of a log rate over which scores are differenced.
NUDGE = 1e-7
#: With fewer rows times parameters than this, it does not pay to save passes over the rows.
FEW_SCORES = 20_000


class Regression(NamedTuple):
    """One formula with coefficients of its own, such as those of one move.

    `place` gives its position along each dimension of the fit's ``coefficient`` but ``term``.
    `what` names it in a message, and `matrix` holds its terms in the data, by row and column.
    """

    place: dict[Any, int]
    what: str
    terms: Terms
    matrix: Any
    #: Empty for the schedule's own regressions. Any other's terms bear it, as in ``misread: age``.
    role: str = ""

    @property
    def names(self) -> list[str]:
        """Give its labels along ``term``."""
        return [self.labelled(name) for name in self.terms.names]

    def constant(self) -> np.ndarray:
        """Give the coefficients under which its sum is 1 in every row."""
        if "Intercept" in self.terms.names:
            return 1.0 * (np.array(self.terms.names) == "Intercept")
        return np.linalg.lstsq(self.matrix, np.ones(len(self.matrix)))[0]

    def labelled(self, name: str) -> str:
        """Put the role before the name of a term."""
        return f"{self.role}: {name}" if self.role else name


class Likelihood:
    """A weighted sum of log-likelihoods, one for each of some `rows` of the survey's records.

    An estimator writes `contributions`, and the rest follows from it. Its coefficients run over
    the regressions, and within each over its terms. The search for them begins at `start`.
    """

    def __init__(
        self,
        regressions: Sequence[Regression],
        start: np.ndarray,
        rows: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        self.regressions, self.start, self.rows = regressions, start, rows
        ends = accumulate((len(own.terms.names) for own in regressions), initial=0)
        #: The positions of each regression's coefficients.
        self.blocks = [slice(first, last) for first, last in pairwise(ends)]
        self.weigh(weight)

    def contributions(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log-likelihood, and its scores: the derivatives by the coefficients."""
        raise NotImplementedError

    def leaders(self) -> tuple[np.ndarray, np.ndarray]:
        """Say which coefficients act, within each row, as a multiple of another: its *leader*.

        Give each one's leader, and the multiples by row. Only leaders need a pass of their own
        for the information matrix. A person's sex, which never changes, follows the intercept.
        """
        return np.arange(len(self.start)), np.ones((len(self.rows), len(self.start)))

    def weigh(self, weight: np.ndarray) -> None:
        """Take a weight for each of the survey's records."""
        self.weight = weight[self.rows]

    def under(self, weight: np.ndarray) -> Self:
        """Give the same likelihood under other weights, such as a replicate's."""
        other = copy.copy(self)
        other.weigh(weight)
        return other

    def scores(self, coefficients: np.ndarray) -> tuple[Any, np.ndarray]:
        """Give the rows' scores as a product of two matrices, which may take far less room."""
        return self.contributions(coefficients)[1], np.eye(len(coefficients))


class ConcaveLikelihood(Likelihood):
    """A likelihood with one maximum and a known information matrix, which is quicker to fit.

    An estimator writes `total`, `information` and `scores`, in place of `contributions`.
    """

    def total(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the weighted log-likelihood and its gradient."""
        raise NotImplementedError

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        """Give minus the second derivatives of the weighted log-likelihood."""
        raise NotImplementedError


@dataclass(frozen=True)
class Parameters:
    """Linear constraints on the coefficients, and a quadratic penalty on what they leave free.

    Each coefficient equals the parameter that is its `owner`, or where that is -1 it is `fixed`.
    One that is fixed at NaN is left out. The penalty is the sum of
    ``precision * (parameter - mean) ** 2 / 2``. Each row of `tuned` is a part of the precision,
    whose weight the data choose.
    """

    owner: np.ndarray
    fixed: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    tuned: np.ndarray

    @classmethod
    def where(cls, free: np.ndarray) -> "Parameters":
        """Give each `free` coefficient a parameter with no penalty, and leave the others out."""
        owner, fixed = np.where(free, np.cumsum(free) - 1, -1), np.where(free, 0, np.nan)
        size = free.sum()
        return cls(owner, fixed, np.zeros(size), np.zeros(size), np.zeros((0, size)))

    @property
    def are_plain(self) -> bool:
        """Tell whether each coefficient that is not left out is free, and has no penalty."""
        return np.isfinite(self.fixed).sum() == len(self.mean) and not self.precision.any()

    @cached_property
    def ties(self) -> sparse.csr_array:
        """Give the matrix from parameters to coefficients."""
        free = np.flatnonzero(self.owner >= 0)
        shape = len(self.owner), len(self.mean)
        return sparse.csr_array((np.ones(len(free)), (free, self.owner[free])), shape)


class Value(NamedTuple):
    """The objective at a point. `scores` are the rows' own, if the likelihood gives them."""

    loss: float
    slope: np.ndarray
    scores: Any = None
    is_possible: bool = True


@dataclass(frozen=True)
class Objective:
    """A function of the point, which remembers its last value. Parameters are ``scale @ point``."""

    likelihood: Likelihood
    parameters: Parameters
    scale: Any
    #: The point nearest to the likelihood's start.
    start: np.ndarray
    _last: dict[bytes, Value] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, likelihood: Likelihood, parameters: Parameters | None = None) -> "Objective":
        """Scale the terms: to one size for Newton's method, and else to be orthonormal."""
        parameters = parameters or Parameters.where(np.ones(len(likelihood.start), bool))
        matrices = [regression.matrix for regression in likelihood.regressions]
        squares = np.concatenate([(own * own).sum(axis=0) / own.shape[0] for own in matrices])
        sizes = np.sqrt(np.where(squares > 0, squares, 1) @ parameters.ties)
        if isinstance(likelihood, ConcaveLikelihood):
            start = likelihood.start @ parameters.ties / parameters.ties.sum(axis=0)
            return cls(likelihood, parameters, sparse.diags_array(1 / sizes).tocsr(), start * sizes)
        distinct = {id(own): as_array(own) for own in matrices}
        root_of = {key: np.linalg.qr(own, "r") / len(own) ** 0.5 for key, own in distinct.items()}
        roots = [root_of[id(own)] for own in matrices]
        # A penalised term may repeat others, so it gets a row of its own.
        penalised = np.diag(sizes * (parameters.precision > 0))
        effects = linalg.block_diag(*roots)
        directions, root = np.linalg.qr(np.vstack([effects @ parameters.ties, penalised]))
        if (repeats := first_bad(np.abs(root.diagonal()) <= 1e-9 * sizes)) is not None:
            terms = [(own.what, name) for own in likelihood.regressions for name in own.names]
            regression, name = terms[list(parameters.owner).index(repeats)]
            raise InputError(
                f"The term {show(name)} cannot be estimated for {regression}: in the data it is "
                "constant, or follows from other terms.",
                "Drop it from the formula.",
            )
        wanted = effects @ (likelihood.start - np.nan_to_num(parameters.fixed))
        return cls(likelihood, parameters, linalg.inv(root), wanted @ directions[: len(wanted)])

    @cached_property
    def basis(self) -> Any:
        """Give the change of the coefficients along each coordinate of the point."""
        return self.parameters.ties @ self.scale

    def coefficients(self, point: np.ndarray) -> np.ndarray:
        """Give the coefficients at a point."""
        return np.nan_to_num(self.parameters.fixed) + self.basis @ point

    def __call__(self, point: np.ndarray) -> Value:
        if point.tobytes() not in self._last:
            self._last.clear()
            self._last[point.tobytes()] = self._evaluate(point)
        return self._last[point.tobytes()]

    def _evaluate(self, point: np.ndarray) -> Value:
        likelihood, scores = self.likelihood, None
        with np.errstate(all="ignore"):
            if isinstance(likelihood, ConcaveLikelihood):
                total, gradient = likelihood.total(self.coefficients(point))
            else:
                values, scores = likelihood.contributions(self.coefficients(point))
                total, gradient = likelihood.weight @ values, likelihood.weight @ scores
        if not np.isfinite([total, *gradient]).all():
            # Line searches need a finite value, and no real one is near this.
            return Value(1e4 * len(likelihood.rows), np.zeros(len(point)), is_possible=False)
        away = self.scale @ point - self.parameters.mean
        pull = self.parameters.precision * away
        return Value(pull @ away / 2 - total, pull @ self.scale - gradient @ self.basis, scores)

    def penalty(self) -> Any:
        """Give the second derivatives of the penalty."""
        return cross_products(self.scale, self.parameters.precision)

    def outer_product(self, point: np.ndarray) -> np.ndarray:
        """Estimate the curvature from the rows' scores. The pull makes it positive definite."""
        curvature = PULL * np.eye(len(point)) + self.penalty()
        if (scores := self(point).scores) is not None:
            curvature += self.basis.T @ cross_products(scores, self.likelihood.weight) @ self.basis
        return curvature

    def curvature(self, point: np.ndarray) -> Any:
        """Give the second derivatives, as a sparse matrix if the likelihood's are one."""
        is_small = len(self.likelihood.rows) * len(point) < FEW_SCORES
        if isinstance(self.likelihood, ConcaveLikelihood) or not is_small:
            return self.basis.T @ self.information(point) @ self.basis + self.penalty()
        # Where passes cost little, each coordinate has one, in units of its standard error.
        root, slope = linalg.cholesky(self.outer_product(point)), self(point).slope
        directions = linalg.inv(root).T
        changes = [self._evaluate(point + 1e-5 * way).slope - slope for way in directions]
        standard = np.array(changes) @ directions.T / 1e-5
        return root.T @ (standard + standard.T) @ root / 2

    def information(self, point: np.ndarray) -> Any:
        """Give the information on the coefficients: the likelihood's own, or from exact scores."""
        likelihood, coefficients = self.likelihood, self.coefficients(point)
        if isinstance(likelihood, ConcaveLikelihood):
            return likelihood.information(coefficients)
        leader, multiples = likelihood.leaders()
        scores, columns = self(point).scores, np.zeros((len(leader), len(leader)))
        for own, at in zip(likelihood.regressions, likelihood.blocks, strict=True):
            # Each nudge changes a regression's sums by little, and is unrelated to the others.
            leaders = np.unique(leader[at])
            terms = own.matrix[:, leaders - at.start]
            products = terms.T @ terms / len(terms)
            root = linalg.cholesky(products + np.diag(1e-9 * products.diagonal() + 1e-300))
            changes = []
            for nudge in NUDGE * linalg.inv(root).T:
                nudged = coefficients.copy()
                nudged[leaders] += nudge
                change = scores - likelihood.contributions(nudged)[1]
                changes.append(change.T @ (multiples[:, at] * likelihood.weight[:, None]))
            by_leader = np.tensordot(root.T / NUDGE, changes, 1)
            followers = np.arange(at.stop - at.start)
            columns[at] = by_leader[np.searchsorted(leaders, leader[at]), :, followers]
        return (columns + columns.T) / 2

    def changes(self, directions: np.ndarray) -> np.ndarray:
        """Give how far each coefficient moves its regression's sums along some unit directions."""
        spreads = []
        for matrix in (regression.matrix for regression in self.likelihood.regressions):
            mean, square = matrix.mean(axis=0), (matrix * matrix).mean(axis=0)
            varies = square - mean**2 > 1e-12 * square
            spreads.append(np.sqrt(np.where(varies, square - mean**2, square)))
        return np.abs(self.basis @ directions).max(axis=1, initial=0) * np.concatenate(spreads)

    def shares(self, directions: np.ndarray) -> np.ndarray:
        """Give the mean squared change of each regression's sums, along each direction."""
        ways = self.basis @ directions
        pairs = zip(self.likelihood.regressions, self.likelihood.blocks, strict=True)
        products = [(own.matrix.T @ own.matrix / own.matrix.shape[0], at) for own, at in pairs]
        return np.array([np.sum(ways[at] * (own @ ways[at]), axis=0) for own, at in products])

    def involved(self, directions: np.ndarray) -> list[int]:
        """List the regressions that some directions change much, the most changed first."""
        size = self.shares(directions).sum(axis=1)
        return [at for at in np.argsort(-size).tolist() if size[at] > 0.04 * size.max()]

    def describe(self, directions: np.ndarray) -> str:
        """Name the regressions and terms that change along some unit directions."""
        changed, parts = self.changes(directions) > 0.1, []
        for at in self.involved(directions):
            regression = self.likelihood.regressions[at]
            labels = np.array(regression.terms.names, object)
            for term in (term for term in regression.terms.terms if len(term.penalties)):
                labels[term.columns] = term.name
            names = list(dict.fromkeys(labels[changed[self.likelihood.blocks[at]]]))
            several = names and len(regression.terms.names) > 1
            parts.append(regression.what + (f" ({listing(names)})" if several else ""))
        return " and ".join(parts)
