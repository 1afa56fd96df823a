"""All that fits and checks see of one part's rays. Each piece is read when it is first asked for, and then kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.rule import gain
from hdrcore.coarse.sample import CoarseViews, Sample, sample_views, take_sample, views_to_segment
from hdrcore.coarse.volume import MOST_STARVED, allows_rough_volume
from hdrcore.frames import Rays
from hdrcore.geometry import Geometry
from hdrcore.threads import Workers


@dataclass(frozen=True)
class Evidence:
    """Samples of some rays, and what their rough volume shows."""

    rays: Rays
    workers: Workers

    @cached_property
    def sample(self) -> Sample:
        """A few sharp views from all round the scan."""
        return take_sample(self.rays, self.workers)

    @cached_property
    def coarse(self) -> CoarseViews:
        """Enough small views to tell whether they agree with each other."""
        return CoarseViews.read(self.rays, self.workers)

    @cached_property
    def to_segment(self) -> Sample | None:
        """The views of a rough volume that can be segmented; None if the scan allows none that is free of streaks."""
        if not self._is_free_of_streaks(self.sample):
            return None
        return sample_views(self.rays, *views_to_segment(self.rays.geometry), self.workers)

    @cached_property
    def model(self) -> Reprojection:
        """The coarse views beside a volume of their own. The scan must allow a rough volume."""
        return Reprojection.of(self.coarse.sample, self.workers)

    @cached_property
    def gain_of_other_sense(self) -> float:
        """The share of the misfit that would go if the part had turned the other way."""
        other = self.model.at_angles(self.model.geometry.angles - 2 * self.coarse.turned)
        return gain(self.model.misfit, other.misfit)

    @cached_property
    def inconsistency(self) -> float:
        """The misfit beyond noise that the rough volume leaves; 0 where none can be made."""
        if not self._is_free_of_streaks(self.coarse.sample):
            return 0.0
        return self.model.residual.misfit_beyond_noise(self.coarse.sample.weights)

    def misfit_with(self, geometry: Geometry) -> float:
        """Return the misfit that another geometry of the whole scan would leave."""
        return Reprojection.of(self.coarse.seen_by(geometry).sample, self.workers).misfit

    def take_coarse_views(self, other: Self) -> None:
        """Take over the coarse views of the same images under another geometry, and so spare reading them again."""
        vars(self)["coarse"] = other.coarse.seen_by(self.rays.geometry)

    def forget_large_samples(self) -> None:
        """Free what only the fits need."""
        for name in ("sample", "to_segment"):
            vars(self).pop(name, None)

    def _is_free_of_streaks(self, sample: Sample) -> bool:
        return allows_rough_volume(self.rays.geometry) and sample.starved <= MOST_STARVED
