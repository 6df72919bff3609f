"""The network as matching sees it: lines in metres, and the turns between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

from pipeline.errors import InputError
from pipeline.matching.plane import Plane
from pipeline.matching.road_classes import road_classes

_TURN_DEGREES, _U_TURN_DEGREES = 30, 177
_PIECE_METRES, _MOST_PIECES = 40.0, 2e6


class Graph(NamedTuple):
    """The moves out of link k are first_move[k]:first_move[k + 1]. Places are (links, 2), in metres."""

    length: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    first_move: np.ndarray
    next_link: np.ndarray


class Pieces(NamedTuple):
    """The links' lines, cut short. offset: metres along the link to the piece's start."""

    link: np.ndarray
    start: np.ndarray
    direction: np.ndarray
    length: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class Roads:
    """nodes: (links, 2), each link's tail and head. joins_junctions: both its ends offer a choice.

    kinds: (moves, 5), whether each is at a junction, a turn there, a bend, a U-turn, and one in mid-road.
    """

    plane: Plane
    graph: Graph
    pieces: Pieces
    nodes: np.ndarray
    joins_junctions: np.ndarray
    kinds: np.ndarray
    attributes: pl.DataFrame

    @cached_property
    def classes(self) -> np.ndarray:
        return road_classes(self.attributes, self.graph.length)

    @cached_property
    def index(self) -> KDTree:
        pieces = self.pieces
        return KDTree(pieces.start + pieces.direction * pieces.length[:, None] / 2)

    @cached_property
    def longest_piece(self) -> float:
        return float(self.pieces.length.max())

    def distances(self, places: np.ndarray) -> np.ndarray:
        """Metres from each place to the nearest link; 1e30 or more from what is no place."""
        pieces, places = self.pieces, np.where(np.isfinite(places), places, 1e30)
        near = self.index.query(places, k=np.arange(min(4, len(pieces.link))) + 1)[1]
        apart = places[:, None] - pieces.start[near]
        along = np.clip((apart * pieces.direction[near]).sum(axis=2), 0, pieces.length[near])
        return np.linalg.norm(apart - along[..., None] * pieces.direction[near], axis=2).min(axis=1)

    def is_turn(self, link: int, to_link: int) -> bool:
        first = self.graph.first_move
        return to_link in self.graph.next_link[first[link] : first[link + 1]]

    def moves(self, links: np.ndarray, to_links: np.ndarray) -> np.ndarray:
        """The numbers of these allowed turns."""
        return self._keys.searchsorted(links * len(self.nodes) + to_links)

    @cached_property
    def _keys(self) -> np.ndarray:
        links = len(self.nodes)
        return np.arange(links).repeat(np.diff(self.graph.first_move)) * links + self.graph.next_link

    def leads(self, link: int, to_link: int) -> bool:
        """Whether any route goes from the one to the other."""
        if self._component[link] == self._component[to_link]:
            return True
        return to_link in csgraph.breadth_first_order(self._turns, link, return_predecessors=False)

    @cached_property
    def _turns(self) -> csr_array:
        graph, links = self.graph, len(self.nodes)
        return csr_array((np.ones(len(graph.next_link)), graph.next_link, graph.first_move), (links, links))

    @cached_property
    def _component(self) -> np.ndarray:
        return csgraph.connected_components(self._turns, connection="strong")[1]


def build_roads(
    lines: pl.Series,
    nodes: np.ndarray,
    turns: np.ndarray,
    attributes: pl.DataFrame,
    *,
    lonlat: bool,
    crs: str | None,
) -> Roads:
    """lines: each link's WKB, or null. nodes: (links, 2). turns: (allowed turns, 2), sorted."""
    drawn = [np.frombuffer(line or bytes(9), "<f8", offset=9).reshape(-1, 2) for line in lines]
    vertices = np.concatenate(drawn)
    link = np.repeat(np.arange(len(drawn)), [len(line) for line in drawn])
    is_segment = (link[1:] == link[:-1]) & (vertices[1:] != vertices[:-1]).any(axis=1)
    if not is_segment.any():
        raise InputError(
            "The trips are GPS points, but the network has no coordinates to match them to. "
            "Give it nodes with x and y, or links with geometry."
        )
    plane = Plane.around(vertices, lonlat=lonlat, crs=crs)
    vertices = plane.of(vertices, plane.crs)
    pieces = _cut(link[1:][is_segment], vertices[:-1][is_segment], vertices[1:][is_segment])

    links = len(drawn)
    tail, head, leaving, reaching = np.full((4, links, 2), np.nan)
    placed, first, count = np.unique(pieces.link, return_index=True, return_counts=True)
    last = first + count - 1
    tail[placed], leaving[placed] = pieces.start[first], pieces.direction[first]
    reaching[placed] = pieces.direction[last]
    head[placed] = pieces.start[last] + reaching[placed] * pieces.length[last, None]

    source, target = turns.T.astype(np.int64)
    degrees = np.degrees(np.arccos(np.clip((reaching[source] * leaving[target]).sum(axis=1), -1, 1)))
    is_back = (nodes[target, 1] == nodes[source, 0]) | (degrees > _U_TURN_DEGREES)
    # Where a road merely bends or is cut in two, going on is no choice.
    ways_on = np.bincount(source[~is_back], minlength=links)
    ways_in = np.bincount(target[~is_back], minlength=links)
    is_junction = (ways_on[source] > 1) | (ways_in[target] > 1)
    junctions = nodes[source[is_junction & ~is_back], 1]
    is_mid_road = (ways_on[source] > 0) & ~np.isin(nodes[source, 1], junctions)
    is_choice, is_turn = is_junction & ~is_back, (degrees > _TURN_DEGREES) & ~is_back
    kinds = np.column_stack(
        [is_choice, is_turn & is_choice, is_turn & ~is_choice, is_back, is_back & is_mid_road]
    )
    graph = Graph(
        length=np.bincount(pieces.link, pieces.length, links),
        tail=tail.copy(),
        head=head.copy(),
        first_move=np.searchsorted(source, np.arange(links + 1)),
        next_link=np.ascontiguousarray(target),
    )
    return Roads(
        plane,
        graph,
        pieces,
        nodes,
        np.isin(nodes[:, 0], junctions) & np.isin(nodes[:, 1], junctions),
        kinds,
        attributes,
    )


def _cut(link: np.ndarray, start: np.ndarray, end: np.ndarray) -> Pieces:
    """Segments in equal pieces, short enough that the nearest midpoints find the nearest lines."""
    whole = np.maximum(np.linalg.norm(end - start, axis=1), 1e-9)
    parts = np.ceil(whole / max(_PIECE_METRES, whole.sum() / _MOST_PIECES)).astype(int)
    segment = np.repeat(np.arange(len(link)), parts)
    rank = np.arange(len(segment)) - (parts.cumsum() - parts)[segment]
    direction, length = ((end - start) / whole[:, None])[segment], (whole / parts)[segment]
    before, link = length.cumsum() - length, link[segment]
    return Pieces(
        link=link,
        start=start[segment] + direction * (rank * length)[:, None],
        direction=direction,
        length=length,
        offset=before - before[np.searchsorted(link, link)],
    )
