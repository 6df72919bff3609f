"""The loss that is minimised: −Σ weight × log P(route) / Σ weight, in scaled parameters with their bounds."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from crl.likelihood import Likelihood
from crl.model import NoValueFunctionError
from crl.optimiser.estimable import Estimable, Linear

TOLERANCE = 1e-6  # on the gradient of the mean log-likelihood, in the user's units and in scaled ones


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float | None = None
    fixed: float | None = None
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class Point:
    """The loss (minus the mean log-likelihood) and its gradient at scaled free parameters x."""

    x: np.ndarray
    loss: float  # infinite where no value function exists
    gradient: np.ndarray
    shared_terms: np.ndarray


class Objective:
    """A weighted likelihood as a function of x, the free parameters times their terms' typical sizes."""

    def __init__(
        self, likelihood: Estimable | Likelihood, parameters: list[Parameter], weights: np.ndarray
    ) -> None:
        self.likelihood = Linear(likelihood) if isinstance(likelihood, Likelihood) else likelihood
        self.parameters, self.weights = parameters, weights
        self.free = np.array([i for i, p in enumerate(parameters) if p.fixed is None], int)
        self.size = likelihood.size[self.free]
        self._limits = (
            np.array([(parameters[i].lower, parameters[i].upper) for i in self.free]).reshape(-1, 2).T
        )
        self.lower, self.upper = self._limits * self.size
        self._shares = None
        if isinstance(self.likelihood, Linear):
            self._shares = weights @ self.likelihood.shares / weights.sum()
        self.evaluations = 0
        self.failures = 0  # evaluations that found no value function

    @property
    def may_have_edge(self) -> bool:
        """Whether some parameters may leave no value function. With no cycle among the states, none do."""
        return self.likelihood.domain is None or bool(self.likelihood.domain)

    def theta(self, x: np.ndarray) -> np.ndarray:
        theta = np.array([parameter.fixed or 0.0 for parameter in self.parameters])
        # A parameter on its bound is the user's own number, not that number scaled and scaled back.
        theta[self.free] = np.select([x == self.lower, x == self.upper], list(self._limits), x / self.size)
        return theta

    def scaled(self, theta: np.ndarray) -> np.ndarray:
        return self.clipped(theta[self.free] * self.size)

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def at(self, x: np.ndarray) -> Point:
        self.evaluations += 1
        try:
            point = self.from_shared_terms(x, self.likelihood.shared_terms(self.theta(x), self.free))
        except NoValueFunctionError:
            point = Point(x, np.inf, np.zeros(len(x)), np.empty(0))
        self.failures += bool(np.isinf(point.loss))
        return point

    def from_shared_terms(self, x: np.ndarray, shared_terms: np.ndarray) -> Point:
        return Point(x, *self.loss_of(self.condense(shared_terms)), shared_terms)

    def condense(self, table: np.ndarray) -> np.ndarray:
        """A linear map of (shared terms, ...) to the fewest rows that `loss_of` can work from."""
        # Not BLAS, whose sums depend on its threads.
        return table if self._shares is None else np.einsum("i,i...->...", self._shares, table)[None]

    def loss_of(self, condensed: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        mean = condensed[0]
        if self._shares is None:
            scores = self.likelihood.scores(condensed, self.weights)
            mean = np.einsum("i,ij->j", self.weights, scores) / self.weights.sum()
        return -mean[0] if np.isfinite(mean).all() else np.inf, -mean[1:] / self.size

    def score_products(self, point: Point, clusters: np.ndarray | None = None) -> np.ndarray:
        """(free, free): the scores' mean outer product. Those of one cluster are summed first."""
        scores = self.likelihood.scores(point.shared_terms, self.weights)[:, 1:] / self.size
        weighted = scores * self.weights[:, None]
        if clusters is not None:
            totals = np.zeros((clusters.max() + 1, len(self.free)))
            np.add.at(totals, clusters, weighted)
            scores = weighted = totals
        return np.einsum("ij,ik->jk", weighted, scores) / self.weights.sum()

    def movable(self, point: Point) -> np.ndarray:
        """Which parameters have no active bound."""
        return ~(
            (point.x <= self.lower) & (point.gradient >= 0) | (point.x >= self.upper) & (point.gradient <= 0)
        )

    def error(self, point: Point) -> float:
        """The largest entry of the projected gradient. Rounding limits the weight of terms in large units."""
        errors = np.abs(point.gradient) * np.clip(self.size, 1, 1e6)
        return float(errors[self.movable(point)].max(initial=0)) if np.isfinite(point.loss) else np.inf

    def newton_step(self, point: Point, hessian: np.ndarray) -> np.ndarray:
        movable, step = self.movable(point), np.zeros(len(point.x))
        if movable.any():
            factors = linalg.cho_factor(positive_definite(hessian[np.ix_(movable, movable)]))
            step[movable] = -linalg.cho_solve(factors, point.gradient[movable])
        return step


def positive_definite(hessian: np.ndarray) -> np.ndarray:
    """With its eigenvalues made positive: nested models are not concave, and unidentified ones are flat."""
    size = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    return (
        (vectors * np.maximum(np.abs(values), 1e-12 * max(values[-1], 1))) @ vectors.T * np.outer(size, size)
    )
