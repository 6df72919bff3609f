"""Following the edge of the value function's domain by an interior-point method: minimise loss + t × barrier.

The edge is where the spectral radius of M reaches 1. A cycle that the trips have little to do with curves the
likelihood only very close to it, so steps keep overshooting. The barrier of `domain` curves it from afar, and
its weight t falls stage by stage.
"""

from dataclasses import dataclass, replace

import numpy as np

from crl.model import NoValueFunctionError
from crl.optimiser.curvature import bfgs_update, difference_hessian
from crl.optimiser.domain import Barrier, Domain
from crl.optimiser.objective import TOLERANCE, Objective, Point, positive_definite
from crl.optimiser.search import Callback, Search, newton_refine

_ON_EDGE = 1e7  # expected moves round a cycle; the solver gives up at 1e9, and loses digits before that
_CLOSE_ENOUGH = 1e5  # where it gives up sooner
_MOST_STEPS, _MOST_HALVINGS = 60, 12
_LONGEST = 2  # step, in scaled parameters


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. On the edge, the gradient and Hessian are those with the barrier."""

    point: Point
    hessian: np.ndarray
    is_on_edge: bool = False


@dataclass(frozen=True)
class _Iterate:
    plain: Point
    barrier: Barrier


class _Penalised(Objective):
    """The objective, plus `weight` times the barrier."""

    def __init__(self, plain: Objective, domain: Domain) -> None:
        super().__init__(plain.likelihood, plain.parameters, plain.weights)
        self._plain, self._domain, self.weight = plain, domain, 1.0
        self._latest: Barrier | None = None

    def barrier(self, x: np.ndarray) -> Barrier | None:
        try:
            self._latest = self._domain.barrier(self.theta(x), self._latest)
        except NoValueFunctionError:
            return None
        return self._latest

    def iterate(self, x: np.ndarray) -> _Iterate | None:
        barrier = self.barrier(x)
        return (
            _Iterate(point, barrier) if barrier and np.isfinite((point := self._plain.at(x)).loss) else None
        )

    def at(self, x: np.ndarray) -> Point:
        iterate = self.iterate(x)
        return self.penalised(iterate) if iterate else Point(x, np.inf, np.zeros(len(x)), np.empty(0))

    def penalised(self, iterate: _Iterate) -> Point:
        point, barrier_gradient = iterate.plain, self.weight * iterate.barrier.gradient[self.free] / self.size
        loss = point.loss + self.weight * iterate.barrier.values.sum()
        return Point(point.x, loss, point.gradient + barrier_gradient, point.shared_terms)

    def barrier_hessian(self, iterate: _Iterate) -> np.ndarray:
        """What the barrier adds to the Hessian."""
        return (
            self.weight
            * iterate.barrier.hessian[np.ix_(self.free, self.free)]
            / np.outer(self.size, self.size)
        )


class _CentralPath:
    """Newton's method on the penalised loss. The barrier's Hessian is exact, and the loss's is kept apart."""

    def __init__(
        self, penalised: _Penalised, iterate: _Iterate, hessian: np.ndarray, callback: Callback | None
    ) -> None:
        self._penalised, self._callback, self.iterate, self._of_loss = (
            penalised,
            callback,
            iterate,
            positive_definite(hessian),
        )

    @property
    def hessian(self) -> np.ndarray:
        return self._of_loss + self._penalised.barrier_hessian(self.iterate)

    def centre(self, hessian: np.ndarray) -> bool:
        """Go close to the optimum for the barrier's weight, with this Hessian for the first step."""
        penalised = self._penalised
        for _ in range(_MOST_STEPS):
            point = penalised.penalised(self.iterate)
            step = penalised.newton_step(point, hessian)
            if -point.gradient @ penalised.newton_step(point, self.hessian) < max(
                5 * penalised.weight, 1e-12
            ):
                return True
            if not self._advance(point, step * min(1, _LONGEST / np.abs(step).max())):
                return False
            hessian = self.hessian
        return False

    def _advance(self, point: Point, step: np.ndarray) -> bool:
        penalised, plain = self._penalised, self.iterate.plain
        for halvings in range(_MOST_HALVINGS):
            iterate = penalised.iterate(penalised.clipped(point.x + step / 2**halvings))
            if iterate and penalised.penalised(iterate).loss < point.loss:
                self._of_loss, self.iterate = bfgs_update(self._of_loss, plain, iterate.plain), iterate
                if self._callback:
                    self._callback(iterate.plain)
                return True
        return False


def follow_edge(
    objective: Objective, domain: Domain, inside: Point, stuck: Point, callback: Callback | None
) -> Optimum | None:
    """Set out between a point well inside and one where a search got stuck. None if the path is lost."""
    penalised = _Penalised(objective, domain)
    iterate = penalised.iterate(stuck.x + (inside.x - stuck.x) / 30) or penalised.iterate(inside.x)
    if iterate is None:
        return None
    path, closest = (
        _CentralPath(penalised, iterate, difference_hessian(objective, iterate.plain), callback),
        None,
    )
    barrier_gradient = float(np.linalg.norm(penalised.penalised(iterate).gradient - iterate.plain.gradient))
    penalised.weight = float(
        np.clip(np.linalg.norm(iterate.plain.gradient) / max(barrier_gradient, 1e-12), 1e-8, 1e-2)
    )
    hessian = path.hessian
    while penalised.weight > 1e-18:
        is_centred, iterate = path.centre(hessian), path.iterate
        barrier_gradient = np.abs(penalised.penalised(iterate).gradient - iterate.plain.gradient).max()
        if barrier_gradient < 100 * TOLERANCE and iterate.barrier.moves < _ON_EDGE:
            search = Search(objective, iterate.plain, path.hessian, callback)
            if objective.error(search.minimise(most_failures=2)) < TOLERANCE:
                return Optimum(search.best, search.hessian)
        if iterate.barrier.moves > _CLOSE_ENOUGH:
            if not is_centred:
                break
            closest = iterate, penalised.weight, path.hessian
        if iterate.barrier.moves > _ON_EDGE:
            break
        hessian = path.hessian  # with the last stage's, Newton's step is the tangent to the path
        penalised.weight /= 10
    if closest is None:
        return None
    iterate, penalised.weight, hessian = closest
    hessian = difference_hessian(penalised, penalised.penalised(iterate), hessian)
    point = newton_refine(penalised, penalised.penalised(iterate), hessian, TOLERANCE / 10)
    return Optimum(
        replace(point, loss=objective.from_shared_terms(point.x, point.shared_terms).loss),
        hessian,
        is_on_edge=True,
    )


def cycle_at(objective: Objective, point: Point) -> str:
    """The cycle that is nearest to diverging, in words."""
    domain = objective.likelihood.domain
    try:
        links = domain.busiest(domain.barrier(objective.theta(point.x))) if domain else []
    except NoValueFunctionError:
        links = []
    shown = links if len(links) < 30 else [*links[:28], "…"]
    return f"the cycle of links {' → '.join([*shown, links[0]])}" if links else "a cycle"


def is_near_edge(objective: Objective, optimum: Optimum) -> bool:
    """Whether the value function ends within two standard errors, along the loss's highest curvature."""
    movable = objective.movable(optimum.point)
    values, axes = np.linalg.eigh(optimum.hessian[np.ix_(movable, movable)])
    if optimum.is_on_edge or values.max(initial=0) < 100:  # no ordinary model pays for the two evaluations
        return optimum.is_on_edge
    if not objective.may_have_edge:
        return False
    step = np.zeros(len(movable))
    step[movable] = 2 * axes[:, -1] / np.sqrt(values[-1] * objective.weights.sum())
    ends = (objective.clipped(optimum.point.x + side * step) for side in (1, -1))
    return any(np.isinf(objective.at(end).loss) for end in ends)
