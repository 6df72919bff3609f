"""Maximum likelihood estimation by the nested fixed point algorithm (Rust 1987): max Σ weight × log P(route).

The covariance is H⁻¹, for the Hessian H of minus that sum. The robust one is the sandwich H⁻¹ (Σ g gᵀ) H⁻¹,
for the scores g.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from crl.optimiser.curvature import difference_hessian, is_stiff
from crl.optimiser.edge import Optimum, cycle_at, follow_edge, is_near_edge
from crl.optimiser.objective import TOLERANCE, Objective, Point
from crl.optimiser.search import Callback, Search, newton_refine
from crl.optimiser.verdict import RUNAWAY, diagnose, is_clear

_MOST_FAILURES = 5  # a search that oversteps the edge so often is sliding along it


class EdgeMetError(Exception):
    """The search has come to the edge of the value function's domain, and was told not to follow it."""


@dataclass(frozen=True)
class Fit:
    """Arrays are over all parameters, in the user's units, and NaN where a parameter has no such figure."""

    status: str
    message: str
    theta: np.ndarray
    log_likelihood: float = np.nan
    gradient: float = np.nan  # the largest, of the mean log-likelihood; on the edge, along it
    evaluations: int = 0
    covariance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    robust_covariance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    note: str = ""  # how the edge of the value function's domain shapes the estimate, if it does


def estimate(
    objective: Objective,
    guess: np.ndarray | None = None,
    covariance: np.ndarray | None = None,
    *,
    clusters: np.ndarray | None = None,
    on_iteration: Callable[[int, float], None] | None = None,
    follows_edge: bool = True,
) -> Fit:
    """Maximise the likelihood, starting from a similar model's estimate and covariance if they are given.

    clusters: (observations,) numbers from 0; the sandwich takes these groups as independent.
    on_iteration: is given each iteration's number and log-likelihood.
    follows_edge: if not, EdgeMetError is raised in place of the many evaluations that this takes.
    """
    start = find_start(objective, guess)
    if start is None:
        return no_solution(objective)
    numbers, weight = count(1), float(objective.weights.sum())

    def callback(point: Point) -> None:
        if on_iteration:
            on_iteration(next(numbers), -float(point.loss) * weight)

    hessian = None
    if guess is not None and np.array_equal(start.x, objective.scaled(guess)):
        hessian = _borrowed_hessian(objective, start, covariance)
    optimum = with_exact_hessian(objective, maximise(objective, start, hessian, callback, follows_edge))
    status, message = diagnose(objective, optimum)
    if status != "converged":
        if status == "not_converged" and objective.failures >= _MOST_FAILURES:
            cycle = cycle_at(objective, optimum.point)
            message += (
                f" It kept meeting the edge beyond which {cycle} leaves no value function. Add a constraint "
                "whose cost is positive on every move, such as a bound on the time or on the number of "
                "links: that model has a value function at all parameters."
            )
        return summarise(objective, optimum.point, status, message)
    if not optimum.is_on_edge:
        optimum = replace(
            optimum, point=newton_refine(objective, optimum.point, optimum.hessian, TOLERANCE * 1e-3)
        )
    note = _edge_note(objective, optimum)
    plain, robust = _covariances(objective, optimum, clusters)
    fit = summarise(objective, optimum.point, status, message)
    return replace(fit, covariance=plain, robust_covariance=robust, note=note)


def _borrowed_hessian(objective: Objective, start: Point, covariance: np.ndarray | None) -> np.ndarray:
    """The similar model's if it has these parameters, else the scores' outer product (BHHH)."""
    if covariance is not None and len(covariance) == len(objective.parameters):
        scaled = covariance[np.ix_(objective.free, objective.free)] * np.outer(objective.size, objective.size)
        if np.isfinite(scaled).all():
            hessian = np.linalg.pinv(scaled, hermitian=True) / objective.weights.sum()
            if not is_stiff(hessian) or objective.likelihood.domain:  # else it tells of an edge that is gone
                return hessian
    return objective.score_products(start)


def _covariances(objective: Objective, optimum: Optimum, clusters: np.ndarray | None) -> np.ndarray:
    """(2, parameters, parameters): the inverse Hessian, and the sandwich."""
    movable = objective.movable(optimum.point)
    size, free, inner = objective.size[movable], objective.free[movable], np.ix_(movable, movable)
    inverse = np.linalg.inv(optimum.hessian[inner])
    sandwich = inverse @ objective.score_products(optimum.point, clusters)[inner] @ inverse
    covariances = np.full((2, len(objective.parameters), len(objective.parameters)), np.nan)
    for covariance, scaled in zip(covariances, (inverse, sandwich), strict=True):
        covariance[np.ix_(free, free)] = scaled / np.outer(size, size) / objective.weights.sum()
        if optimum.is_on_edge:  # a parameter that the edge alone decides is as one on its bound
            pinned = free[np.diag(inverse) < 1e-4]
            covariance[pinned] = covariance[:, pinned] = np.nan
    return covariances


def _edge_note(objective: Objective, optimum: Optimum) -> str:
    if not is_near_edge(objective, optimum):
        return ""
    return (
        f"The estimate lies {'on' if optimum.is_on_edge else 'next to'} the edge beyond which no value "
        f"function exists: going round {cycle_at(objective, optimum.point)} costs almost nothing. That "
        "shapes the estimate, and its standard errors hold only along the edge. If trips do not circle "
        "there, remove a link of the cycle, add a term that it pays (for U-turns, say), or add a "
        "constraint, such as a bound on the number of links."
    )


def summarise(objective: Objective, point: Point, status: str, message: str) -> Fit:
    gradient = np.abs(point.gradient * objective.size)[objective.movable(point)].max(initial=0)
    total = -point.loss * objective.weights.sum()
    return Fit(
        status, message, objective.theta(point.x), float(total), float(gradient), objective.evaluations
    )


def no_solution(objective: Objective) -> Fit:
    message = (
        "No value function exists at any start tried: routes that go round a cycle add up to an infinite "
        'weight. Add a term that every move pays (link_constant = "1"), loosen the fixed values and '
        "bounds, or add a constraint whose cost is positive on every move."
    )
    return Fit(
        "no_solution", message, np.full(len(objective.parameters), np.nan), evaluations=objective.evaluations
    )


def find_start(objective: Objective, guess: np.ndarray | None) -> Point | None:
    """The first with a value function: the guess, the user's starts, then ever costlier moves."""
    default_start = objective.likelihood.default_start
    stated = np.array([np.nan if p.start is None else p.start for p in objective.parameters])
    candidates = [] if guess is None else [guess]
    candidates.append(np.where(np.isnan(stated), default_start, stated))
    candidates += [default_start * 2.0**power for power in (1, 2, 3, 5, 7, 10, 14)]
    for theta in candidates:
        point = objective.at(objective.scaled(theta))
        if np.isfinite(point.loss):
            return point
    return None


def maximise(
    objective: Objective,
    start: Point,
    hessian: np.ndarray | None,
    callback: Callback | None = None,
    follows_edge: bool = True,
) -> Optimum:
    """The maximum, with a rough Hessian: straight there if the edge allows, else along it."""
    search, domain = Search(objective, start, hessian, callback), objective.likelihood.domain
    point = search.minimise(most_failures=_MOST_FAILURES)
    if objective.error(point) >= TOLERANCE:
        has_met_edge = objective.failures or is_stiff(search.hessian)
        if has_met_edge and not follows_edge:
            raise EdgeMetError
        if has_met_edge and domain:
            inside = find_start(objective, 2 * objective.likelihood.default_start) or start
            optimum = follow_edge(objective, domain, inside, point, callback)
            if optimum and optimum.point.loss < point.loss + 1e-5:
                return optimum
        point = search.minimise()
    return Optimum(point, search.hessian)


def with_exact_hessian(objective: Objective, optimum: Optimum) -> Optimum:
    """With a Hessian for `diagnose`. A parameter that is still sliding towards its bound is put there."""
    if optimum.is_on_edge:
        return optimum
    point, was_central = optimum.point, is_stiff(optimum.hessian) and objective.may_have_edge
    optimum = Optimum(point, difference_hessian(objective, point, optimum.hessian))
    if is_clear(objective, optimum):
        return optimum
    hessian = optimum.hessian
    if not was_central:
        hessian = difference_hessian(objective, point, hessian, central=True)
    step = objective.newton_step(point, hessian)
    bound = np.where(step > 0, objective.upper, objective.lower)
    sliding = (np.abs(step) > RUNAWAY) & np.isfinite(bound)
    if sliding.any():
        moved = objective.at(np.where(sliding, bound, point.x))
        if moved.loss <= point.loss + 1e-12:
            point = Search(objective, moved).minimise()
            hessian = difference_hessian(objective, point, hessian, central=True)
    return Optimum(point, hessian)
