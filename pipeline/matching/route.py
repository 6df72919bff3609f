"""One track's route: the links that its points show, and gaps where they leave the way in doubt."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pipeline.matching.candidates import Candidates, find_candidates
from pipeline.matching.evidence import Evidence, weigh
from pipeline.matching.gap_graphs import gap_graphs
from pipeline.matching.matcher import Matcher
from pipeline.matching.roads import Roads
from pipeline.matching.track import Track

_SURE, _SURE_END = 0.98, 0.6  # the least probability of a link that is kept, and of the first or last
_UNSEEN = 4.0  # errors: the points cannot show how a junction of links this short was crossed
_COVERED = 0.2  # the share of an end link that the track must cover
_CALM = 2  # a point is trusted unless two are lost within so many places of it
_LEAST_STEPS = 3  # from one point to the next, in a stretch that is not the whole track


@dataclass(frozen=True)
class Route:
    """links: with a gap wherever two do not meet. jumps: places where no way fits the points.

    entered: when each link is, as a number between those of the points before and after.
    arcs: of the graphs of the gaps' ways, a row of ARC_COLUMNS each. A gap that no points show has none.
    For each point, is_near: whether a link is within reach; link: its likeliest, or −1; distance: from that.
    """

    links: np.ndarray
    entered: np.ndarray
    arcs: np.ndarray
    gaps: int
    jumps: int
    is_near: np.ndarray
    link: np.ndarray
    distance: np.ndarray


def follow(matcher: Matcher, track: Track) -> Route:
    roads, points_in_all = matcher.roads, len(track.places)
    track = track.with_error(matcher.habits.error)
    is_near, found = find_candidates(roads, track)
    near, link, distance = np.flatnonzero(is_near), np.full(points_in_all, -1), np.full(points_in_all, np.nan)
    nothing = Route(np.empty(0, int), np.empty(0), np.empty(0), 0, 0, is_near, link, distance)
    if len(near) < 2:
        return nothing
    evidence = weigh(matcher, found, track.only(near))
    lattice = evidence.lattice
    rows = lattice.target[evidence.path]
    points = near[found.point[rows]]

    # A jump begins a new stretch, which stands or falls by itself.
    is_jump = np.isnan(lattice.length[evidence.path])
    stretch = is_jump.cumsum()
    spans = []
    for number in range(1, stretch[-1] + 1):
        own = np.flatnonzero(stretch == number)
        span = _trimmed(roads, found, evidence, np.flatnonzero(stretch[evidence.step] == number), rows[own])
        is_all = len(own) == points_in_all
        if len(span) and (is_all or (np.diff(points[own]) == 1).sum() >= _LEAST_STEPS):
            spans.append((own, span))
    if not spans:
        return nothing
    own_points, entries = zip(*_longest_chain(roads, evidence.links, spans), strict=True)
    used, entered = np.concatenate(own_points), np.concatenate(entries)
    is_blind = _is_blind(evidence, points, points_in_all)
    may_end = np.flatnonzero(((evidence.link_support >= _SURE_END) & ~is_blind)[entered])
    if not len(may_end):
        return nothing
    link[points[used]], distance[points[used]] = found.link[rows[used]], found.distance[rows[used]]
    entered = entered[may_end[0] : may_end[-1] + 1]
    kept = _joined(
        roads,
        evidence.links,
        _shown(roads, evidence, entered[~is_blind[entered]], track.error),
        ~is_jump[evidence.step],
    )
    links = evidence.links[kept]
    seq = np.flatnonzero(roads.nodes[links[:-1], 1] != roads.nodes[links[1:], 0]) + 1
    gaps = np.column_stack([seq, kept[seq - 1], kept[seq]])
    unexplained = (is_blind | is_jump[evidence.step]).cumsum()
    is_explained = unexplained[gaps[:, 1]] == unexplained[gaps[:, 2]]
    arcs = gap_graphs(matcher, evidence, gaps[is_explained])
    when = _when_entered(roads, evidence, lattice.length[evidence.path], found.offset[rows], points)
    return Route(links, when[kept], arcs, len(gaps), int(stretch[-1]) - 1, is_near, link, distance)


def _when_entered(
    roads: Roads, evidence: Evidence, length: np.ndarray, offset: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """For each link of the likeliest route, at an even speed from point to point.

    length, offset, points: of each way of that route, and of the point at its end.
    """
    way, lengths = evidence.step, roads.graph.length[evidence.links]
    along = lengths.cumsum() - lengths
    to_go = along[way.searchsorted(way, side="right") - 1] - along + offset[way]
    share = np.nan_to_num(to_go / np.maximum(length[way], 1e-9)).clip(0, 1)
    return points[way] - share * (points[way] - points[way - 1])


def _is_blind(evidence: Evidence, points: np.ndarray, count: int) -> np.ndarray:
    """Links that only points among lost ones speak for: a drifting track crosses many a street."""
    if len(points) > count - 2:
        return np.zeros(len(evidence.links), bool)
    is_lost = np.ones(count)
    is_lost[points] = 0
    is_calm = (np.convolve(is_lost, np.ones(2 * _CALM + 1))[_CALM:-_CALM] < 2)[points]
    lies_on = np.searchsorted(evidence.step, np.arange(len(points)), side="right") - 1
    is_seen = (is_calm & np.append(True, is_calm[:-1]))[evidence.step]
    is_seen[lies_on[is_calm]] = True
    return ~is_seen


def _shown(roads: Roads, evidence: Evidence, entries: np.ndarray, error: float) -> np.ndarray:
    """Those of the entries that stay. The first and the last always do."""
    links, way = evidence.links, evidence.step
    length = roads.graph.length[links]
    is_sure = np.zeros(len(links), bool)
    # A link that may have been entered twice, by way of a loop, is in doubt too.
    is_sure[entries] = np.abs(evidence.link_support[entries] - 1) <= 1 - _SURE
    is_shown = is_sure & ~(roads.joins_junctions[links] & (length < _UNSEEN * error))
    ends = entries[[0, -1]]
    is_shown[ends] = True
    # Two links that meet may have a loop between them. Only without one of them is there room for a gap.
    shown = np.flatnonzero(is_shown)
    before, after = shown[:-1], shown[1:]
    meet = roads.nodes[links[before], 1] == roads.nodes[links[after], 0]
    is_open = meet & ((after > before + 1) | (evidence.turn_support[after] < _SURE))
    has_point = np.append(way[1:] != way[:-1], True)
    for one, other in zip(before[is_open].tolist(), after[is_open].tolist(), strict=True):
        if other > one + 1 and is_sure[one + 1 : other].all():
            is_shown[one + 1 : other] = True
        elif is_shown[one] and (inner := [entry for entry in (one, other) if ends[0] < entry < ends[1]]):
            is_shown[min(inner, key=lambda entry: (has_point[entry], length[entry]))] = False
    return np.flatnonzero(is_shown)


def _trimmed(
    roads: Roads, found: Candidates, evidence: Evidence, span: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A route runs between the nodes nearest to its track's ends. rows: its points' candidates."""
    first, last = roads.graph.length[evidence.links[span[[0, -1]]]]
    start, end = found.offset[rows[[0, -1]]]
    if len(span) == 1:
        return span if end - start >= _COVERED * first else span[:0]
    return span[int(first - start < _COVERED * first) : len(span) - int(end < _COVERED * last)]


def _longest_chain(
    roads: Roads, links: np.ndarray, spans: list[tuple[np.ndarray, np.ndarray]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of the runs of stretches that the network joins up, that with the most points."""
    chains = [[spans[0]]]
    for (_, before), (own, span) in pairwise(spans):
        if not roads.leads(links[before[-1]], links[span[0]]):
            chains.append([])
        chains[-1].append((own, span))
    return max(chains, key=lambda chain: sum(len(own) for own, _ in chain))


def _joined(roads: Roads, links: np.ndarray, entries: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Where links were taken out, those on either side must make an allowed turn or a true gap."""
    kept = [entries[0]]
    for entry in entries[1:].tolist():
        if entry == kept[-1] + 1 and follows[entry]:
            kept.append(entry)
            continue
        before, link = links[kept[-1]], links[entry]
        if before == link and not roads.is_turn(link, link):
            continue
        if roads.nodes[before, 1] != roads.nodes[link, 0] or roads.is_turn(before, link):
            kept.append(entry)
        elif all(roads.is_turn(*turn) for turn in pairwise(links[kept[-1] : entry + 1])):
            kept += range(kept[-1] + 1, entry + 1)  # the way round a banned turn
    return np.array(kept)
