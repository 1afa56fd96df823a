"""Undoing scatter and hardening with a model of the part, as its views stream by.

Each exposure loses its scatter, and is mapped by a table of its line integral and the ray's length in the inserts.
So detail comes from the data, and only the inserts' coarse shadow from the model. Any further material is taken as a
mixture of the lightest and the densest one, which holds away from absorption edges.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hdrcore.coarse.projector import ForwardProjector
from hdrcore.frames import Frame, Stream
from hdrcore.fusion.curve import Curve
from hdrcore.geometry import Geometry, Grid
from hdrcore.hardening.beam import Beam
from hdrcore.jit.correct import bridge
from hdrcore.jit.fuse import finish, reset
from hdrcore.jit.linearize import add_linearized
from hdrcore.physics.scatter import ScatterField, resized
from hdrcore.threads import Workers

_VALUES, _LENGTHS = 1024, 48  # the size of a table
_LOWEST, _HIGHEST = -0.5, 14.0  # the line integrals that it covers
_MODEL_DOUBT = 0.2  # A ray through an insert whose line integral is less sure than this is mostly the model's.
_NONE = np.empty((0, 0), np.float32)


class Inserts(NamedTuple):
    """Where the densest material is, as its share of each voxel of `grid`, and the most mm of it on any ray.

    If it is `opaque`, most rays through it are starved, and those that graze it say more of its edge than of the rest.
    """

    shares: np.ndarray
    grid: Grid
    longest: float
    opaque: bool


@dataclass(frozen=True, eq=False)
class PartModel:
    """A beam, with the scatter and the inserts of one part. They were found on pixels binned by `factor`.

    `levels` is the attenuation that each material is to have. With `whole`, the part as a coarse volume of those,
    rays that an insert starves are filled in.
    """

    beam: Beam
    levels: tuple[float, ...]
    factor: int
    scatter: ScatterField | None = None
    inserts: Inserts | None = None
    whole: tuple[np.ndarray, Grid] | None = None

    def scatter_at(self, angle: float, shape: tuple[int, int]) -> Sequence[np.ndarray]:
        """Return each exposure's scatter as a share of its open beam; empty images if there is none."""
        return list(self.scatter.at(angle, shape)) if self.scatter else [_NONE] * len(self.beam.spectra)


class CoarseShadow:
    """The projections of a volume that was found on pixels binned by `factor`, on finer pixels."""

    def __init__(self, volume: np.ndarray, grid: Grid, geometry: Geometry, factor: int) -> None:
        coarse = geometry.binned(factor)
        self._covered = tuple(
            min(n * factor / size, 1) for n, size in zip(coarse.detector, geometry.detector, strict=True)
        )
        self._shadows = ForwardProjector(coarse, grid, Workers())
        self._packed = self._shadows.pack(volume)

    def __call__(self, view: int, shape: tuple[int, ...]) -> np.ndarray:
        return np.maximum(resized(self._shadows(self._packed, np.array([view]))[0], shape, self._covered), 0)


class Linearized(Stream):
    """The exposures of a part, as line integrals of its `levels`, blended by inverse variance. None is left out."""

    def __init__(self, exposures: Sequence[Stream | None], geometry: Geometry, model: PartModel) -> None:
        self.shape, self._exposures, self._model, self._angles = geometry.shape, exposures, model, geometry.angles
        self._tables = _tables(model)
        density = (_VALUES - 1) / (_HIGHEST - _LOWEST)
        self._scales = np.array([(zero, _LOWEST, density) for zero in model.beam.zeros], np.float32)
        self._inserts = model.inserts and CoarseShadow(model.inserts.shares, model.inserts.grid, geometry, model.factor)
        self._whole = model.whole and CoarseShadow(*model.whole, geometry, model.factor)

    def read(self, view: int) -> Frame:
        shape, inserts, places = self.shape[1:], self._model.inserts, _NONE
        lengths = self._inserts(view, shape) if self._inserts else _NONE
        if inserts and not inserts.opaque:
            places = np.sqrt(lengths * np.float32((_LENGTHS - 1) ** 2 / inserts.longest))
        reset(state := np.empty((5, shape[0] * shape[1]), np.float32))
        scatter = self._model.scatter_at(self._angles[view], shape)
        for stream, stray, table, scales in zip(self._exposures, scatter, self._tables, self._scales, strict=True):
            if stream:
                add_linearized(*stream.read(view), stray, places, table, scales, state.reshape(5, *shape))
        values, weights = frame = Frame(np.empty(shape, np.float32), np.empty(shape, np.float32))
        finish(state, values.ravel(), weights.ravel())
        if inserts and inserts.opaque:
            np.negative(weights, out=weights, where=(weights > 0) & (lengths > 0))
        if self._whole:
            _fill(frame, lengths > 0, partial(self._whole, view, shape))
        return frame


def _fill(frame: Frame, shaded: np.ndarray, model: Callable[[], np.ndarray]) -> None:
    """Blend the model into the `shaded` pixels, as far as they or their neighbours are unsure."""
    values, weights = frame
    if not (shaded & (weights < 10 / _MODEL_DOUBT**2)).any():
        return
    # Noise picks which pixels are starved, so each takes the least weight beside it.
    sure = np.maximum(weights, 0)
    sure[:, 1:-1] = np.minimum(np.minimum(sure[:, 2:], sure[:, :-2]), sure[:, 1:-1])
    share = shaded / (1 + (sure * np.float32(_MODEL_DOUBT**2)) ** 2)
    # What the model lacks is carried across the gap from its rim, so that the fill leaves no step.
    expected = model()
    bridge(lacking := np.where(share > 0.01, np.float32(np.nan), values - expected))
    values += share * np.nan_to_num(expected + lacking - values)


def as_two_materials(beam: Beam) -> np.ndarray:
    """Return `[material, (lightest, densest)]`: the mixture of those two that attenuates like each material."""
    weights = (
        np.sqrt(beam.spectra.mean(axis=0)) * beam.kev**2 / beam.attenuations[-1]
    )  # Soft photons hardly get through.
    return np.linalg.lstsq((beam.attenuations[[0, -1]] * weights).T, (beam.attenuations * weights).T)[0].T


def _tables(model: PartModel) -> np.ndarray:
    """Return `[exposure, length in the inserts, line integral]`. Lengths are even in their square root."""
    beam, at = model.beam, np.linspace(_LOWEST, _HIGHEST, _VALUES)
    steps = np.linspace(0, 1, 160) ** 3
    light, dense = (1.1 * _HIGHEST / beam.attenuations[m].min() * steps for m in (0, -1))
    first, last = np.eye(len(beam.materials))[[0, -1]]
    lengths = model.inserts.longest * np.linspace(0, 1, _LENGTHS) ** 2 if model.inserts else np.zeros(1)
    tables = np.empty((len(beam.spectra), len(lengths), _VALUES), np.float32)
    for row, length in enumerate(lengths):
        # A ray that is brighter than the insert alone allows has passed less of it than the coarse model says.
        mm = np.vstack([np.outer(dense[dense < 0.999 * length], last), np.outer(light, first) + length * last])
        for table, values in zip(tables, beam.primary(mm), strict=True):
            table[row] = Curve(values, mm @ model.levels)(at)
    return tables
