"""What is told of the gaps in the kept trips."""

from dataclasses import dataclass

from pipeline.errors import counted
from pipeline.space.barred import fewest_missed
from pipeline.space.gap_ways import has_limited_gaps
from pipeline.space.sample import Sample

_MANY_LINKS = 4  # a gap, on average


@dataclass(frozen=True)
class GapCounts:
    trips: int
    gaps: int
    fewest_links: int  # that they can hide
    admit_any_way: bool
    are_from_points: bool

    @property
    def advice(self) -> list[str]:
        """The notes for an estimate that met the edge, or did not converge."""
        if not self.admit_any_way:
            return []
        return [
            "A gap admits any way, however long, so many gaps reward travellers who wander and push an "
            "estimate to the edge. Limit their ways with gap_detour = 4 under [trips]: the most links that a "
            "gap may hide beyond the fewest."
        ]

    @property
    def warnings(self) -> list[str]:
        """Such points leave so much unseen that what the matcher assumes begins to tell."""
        if not self.are_from_points or self.fewest_links < _MANY_LINKS * self.gaps:
            return []
        return [
            "The points lie far apart for this network: a gap hides at least "
            f"{self.fewest_links / self.gaps:.1f} links on average. In simulations, such points left "
            "estimates up to a tenth off. Use points that are closer together if you have them."
        ]

    @property
    def note(self) -> str:
        return (
            f"{counted(self.trips, 'trip has', 'trips have')} {counted(self.gaps, 'gap')}, with at least "
            f"{counted(self.fewest_links, 'link')} unseen. The likelihood sums over the ways through them."
        )


def gap_counts(sample: Sample) -> GapCounts | None:
    """None with no gap."""
    gaps = sample.inputs.trips.gaps["trip"]
    if gaps.is_empty() or not (is_kept := sample.kept[gaps.to_numpy()]).any():
        return None
    missed = fewest_missed(sample.inputs, sample.threads)[is_kept]
    return GapCounts(
        trips=gaps.filter(is_kept).n_unique(),
        gaps=int(is_kept.sum()),
        fewest_links=int(missed[missed > 0].sum()),
        admit_any_way=not has_limited_gaps(sample.inputs),
        are_from_points=sample.inputs.trips.has_ways,
    )
