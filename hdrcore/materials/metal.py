"""Metal artefact reduction: dense inserts in a lighter part, such as steel pins in aluminium.

An insert causes metal artefacts in two ways. It hardens the beam more than the material around it, which leaves dark
bands between inserts. And it can starve rays of photons, which leaves streaks.

Against the bands, `linearization.py` corrects each ray by its length in the inserts. That length is the `CoarseShadow`
of the `Inserts`, which are segmented in the rough volume. Against the streaks, `fill_starved_rays` inpaints the
sinogram with the projection of the whole segmented part. A filled ray shows the model, so a flaw that only such rays
pass through is not seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdrcore.coarse.projector import ForwardProjector
from hdrcore.frames import Frame
from hdrcore.geometry import Geometry, Grid
from hdrcore.hardening.beam import Beam
from hdrcore.jit.correct import bridge
from hdrcore.physics.scatter import resized
from hdrcore.threads import Workers

_MODEL_DEVIATION = 0.2  # A ray through an insert whose line integral is noisier than this is mostly the model's.
_LEAST_SHARE = 0.01  # With less of the model in it, a pixel counts as measured.
_SURE_WEIGHT = 10 / _MODEL_DEVIATION**2  # From this weight on, the model's share is under that.


class Inserts(NamedTuple):
    """Where the densest material is, as its share of each voxel of `grid`, and the most mm of it on any ray.

    If it is `opaque`, most rays through it are starved, and those that graze it say more of its edge than of the rest.
    """

    shares: np.ndarray
    grid: Grid
    longest: float
    opaque: bool


class CoarseShadow:
    """The projections of a volume that was found on pixels binned by `factor`, on finer pixels."""

    def __init__(self, volume: np.ndarray, grid: Grid, geometry: Geometry, factor: int) -> None:
        coarse = geometry.binned(factor)
        sides = zip(coarse.detector, geometry.detector, strict=True)
        self._covered = tuple(min(binned * factor / pixels, 1) for binned, pixels in sides)
        self._projector = ForwardProjector(coarse, grid, Workers())
        self._packed = self._projector.pack(volume)

    def __call__(self, view: int, shape: tuple[int, ...]) -> np.ndarray:
        """Return one view, with `shape` rows and columns."""
        coarse = self._projector(self._packed, np.array([view]))[0]
        return np.maximum(resized(coarse, shape, self._covered), 0)


def fill_starved_rays(frame: Frame, metal_trace: np.ndarray, project_model: Callable[[], np.ndarray]) -> None:
    """Blend the model into a view in place, as far as its pixels or their neighbours are noisy.

    `metal_trace` marks the pixels behind an insert, and no others change. The model is projected only if it is needed.
    """
    values, weights = frame
    if not (metal_trace & (weights < _SURE_WEIGHT)).any():
        return
    # Noise picks which pixels are starved, so each takes the least weight beside it.
    least = np.maximum(weights, 0)
    least[:, 1:-1] = np.minimum(np.minimum(least[:, 2:], least[:, :-2]), least[:, 1:-1])
    model_share = metal_trace / (1 + (least * np.float32(_MODEL_DEVIATION**2)) ** 2)

    # What the model lacks is carried across the gap from its rim, so that the fill leaves no step.
    expected = project_model()
    residual = np.where(model_share > _LEAST_SHARE, np.float32(np.nan), values - expected)
    bridge(residual)
    values += model_share * np.nan_to_num(expected + residual - values)


def as_two_materials(beam: Beam) -> np.ndarray:
    """Return `[material, (lightest, densest)]`: the mixture of those two that attenuates like each material."""
    # Soft photons hardly get through, so they count less.
    weights = np.sqrt(beam.spectra.mean(axis=0)) * beam.kev**2 / beam.attenuations[-1]
    weighted = beam.attenuations * weights
    return np.linalg.lstsq(weighted[[0, -1]].T, weighted.T)[0].T
