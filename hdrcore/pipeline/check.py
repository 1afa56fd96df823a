"""`check`: the verdict on any volume, beside the projections that it was made from."""

from dataclasses import dataclass
from typing import Any

from hdrcore.arrays import VOXELS, Sliced
from hdrcore.checks.volume import Circumstances, judge_volume
from hdrcore.coarse.evidence import Evidence
from hdrcore.errors import check_type
from hdrcore.frames import ArrayStream, Rays, tallied
from hdrcore.geometry import Geometry, Grid
from hdrcore.memory import budget, room_in
from hdrcore.threads import Progress, Workers
from hdrcore.verdict import Check, in_words, worst

_VIEW_BYTES = 24  # for each pixel of a view that is being read: as given, as float32, and its weights


@dataclass(frozen=True, repr=False)
class Judgement:
    """Whether a volume may be trusted. Printed, it gives the verdict and the advice of each check that failed."""

    _checks: tuple[Check, ...]
    _quality: dict[str, float | None]

    @property
    def verdict(self) -> str:
        """The worst of the checks: "good", "doubtful" or "bad"."""
        return worst(self._checks)

    @property
    def checks(self) -> tuple[Check, ...]:
        """Each has a `name`, a `figure`, a `verdict`, and `advice` if it failed."""
        return self._checks

    @property
    def quality(self) -> dict[str, float | None]:
        """The noise, contrast to noise, resolution, rings and streaks, as `quality` in a report has them."""
        return self._quality

    def __repr__(self) -> str:
        failed = [check.name for check in self._checks if check.verdict != "good"]
        return f"<Judgement: {self.verdict}{'; failed: ' + ', '.join(failed) if failed else ''}>"

    def __str__(self) -> str:
        return in_words(self._checks)


def check(
    projections: Any,
    geometry: Geometry,
    volume: Any,
    grid: Grid,
    *,
    weights: Any = None,
    threads: int | None = None,
    memory: str | float | None = None,
    progress: Progress | None = None,
) -> Judgement:
    """Judge a volume against its projections, by whatever method or program it was made.

    Parameters
    ----------
    projections : array, `[view, row, column]`
        Line integrals. They and the volume may be anything that can be sliced, and are read piece by piece.
    geometry : Geometry
    volume : array, `[z, y, x]`
        Attenuation in 1/mm.
    grid : Grid
    weights : array like `projections`, optional
        As `correct` returns them. Without them, the noise is estimated, and no ray counts as starved.
    """
    check_type("geometry", geometry, Geometry)
    check_type("grid", grid, Grid)
    given = ArrayStream(projections, geometry.shape, weights)
    voxels = Sliced(volume, grid.shape, "the volume", VOXELS, flat_axis=0)
    workers = Workers.of(threads, progress)
    fit_in_memory = room_in(budget(memory)) // (3 * _VIEW_BYTES * geometry.detector[0] * geometry.detector[1])
    workers = Workers(max(1, min(workers.threads, fit_in_memory)), progress)

    rays = Rays(given.with_estimated_weights() if weights is None else given, geometry)
    stream, tally = tallied(rays.stream)
    for _ in workers.each(stream.read, range(len(geometry)), "Checking"):
        pass
    judged = judge_volume(Evidence(rays, workers), voxels, grid, tally, Circumstances())
    return Judgement(tuple(judged.checks), judged.quality.describe())
