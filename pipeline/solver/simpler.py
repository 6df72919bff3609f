"""Simpler models that a costly one can lean on: for its start values, and in its holdout."""

from dataclasses import replace

import numpy as np

from pipeline.solver.link_size import sized_expressions, without_link_size
from pipeline.space.spaces import Spaces
from pipeline.study_file.models import ModelSpec

_TRIFLING = 1e6  # operations of an evaluation
_FAR_CHEAPER = 100  # times
_CHEAPER_AT_THE_EDGE = (
    1000  # times, so that the hundred evaluations along an edge cost only a few of the model's
)


def simpler_models(spaces: Spaces, model: ModelSpec) -> list[ModelSpec]:
    """Best first: without its constraints a model keeps its parameters, and can lend its Hessian too."""
    found = [replace(model, constraints={})] if is_cheaper_unconstrained(spaces, model) else []
    found += [replace(model, scale={})] if model.scale else []
    plain = without_link_size(spaces.inputs.spec, model)
    return found or ([plain] if 0 < len(plain.utility) < len(model.utility) else [])


def is_cheaper_unconstrained(spaces: Spaces, model: ModelSpec) -> bool:
    """On a dense network it is not: the cycles that a constraint rules out are costly to factorise."""
    return bool(model.constraints) and _factorisation(spaces) < max(_transitions(spaces, model), _TRIFLING)


def may_follow_edge(spaces: Spaces, model: ModelSpec, simpler: ModelSpec) -> bool:
    """A model does not wait while one without its constraints follows an edge, unless that takes no time."""
    if simpler.constraints == model.constraints:
        return True
    return not simpler.scale and _transitions(spaces, model) > _CHEAPER_AT_THE_EDGE * _factorisation(spaces)


def plain_counterpart(spaces: Spaces, model: ModelSpec) -> ModelSpec | None:
    """The plain RL that differs from the model only by hard constraints, if it costs next to nothing."""
    plain, inputs = replace(model, constraints={}), spaces.inputs
    if model.classes or model.scale or not model.constraints or plain.parameters != model.parameters:
        return None
    if model.has_stops:  # which RL cannot explain
        return None
    if inputs.stops or sized_expressions(inputs.spec, model) or len(inputs.trips.gaps):
        return None  # each of these has RL solve many systems
    return (
        plain if _transitions(spaces, model) > max(_FAR_CHEAPER * _factorisation(spaces), _TRIFLING) else None
    )


def _factorisation(spaces: Spaces) -> float:
    """Roughly its fewest operations: eliminating a link joins each move onto it to each move off it."""
    moves = spaces.inputs.network.moves
    onto, off = (np.bincount(ends, minlength=moves.vertices) for ends in (moves.target, moves.source))
    return float(onto @ off)


def _transitions(spaces: Spaces, model: ModelSpec) -> int:
    return spaces.for_study(model).build().summary()["transitions"]
