"""From the views of a scan of balls to the scanner's geometry, with warnings where that is uncertain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hdrcore.alignment.balls.bundle import Bundle, KnownDistance, Rig, Sightings, adjust, turned
from hdrcore.alignment.balls.centres import centre_shadows
from hdrcore.alignment.balls.shadows import find_shadows, likely_radii, strong_shadows
from hdrcore.alignment.balls.tracks import find_tracks
from hdrcore.errors import InputError
from hdrcore.frames import Stream, spread
from hdrcore.geometry.coverage import Coverage
from hdrcore.io.geometryfile import KEYS
from hdrcore.threads import Workers

_LEAST_VIEWS = 24  # Fewer cannot be linked.
_LEAST_ARC = 180  # Degrees. Less of a track does not show its ellipse.
_MOST_VIEWS = 360  # By then the errors that last outweigh the noise.
_SIZING_VIEWS = 5  # The balls' size is taken from so many views,
_MOST_RADII = 3  # and so many sizes are tried.
_LEAST_CENTRES = 8  # A ball with fewer has no place of its own.

# Each figure has a level that earns a warning, and one at which the calibration is refused.
_ODD_SCATTER = 0.2  # Pixels. A sound scanner stays under this.
_WRONG_SCATTER = 1.0  # No balls would leave this much.
_ODD_SCALE = 1.05  # A factor on the stated magnification, either way.
_WRONG_SCALE = 1.3
_ODD_LENGTH = 0.1  # Voxels by which the fit misses a known distance.
_WRONG_LENGTH = 1.0
_ODD_LEAN = 3.0  # Degrees of lean, which is where a wrong distance ends up.
_WRONG_LEAN = 10.0

_TRUE_LENGTH = 0.05  # Voxels. The user is told unless distances are this good, at two deviations.
_UNDETERMINED = 0.5  # A value that keeps this share of its prior's deviation owes much to what was stated.


@dataclass(frozen=True, eq=False)
class BallFit:
    """The geometry that a scan of balls gives. `sense` is -1 if the table turns against the stated angles.

    `lengths` are the known distances, as that geometry measures them.
    """

    bundle: Bundle
    known: tuple[KnownDistance, ...]
    lengths: np.ndarray
    sense: int

    @property
    def undetermined(self) -> list[str]:
        """The keys that the tracks do not fix, and that stay near what was stated."""
        kept = self.bundle.uncertainty / self.bundle.rig.prior
        return [key for key, share in zip(KEYS, kept, strict=True) if share > _UNDETERMINED]

    @property
    def misfit(self) -> float:
        """The most that a known distance is missed by, in voxels."""
        return float(np.abs(self.lengths - [distance.mm for distance in self.known]).max() / self.bundle.rig.voxel)

    @property
    def lean(self) -> float:
        """How many degrees the detector's lean lies from the stated one."""
        return float(abs(self.bundle.rig.values - self.bundle.rig.stated)[KEYS.index("detector_lean")])

    def warnings(self) -> list[str]:
        """Return what the user of this calibration should know."""
        bundle = self.bundle
        notes = []
        if self.undetermined:
            notes.append(f"the balls' tracks do not fix {', '.join(self.undetermined)}, left near what was stated")
        errors = bundle.length_errors()
        if 2 * max(errors.values()) > _TRUE_LENGTH:
            advice = (
                "give --balls the distance from each ball to the next, with three or more balls"
                if len(self.known) == 1
                else "use more views, and balls that are further from the axis and fill the detector's height"
            )
            notes.append(
                f"distances over the whole field are uncertain by {2 * errors['along_axis']:.2g} voxel along the axis, "
                f"and {2 * errors['across_axis']:.2g} across it (two standard deviations); to do better, {advice}"
            )
        if bundle.scatter > _ODD_SCATTER:
            notes.append(
                f"the balls lie {bundle.scatter:.2g} pixel off their tracks; check the angles, and that nothing moved"
            )
        if self.misfit > _ODD_LENGTH:
            notes.append(
                f"the distances of --balls disagree with each other by {self.misfit:.2g} voxel; "
                "check them, and that they run from the top ball down"
            )
        if len(self.known) > 1 and self.lean > _ODD_LEAN:
            notes.append(
                f"detector_lean is {self.lean:.2g} degrees from what was stated; if the detector is not, "
                "check the distances of --balls, and that they run from the top ball down"
            )
        if len(self.known) == 2:
            notes.append("two distances only just fix the scale and the lean, so an error in either goes unnoticed")
        scale = _voxel_ratio(bundle.rig)
        if max(scale, 1 / scale) > _ODD_SCALE:
            notes.append(
                f"the voxel is {scale:.3f} times what the stated distances give; "
                f"check --balls, and that the target has {len(bundle.balls)} balls, as were found"
            )
        return notes


def fit_balls(stream: Stream, angles: np.ndarray, rig: Rig, distances: Sequence[float], workers: Workers) -> BallFit:
    """Fit a roughly stated rig to line integrals of balls.

    `distances` are in mm: one, between the balls that lie furthest apart; or from each ball to the next one down.
    """
    if np.ptp(angles) > 360:  # Several turns, or golden angles.
        angles = angles % 360
    views = np.unique(angles.round(3), return_index=True)[1]
    arc = Coverage.of(angles).degrees
    if len(views) < _LEAST_VIEWS or arc < _LEAST_ARC:
        raise InputError(
            f"a scan of balls needs {_LEAST_VIEWS} views over {_LEAST_ARC} degrees or more, and is best a full turn; "
            f"this has {len(views)} over {arc:.4g}"
        )
    views = views[spread(len(views), _MOST_VIEWS)]
    rough, sense, radius = _find_balls(stream, views, angles[views], rig, workers)
    bundle = _fit_to_centres(stream, views, sense * angles[views], rough, radius, workers)
    if bundle.scatter > _WRONG_SCATTER:
        raise InputError(
            f"what was taken for balls lies {bundle.scatter:.2g} pixels off any track; "
            "check the angles, and that nothing moved"
        )
    known = _pair_distances(bundle, distances, radius)
    return _fit_to_distances(bundle, known, sense)


def _fit_to_distances(bundle: Bundle, known: tuple[KnownDistance, ...], sense: int) -> BallFit:
    """Give a fit its scale from the known distances, and refuse a result that no scanner could have."""
    factor = sum(distance.mm for distance in known) / _lengths(bundle.balls, known).sum()
    values = bundle.rig.values.copy()
    values[0] *= factor  # The tracks stay the same if the source's distance from the axis grows with the target.
    scaled = replace(bundle.rig, values=values)
    ratio = _voxel_ratio(scaled)
    if max(ratio, 1 / ratio) > _WRONG_SCALE:
        raise _contradiction(bundle, known)

    final = adjust(scaled, bundle.balls * factor, bundle.seen, known)
    fit = BallFit(final, known, _lengths(bundle.triangulate_with(final.rig), known), sense)
    wrong_lean = len(known) > 1 and fit.lean > _WRONG_LEAN
    if fit.misfit > _WRONG_LENGTH or final.scatter > _WRONG_SCATTER or wrong_lean:
        raise _contradiction(bundle, known)
    to_axis, to_detector = final.rig.values[:2]
    if to_detector < to_axis:
        raise InputError(
            f"the balls put the axis ({to_axis:.6g} mm) behind the detector ({to_detector:.6g} mm); "
            "state the real detector's pixel and distance, and not a virtual one's"
        )
    return fit


def _find_balls(
    stream: Stream, views: np.ndarray, angles: np.ndarray, rig: Rig, workers: Workers
) -> tuple[Bundle, int, float]:
    """Return a rough fit to the balls, the sense of rotation, and the radius of their shadows."""
    images = [stream.read(int(views[k])).values for k in spread(len(views), _SIZING_VIEWS)]
    most_balls = 0
    for radius in likely_radii(images)[:_MOST_RADII]:

        def look(view: int, radius: float = radius) -> np.ndarray:
            return find_shadows(stream.read(view).values, radius)

        shadows = strong_shadows(workers.map(look, views.tolist(), "Finding the balls"))
        tracked = find_tracks(rig, angles, shadows, radius)
        if tracked is None:
            continue
        rough, sense = tracked
        most_balls = max(most_balls, len(rough.balls))
        if most_balls > 1:
            return rough, sense, radius
    raise InputError(
        f"{'only one ball was' if most_balls else 'no balls were'} found; a calibration needs two or more of one size, "
        "6 pixels wide or more and much denser than their holder, and the right angles"
    )


def _fit_to_centres(
    stream: Stream, views: np.ndarray, angles: np.ndarray, rough: Bundle, radius: float, workers: Workers
) -> Bundle:
    """Return the fit to the exact centres of the shadows, which are sought where the rough fit expects them."""
    rig = rough.rig
    rays = np.linalg.inv(rig.matrix()[:, :3])
    guesses = rig.project(rough.balls, angles[:, None])
    depths = rig.values[0] + turned(rough.balls, angles[:, None])[..., 1]
    radii = radius * rig.values[0] / np.maximum(depths, rig.values[0] / 4)

    def centre(k: int) -> np.ndarray:
        return centre_shadows(stream.read(int(views[k])), guesses[k], radii[k], rays)

    centres = np.array(workers.map(centre, range(len(views)), "Centring the balls"))
    valid = np.isfinite(centres[..., 2])
    counts = valid.sum(axis=0)
    if counts.min() < _LEAST_CENTRES:
        raise InputError(
            f"of {len(counts)} things that were taken for balls, number {counts.argmin() + 1} from the top is round "
            f"and clear of the others and of the detector's edge in only {counts.min()} views"
        )
    view, ball = np.nonzero(valid)
    # An error that is estimated to be unusually small is so by chance.
    errors = np.maximum(centres[valid, 2] / max(np.median(centres[valid, 2]), 1e-30), 1)
    return adjust(rig, rough.balls, Sightings(ball, angles[view], centres[valid, :2], errors))


def _pair_distances(bundle: Bundle, distances: Sequence[float], radius: float) -> tuple[KnownDistance, ...]:
    """Return the pair of balls that each distance belongs to."""
    balls = bundle.balls
    if len(distances) == 1:
        pairs = [KnownDistance(*pair, distances[0]) for pair in combinations(range(len(balls)), 2)]
        return (pairs[_lengths(balls, pairs).argmax()],)
    if len(distances) != len(balls) - 1:
        raise InputError(
            f"--balls gives {len(distances)} distances, but {len(balls)} balls were found; give one from each ball "
            "to the next one down, or only that between the two furthest apart. A decimal mark is a point"
        )
    drops = -np.diff(balls[:, 2])
    if drops.min() < radius * bundle.rig.voxel / 2:
        raise InputError(
            f"balls {drops.argmin() + 1} and {drops.argmin() + 2} from the top are at one height, so --balls cannot "
            "name them in order; tilt the target, or give only the distance between the two furthest apart"
        )
    return tuple(KnownDistance(k, k + 1, mm) for k, mm in enumerate(distances))


def _contradiction(bundle: Bundle, known: Sequence[KnownDistance]) -> InputError:
    """Return the error for known distances that the balls, as they were seen, cannot have."""
    lengths = _lengths(bundle.balls, known) / _voxel_ratio(bundle.rig)
    return InputError(
        f"--balls gives {', '.join(f'{distance.mm:g}' for distance in known)} mm, but by the stated geometry the "
        f"{len(bundle.balls)} balls that were found give {', '.join(f'{mm:.4g}' for mm in lengths)}; "
        "check the distances, their order from the top down, and that every ball is in view"
    )


def _lengths(balls: np.ndarray, known: Sequence[KnownDistance]) -> np.ndarray:
    return np.array([np.linalg.norm(balls[first] - balls[second]) for first, second, _ in known])


def _voxel_ratio(rig: Rig) -> float:
    """Return a rig's voxel over the stated one."""
    return rig.voxel / replace(rig, values=rig.stated).voxel
