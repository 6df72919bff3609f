"""The loss's Hessian in scaled parameters, by finite differences: H d ≈ (g(x + h d) − g(x)) / h."""

import numpy as np

from crl.optimiser.objective import Objective, Point, positive_definite

_STEP = 1e-5
_STIFF = 1e3  # terms of size 1 curve the loss this much only at an edge of the domain, or near-free cycles


def is_stiff(hessian: np.ndarray) -> bool:
    return bool(np.abs(hessian).max(initial=0) > _STIFF)


def difference_hessian(
    objective: Objective, point: Point, guide: np.ndarray | None = None, central: bool = False
) -> np.ndarray:
    """One evaluation a parameter, or two if `central`. `guide` is a rough Hessian, or one from nearby.

    Next to the edge, the curvature across it would drown that along it, so the steps follow the guide's axes.
    """
    if guide is None or not is_stiff(guide):
        steps = np.full(len(point.x), 10 * _STEP if central else _STEP)
        guide = along(objective, point, np.eye(len(point.x)), steps, central)
        if not is_stiff(guide):
            return guide
    values, axes = np.linalg.eigh(guide)
    steps = _STEP / np.maximum(np.abs(values) / 10, 1)
    return along(objective, point, axes, steps, central or objective.may_have_edge)


def bfgs_update(hessian: np.ndarray, before: Point, after: Point) -> np.ndarray:
    """The BFGS update for the step between two points."""
    step, change = after.x - before.x, after.gradient - before.gradient
    if not step @ change > 0:
        return hessian
    matrix = positive_definite(hessian)
    expected = matrix @ step
    return (
        matrix + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)
    )


def along(
    objective: Objective, point: Point, axes: np.ndarray, steps: np.ndarray, central: bool
) -> np.ndarray:
    """The Hessian's part along some orthonormal axes, which are columns; with all axes, the Hessian."""
    columns = np.zeros_like(axes)
    for index, (axis, step) in enumerate(zip(axes.T, steps, strict=True)):
        # The step shrinks where it leaves the value function's domain, or where the slope changes fast.
        for _ in range(5):
            upper, lower = _within_bounds(objective, point.x + step * axis, point.x - central * step * axis)
            above = point if np.array_equal(upper, point.x) else objective.at(upper)
            below = point if np.array_equal(lower, point.x) or np.isinf(above.loss) else objective.at(lower)
            if np.isinf(above.loss + below.loss):
                step /= 30
                continue
            change, width = above.gradient - below.gradient, axis @ (above.x - below.x)
            if width == 0:
                break
            columns[:, index] = change / width
            if np.abs(change).max() < 1e-2:
                break
            step *= 1e-3 / np.abs(change).max()
    matrix = columns @ axes.T
    return (matrix + matrix.T) / 2


def _within_bounds(objective: Objective, *ends: np.ndarray) -> list[np.ndarray]:
    """Both ends of a difference, moved inwards together. Beyond its bounds a model may have no meaning."""
    shift = sum(objective.clipped(end) - end for end in ends)
    return [objective.clipped(end + shift) for end in ends]
