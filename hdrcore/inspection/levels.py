"""The levels of air and material, and the noise, from place to place. They tell what is air, and what may be a pore."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage, special

from hdrcore.errors import DataError
from hdrcore.inspection.blocks import STEPS, VoxelBox, Voxels, variance_of
from hdrcore.inspection.isosurface import GrayValues
from hdrcore.threads import Workers

FAINTEST = 0.15
"""A dip under this share of the material is never a pore, however quiet the scan: artefacts go as deep."""

MARGIN = 1.1
"""How much the noise may exceed its estimate."""

_FALSE_ALARM = 0.01  # The chance that noise alone gives a pore anywhere in a part.
_BLUR = 0.8  # voxels; what is taken for the scan's own, before it is measured
_SPECKS = 0.5  # Noise that dips so far, as a share of the material, makes specks in the first surface.
_COARSE = 1.2  # How much coarser the noise may be in one place than in the whole part.
_CELL = 8
_PROBES, _PROBE = 12, 32  # boxes in which the noise is first sampled, and their side


@dataclass(frozen=True)
class MaterialLevels:
    """Fields on cells of voxels.

    Attributes
    ----------
    gray, denser
        The levels of the whole part: air with the lightest material, and any others.
    air, solid, usual
        The local ones, and the median of the second.
    noise
        Its deviation within the material, on each rung of smoothing on which pores are sought.
    first, roughness
        The rung on which noise makes no surface, and the noise of single voxels as a share of the material.
    deviations
        By how many a dip must stand out.
    fixed
        A user's threshold, which then stands for all local ones.
    """

    gray: GrayValues
    denser: tuple[float, ...]
    air: np.ndarray
    solid: np.ndarray
    usual: float
    noise: dict[int, np.ndarray]
    first: int
    roughness: float
    deviations: float
    fixed: float | None
    cell: int

    @classmethod
    def of(
        cls, voxels: Voxels, thumbnail: np.ndarray, gray: GrayValues, denser: tuple[float, ...], fixed: float | None
    ) -> Self:
        """Survey a volume. The `thumbnail` tells where its material is."""
        rough = gray.threshold if fixed is None else fixed
        bounds = rough, (gray.material + denser[0]) / 2 if denser else np.inf
        if not (thumbnail > rough).any():
            raise DataError(f"no voxel lies above the threshold of {rough:g}; the largest is {thumbnail.max():g}")
        trials = math.prod(voxels.grid.shape) * np.mean(thumbnail > rough)
        deviations = -MARGIN * float(special.ndtri(_FALSE_ALARM / max(trials, 100)))
        typical = _probe(voxels, thumbnail, bounds)
        dips = deviations * typical / gray.contrast
        guide, wide = max(_first_under(dips, _SPECKS), 1), _first_under(dips, 1.3 * FAINTEST)
        fine = min(
            range(len(dips)), key=lambda rung: smallest_ball(max(dips[rung], FAINTEST), _BLUR, rung, voxels.dimensions)
        )
        rungs, cell = sorted({fine, max(fine, wide, 1)}), _CELL * (1 + (trials > 2e9))

        sums = np.zeros((2 + len(rungs), 2, *(-(-count // cell) for count in voxels.grid.shape)), np.float32)
        survey = partial(_survey, voxels, guide, rungs, bounds, cell)
        for box, own in zip(
            voxels.blocks, voxels.workers.each(survey, voxels.blocks, "Finding the levels"), strict=True
        ):
            z, y, x = map(slice, box.low // cell, -(-box.high // cell))
            sums[:, :, z, y, x] = own
        size = 3 if voxels.dimensions == 3 else (1, 7, 7)
        defaults = gray.air, gray.material, *typical[rungs] ** 2
        air, solid, *squares = voxels.workers.map(
            lambda k: _field(sums[k, 0], sums[k, 1], defaults[k], size), range(len(sums))
        )
        noise = {
            rung: np.maximum(np.sqrt(each), 0.8 * typical[rung]) for rung, each in zip(rungs, squares, strict=True)
        }
        # Many pores together look like coarse noise. The fine noise shows how much there can be.
        scaled = _COARSE * noise[fine] * typical[rungs[-1]] / max(typical[fine], 1e-30)
        noise[rungs[-1]] = np.minimum(noise[rungs[-1]], scaled) if fine != rungs[-1] else noise[fine]
        held = sums[1, 0] > 0
        usual = float(np.median(solid[held])) if held.any() else gray.material
        contrast = max(np.quantile((solid - air)[held], 0.1) if held.any() else gray.contrast, 0.2 * gray.contrast)
        # A soft edge is ragged long before noise makes specks. The first rung costs no wall that can be measured.
        first = max(_first_under(deviations * typical / contrast, _SPECKS), int(dips[0] > FAINTEST))
        roughness = float(typical[0] / gray.contrast)
        return cls(
            gray, denser, air, solid, usual, noise, first if fixed is None else 0, roughness, deviations, fixed, cell
        )

    @property
    def rungs(self) -> set[int]:
        """Those that `margin` and `dips` need."""
        return {self.first, *self.noise}

    def margin(self, box: VoxelBox, rungs: dict[int, np.ndarray], material: int = 0) -> np.ndarray:
        """Return by how much each voxel lies over the threshold of a material. What is not over it is outside."""
        if material:
            return rungs[self.first] - np.float32(np.mean([self.gray.material, *self.denser][material - 1 :][:2]))
        if self.fixed is not None:
            return rungs[0] - np.float32(self.fixed)
        return rungs[self.first] - self.over(box, lambda cells: (self.air[cells] + self.solid[cells]) / 2)

    def dips(self, box: VoxelBox, rungs: dict[int, np.ndarray]) -> np.ndarray:
        """Return the voxels that lie significantly under the material around them."""

        def cut(noise: np.ndarray, cells: tuple[np.ndarray, ...]) -> np.ndarray:
            solid = self.solid[cells]
            return solid - np.maximum(self.deviations * noise[cells], FAINTEST * (solid - self.gray.air))

        found = (rungs[rung] < self.over(box, partial(cut, noise)) for rung, noise in self.noise.items())
        return np.logical_or.reduce(list(found))

    def over(self, box: VoxelBox, field: np.ndarray | Callable[[tuple[np.ndarray, ...]], np.ndarray]) -> np.ndarray:
        """Return a field on the voxels of a box, interpolated linearly."""
        places = [(np.arange(*ends) + 0.5) / self.cell - 0.5 for ends in zip(*box, strict=True)]
        below = [np.floor(place).astype(int) for place in places]
        runs = [np.arange(own[0], own[-1] + 2).clip(0, n - 1) for own, n in zip(below, self.solid.shape, strict=True)]
        values = (field[np.ix_(*runs)] if isinstance(field, np.ndarray) else field(np.ix_(*runs))).astype(np.float32)
        for axis in (2, 1, 0):
            index, share = below[axis] - below[axis][0], (places[axis] % 1).astype(np.float32)
            rise = np.diff(values, axis=axis).take(index, axis)
            rise *= share.reshape(-1, *[1] * (2 - axis))
            values = np.add(rise, values.take(index, axis), out=rise)
        return values

    def at(self, points: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Return a field in the cells of `[point, xyz]`."""
        return field[tuple((points[:, ::-1] // self.cell).astype(int).clip(0, np.subtract(field.shape, 1)).T)]


def smallest_ball(dip: float, blur: float, rung: int, dimensions: int) -> float:
    """Return the diameter, in voxels, of a ball of air whose middle dips by this share on a rung."""
    squares = special.chdtri(dimensions, max(1 - dip, 1e-3))
    return 2 * math.sqrt(squares * (blur**2 + variance_of(rung))) * (100 * dip if dip > 1 else 1)


def _first_under(dips: np.ndarray, most: float) -> int:
    return int(np.argmax(np.append(dips[:-1], 0) < most))


def _lag(rung: int) -> tuple[int, int]:
    """Return how far apart two voxels have noises of their own, and how far the blur of a surface reaches."""
    deviation = math.sqrt(variance_of(rung) + _BLUR**2)
    return round(3.3 * deviation), round(3 * deviation)


class _Sample:
    """Every `stride`th voxel of a box, with its neighbours in arrays that hold a halo too."""

    def __init__(self, voxels: Voxels, box: VoxelBox, rungs: set[int], stride: int) -> None:
        self.axes, self._box, self._stride = voxels.axes, box, stride
        self._outer = box.grown(sum(_lag(max(rungs))) * self.axes)
        self.rungs = voxels.rungs(self._outer, rungs)

    def __call__(self, array: np.ndarray, axis: int = 0, by: int = 0) -> np.ndarray:
        shift = by * (np.arange(3) == axis)
        part = array[VoxelBox(self._box.low + shift, self._box.high + shift).within(self._outer)]
        return part[:: self._stride, :: self._stride, :: self._stride]

    def deep(self, mask: np.ndarray, *distances: int) -> np.ndarray:
        """Return where a mask holds, and also so far away along each axis."""
        found = self(mask).copy()
        for axis in np.flatnonzero(self.axes).tolist():
            for distance in distances:
                found &= self(mask, axis, distance) & self(mask, axis, -distance)
        return found

    def squares(self, rung: int, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the noise of a rung can be told within a mask, and its squares. A slope does not count."""
        (lag, reach), values = _lag(rung), self.rungs[rung]
        bends = [self(values, axis, lag) + self(values, axis, -lag) - 2 * self(values) for axis in (1, 2)]
        return self.deep(mask, reach, lag, lag + reach), (bends[0] ** 2 + bends[1] ** 2) / 12


def _probe(voxels: Voxels, thumbnail: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Return the typical noise on each rung: that of the material, or that of the air where the part is too thin."""
    held = ndimage.uniform_filter(((thumbnail > bounds[0]) & (thumbnail < bounds[1])).astype(np.float32), 5)
    places = np.argwhere(held >= 0.9 * held.max())
    places = places[np.random.default_rng(0).integers(len(places), size=_PROBES)]
    rungs, side = range(len(STEPS) + 1), _PROBE * (1 if voxels.dimensions == 3 else 4)

    def probe(place: np.ndarray) -> list[list[np.ndarray]]:
        low = ((place + 0.5) * voxels.whole.high / thumbnail.shape).astype(int) - side // 2
        sample = _Sample(voxels, voxels.clipped(VoxelBox(low, low + side)), set(rungs), 2)
        masks = (sample.rungs[2] > bounds[0]) & (sample.rungs[2] < bounds[1]), sample.rungs[2] <= bounds[0]
        return [[squares[where] for where, squares in (sample.squares(rung, mask) for mask in masks)] for rung in rungs]

    found, noise = Workers(voxels.workers.threads).map(probe, list(places)), [0.0]
    for rung in rungs:
        sides = (np.concatenate([each[rung][side] for each in found]) for side in (0, 1))
        squares = next((squares for squares in sides if len(squares) > 200), None)
        # The mean of two squares has its median at ln 2 of its own mean.
        noise.append(noise[-1] / 2 if squares is None else math.sqrt(np.median(squares) / math.log(2)))
    return np.minimum.accumulate(noise[1:])


def _survey(
    voxels: Voxels, guide: int, rungs: list[int], bounds: tuple[float, float], cell: int, box: VoxelBox
) -> np.ndarray:
    """Return, for each cell of a block, counts and sums: of the air, the material, and each rung's squared noise."""
    stride, cells = voxels.dimensions - 1, -(-(box.high - box.low) // cell)
    sample = _Sample(voxels, box, {guide, *rungs}, stride)
    values, reach = sample.rungs[guide], _lag(guide)[1]
    solid, air = (values > bounds[0]) & (values < bounds[1]), values <= bounds[0]
    pairs = [(sample.deep(mask, reach), sample(values)) for mask in (air, solid)]
    pairs += [sample.squares(rung, solid) for rung in rungs]
    sums = np.array([(where, where * each) for where, each in pairs], np.float32)
    for axis in range(3):
        sums = np.add.reduceat(sums, np.arange(cells[axis]) * cell // stride, 2 + axis)
    return sums


def _field(counts: np.ndarray, sums: np.ndarray, default: float, size: int | tuple[int, ...]) -> np.ndarray:
    """Return the cells' means, carried on into those that have none, and smoothed so that no pore stands out."""
    known = counts >= 6
    if not known.any():
        return np.full(counts.shape, default, np.float32)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    means = (sums / np.maximum(counts, 1))[tuple(nearest)]
    return ndimage.median_filter(means, size, mode="nearest")
