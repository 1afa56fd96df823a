"""Undoing scatter and beam hardening with a model of the part, as its views stream by.

Each exposure loses its scatter, and is mapped by a table of its line integral and the ray's length in the inserts.
So detail comes from the data, and only the inserts' coarse shadow from the model. Any further material is taken as a
mixture of the lightest and the densest one, which holds away from absorption edges. See also `metal.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdrcore.frames import Frame, Stream
from hdrcore.fusion.curve import Curve
from hdrcore.geometry import Geometry, Grid
from hdrcore.hardening.beam import Beam
from hdrcore.jit.fuse import finish, reset
from hdrcore.jit.linearize import add_linearized
from hdrcore.materials.metal import CoarseShadow, Inserts, fill_starved_rays
from hdrcore.physics.scatter import ScatterField

_VALUES = 1024  # a table's steps in the line integral
_LENGTHS = 48  # its steps in the length through the inserts
_LOWEST = -0.5  # the least line integral that it covers; noise takes air below 0
_HIGHEST = 14.0  # the greatest
_NO_IMAGE = np.empty((0, 0), np.float32)  # what the kernels take in place of None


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
        if self.scatter:
            return list(self.scatter.at(angle, shape))
        return [_NO_IMAGE] * len(self.beam.spectra)


class Linearized(Stream):
    """The exposures of a part, as line integrals of its `levels`, blended by inverse variance.

    An exposure that is given as None is left out.
    """

    def __init__(self, exposures: Sequence[Stream | None], geometry: Geometry, model: PartModel) -> None:
        self.shape = geometry.shape
        self._exposures = exposures
        self._model = model
        self._angles = geometry.angles
        self._tables = _tables(model)
        steps_per_unit = (_VALUES - 1) / (_HIGHEST - _LOWEST)
        self._scales = np.array([(zero, _LOWEST, steps_per_unit) for zero in model.beam.zeros], np.float32)
        inserts = model.inserts
        self._insert_shadow = CoarseShadow(inserts.shares, inserts.grid, geometry, model.factor) if inserts else None
        self._part_shadow = CoarseShadow(*model.whole, geometry, model.factor) if model.whole else None

    def read(self, view: int) -> Frame:
        shape = self.shape[1:]
        inserts = self._model.inserts
        insert_lengths = self._insert_shadow(view, shape) if self._insert_shadow else _NO_IMAGE
        table_rows = _NO_IMAGE
        if inserts and not inserts.opaque:
            table_rows = np.sqrt(insert_lengths * np.float32((_LENGTHS - 1) ** 2 / inserts.longest))

        sums = np.empty((5, shape[0] * shape[1]), np.float32)
        reset(sums)
        scatters = self._model.scatter_at(self._angles[view], shape)
        for stream, scatter, table, scales in zip(self._exposures, scatters, self._tables, self._scales, strict=True):
            if stream:
                add_linearized(*stream.read(view), scatter, table_rows, table, scales, sums.reshape(5, *shape))
        values = np.empty(shape, np.float32)
        weights = np.empty(shape, np.float32)
        finish(sums, values.ravel(), weights.ravel())

        frame = Frame(values, weights)
        if inserts and inserts.opaque:  # Every ray through it is only a lower bound.
            np.negative(weights, out=weights, where=(weights > 0) & (insert_lengths > 0))
        if self._part_shadow:
            fill_starved_rays(frame, insert_lengths > 0, partial(self._part_shadow, view, shape))
        return frame


def _tables(model: PartModel) -> np.ndarray:
    """Return the corrected line integrals, `[exposure, length in the inserts, measured line integral]`.

    The lengths are evenly spaced in their square root.
    """
    beam = model.beam
    measured = np.linspace(_LOWEST, _HIGHEST, _VALUES)
    steps = np.linspace(0, 1, 160) ** 3
    light_mm = 1.1 * _HIGHEST / beam.attenuations[0].min() * steps
    dense_mm = 1.1 * _HIGHEST / beam.attenuations[-1].min() * steps
    lightest, densest = np.eye(len(beam.materials))[[0, -1]]
    insert_lengths = model.inserts.longest * np.linspace(0, 1, _LENGTHS) ** 2 if model.inserts else np.zeros(1)
    tables = np.empty((len(beam.spectra), len(insert_lengths), _VALUES), np.float32)
    for row, length in enumerate(insert_lengths):
        # A ray that is brighter than the insert alone allows has passed less of it than the coarse model says.
        insert_alone = np.outer(dense_mm[dense_mm < 0.999 * length], densest)
        with_the_part = np.outer(light_mm, lightest) + length * densest
        lengths = np.vstack([insert_alone, with_the_part])
        for table, hardened in zip(tables, beam.primary(lengths), strict=True):
            table[row] = Curve(hardened, lengths @ model.levels)(measured)
    return tables
