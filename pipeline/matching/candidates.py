"""The links on which each point of a track may lie."""

import math
from typing import NamedTuple

import numpy as np

from crl.kernels.compiling import compiled, inner_loop
from pipeline.matching.roads import Pieces, Roads
from pipeline.matching.track import Track

REACH = 4.5  # errors: a link that is further from a point is no candidate for it
_NEAREST_PIECES = 48
_LEAST_SCORE = -10.0


class Candidates(NamedTuple):
    """Point i has the rows first[i]:first[i + 1].

    offset: where on the link it is expected, in metres. distance: from the link.
    score: the log-likelihood of the point, 0 for one in the middle of a long link.
    surprise: the expected square of its distance from where it truly lies, in errors. It averages 2.
    """

    first: np.ndarray
    point: np.ndarray
    link: np.ndarray
    offset: np.ndarray
    distance: np.ndarray
    score: np.ndarray
    surprise: np.ndarray


def find_candidates(roads: Roads, track: Track) -> tuple[np.ndarray, Candidates]:
    """Whether each point has any; and the candidates, among which only those points are counted."""
    radius = REACH * track.error + roads.longest_piece / 2
    near = roads.index.query(track.places, k=_NEAREST_PIECES, distance_upper_bound=radius)[1]
    near.sort()
    point, link, mass, moment, square, distance = _sum_pieces(roads.pieces, track.places, near, track.error)
    kept = mass > math.exp(_LEAST_SCORE)
    counts, mass = np.bincount(point[kept], minlength=len(near)), mass[kept]
    is_near = counts > 0
    first, point = np.append(0, counts[is_near].cumsum()), is_near.cumsum()[point[kept]] - 1
    offset, surprise = moment[kept] / mass, square[kept] / mass
    return is_near, Candidates(first, point, link[kept], offset, distance[kept], np.log(mass), surprise)


@compiled
def _sum_pieces(pieces: Pieces, places: np.ndarray, near: np.ndarray, error: float) -> tuple[np.ndarray, ...]:
    """The normal density of each point, integrated along each link. A link's pieces are adjacent."""
    most = 0
    for piece in near.flat:
        most += piece < len(pieces.link)
    point, link = np.empty(most, np.int64), np.empty(most, np.int64)
    mass, moment, square, distance = np.zeros(most), np.zeros(most), np.zeros(most), np.full(most, np.inf)
    row = -1
    for at in range(len(places)):
        for piece in near[at]:
            if piece == len(pieces.link):
                break
            if row < 0 or point[row] != at or link[row] != pieces.link[piece]:
                row += 1
                point[row], link[row] = at, pieces.link[piece]
            east, north = places[at, 0] - pieces.start[piece, 0], places[at, 1] - pieces.start[piece, 1]
            along = east * pieces.direction[piece, 0] + north * pieces.direction[piece, 1]
            across = east * pieces.direction[piece, 1] - north * pieces.direction[piece, 0]
            low, high = -along / error, (pieces.length[piece] - along) / error
            height = math.exp(-((across / error) ** 2) / 2)
            share = (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2
            at_low, at_high = _density(low), _density(high)
            mass[row] += height * share
            moment[row] += height * (share * (pieces.offset[piece] + along) + error * (at_low - at_high))
            square[row] += height * (share * (1 + (across / error) ** 2) + low * at_low - high * at_high)
            distance[row] = min(distance[row], math.hypot(across, error * max(low, -high, 0.0)))
    return point, link, mass, moment, square, distance


@inner_loop
def _density(deviation: float) -> float:
    return math.exp(-deviation * deviation / 2) / math.sqrt(2 * math.pi)
