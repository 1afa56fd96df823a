"""The quality of a delivered volume: its noise, contrast to noise, resolution, rings and streaks."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hdrcore.checks.edges import edge_blur
from hdrcore.checks.rings import ring_level
from hdrcore.checks.slices import Slice
from hdrcore.checks.streaks import streak_level
from hdrcore.coarse.neighbours import ViewNoise
from hdrcore.frames import Rays, spread
from hdrcore.geometry.coverage import Coverage, in_turn
from hdrcore.geometry.helix import Helix
from hdrcore.noise import quiet_deviation
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.threads import Workers

_FWHM = 2.355  # a Gaussian's full width at half maximum, in deviations
_CORRELATED = 1 / 7  # The Fourier ring correlation under which two halves are usually taken to share no detail.
_RINGS = 32  # of frequencies
_NOISE_VIEWS = 61  # More would give the same noise, but for a known factor.
_APART = 2  # voxels, from which the noises of two are about independent


class Quality(NamedTuple):
    """What `quality` in a report holds. A figure is None where the volume does not show it.

    Attributes
    ----------
    noise, contrast
        The deviation of a voxel within the material, and that material's value, in 1/mm.
    blur
        The deviation, in mm, of a Gaussian that blurs edges as much.
    noise_limit
        The half period, in mm, of the finest detail that stands out from the noise.
    resolution
        The width of the blur at half its height, or the noise's limit if that is coarser.
    rings, streaks
        Their RMS, as shares of the contrast.
    """

    noise: float | None = None
    contrast: float | None = None
    contrast_to_noise: float | None = None
    resolution: float | None = None
    blur: float | None = None
    noise_limit: float | None = None
    rings: float | None = None
    streaks: float | None = None

    def describe(self) -> dict[str, float | None]:
        """Return the figures, for the report."""
        return {name: value and float(f"{value:.4g}") for name, value in self._asdict().items()}


def measure_quality(slices: Sequence[Slice], noises: Sequence[np.ndarray] | None, linear: bool) -> Quality:
    """Measure some slices. `noises` are those slices by FDK of the views' noise alone, if the scan allows that.

    They are the volume's own noise if it is `linear` in the views. Any other method has its noise read off the slices.
    """
    if not slices:
        return Quality()
    voxel = slices[0].grid.voxel
    contrast = float(np.median([one.level for one in slices]))
    noise_limit = None
    if noises and linear:
        pairs = list(zip(slices, noises, strict=True))
        noise = float(np.sqrt(np.mean(np.concatenate([image[one.inside] for one, image in pairs]) ** 2)))
        noise_limit = voxel / (2 * _finest_frequency(pairs))
    else:
        noise = min(_noise_along(slices, axis) for axis in (0, 1))
    blur = edge_blur(slices)
    blur = blur and blur * voxel
    with_noise = list(zip_longest(slices, noises or ()))
    return Quality(
        noise=noise,
        contrast=contrast,
        contrast_to_noise=contrast / noise if noise else None,
        resolution=max(_FWHM * blur, noise_limit or 0) if blur else None,
        blur=blur,
        noise_limit=noise_limit,
        rings=_middle([ring_level(*pair) for pair in with_noise]),
        streaks=_middle([streak_level(*pair) for pair in with_noise]),
    )


def noise_slices(rays: Rays, slices: Sequence[Slice], filter: str, workers: Workers) -> list[np.ndarray]:
    """Return what FDK makes of the views' noise alone, in each of some slices.

    That is half the difference of two reconstructions from alternate views, but free of the streaks that halving the
    views would add.
    """
    geometry = rays.geometry
    _, row, w = geometry[len(geometry) // 2].matrices()[0] @ (0, 0, slices[len(slices) // 2].grid.centre[2], 1)
    noise = ViewNoise.read(rays, round(row / w), workers)
    views = np.arange(len(geometry))
    if not Helix.of(geometry):
        views = in_turn(geometry.angles, Coverage.of(geometry.angles))[spread(len(geometry), _NOISE_VIEWS)]
    shares = [Coverage.of(angles).shares for angles in (geometry.angles, geometry.angles[views])]
    scale = np.float32(np.linalg.norm(shares[0]) / np.linalg.norm(shares[1]))
    stream = noise.scan(views, geometry.detector)
    return workers.map(lambda one: scale * fdk_stream(stream, geometry[views], one.grid, filter, Workers())[0], slices)


def _noise_along(slices: Sequence[Slice], axis: int) -> float:
    """Return the noise from the differences between nearby voxels of the material, along one axis."""
    differences = []
    for one in slices:
        both_inside = one.inside & np.roll(one.inside, _APART, axis)
        differences.append((one.values - np.roll(one.values, _APART, axis))[both_inside])
    return float(quiet_deviation(np.concatenate(differences)) / np.sqrt(2))


def _finest_frequency(pairs: Sequence[tuple[Slice, np.ndarray]]) -> float:
    """Return the cycles a voxel at which the Fourier ring correlation of two halves of the views falls to its limit.

    The halves are a slice plus and minus its noise, so their correlation follows from the power of those two.
    """
    powers = np.zeros((2, _RINGS + 1))
    for one, noise in pairs:
        window = ndimage.gaussian_filter(np.pad(one.seen[4:-4, 4:-4], 4).astype(np.float32), 2)
        frequencies = np.hypot(fft.fftfreq(noise.shape[0])[:, None], fft.rfftfreq(noise.shape[1]))
        rings = np.minimum(frequencies * 2 * _RINGS, _RINGS).astype(int).ravel()
        for power, image in zip(powers, (one.values, noise), strict=True):
            power += np.bincount(rings, np.abs(fft.rfft2(image * window)).ravel() ** 2, _RINGS + 1)
    whole, of_noise = powers[:, :_RINGS]
    correlation = (whole - of_noise) / (whole + of_noise + 1e-300)
    lost = np.flatnonzero((ndimage.median_filter(correlation, 3, mode="nearest") < _CORRELATED) & (whole > 0))
    return max(int(lost[0]), 1) / (2 * _RINGS) if len(lost) else 0.5


def _middle(levels: Sequence[float | None]) -> float | None:
    """Return the median of the slices' levels. One slice may lie in a flat face, whose smear is no streak."""
    known = [level for level in levels if level is not None]
    return float(np.median(known)) if known else None
