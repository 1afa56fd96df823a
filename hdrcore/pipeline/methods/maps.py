"""Reconstructing the dual energy maps of density and atomic number, and their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from hdrcore.binning import binned
from hdrcore.frames import Rays, spread
from hdrcore.geometry import Grid
from hdrcore.io.volumes import NAMES, Planes, write_volume
from hdrcore.materials.dual_energy import Decomposed, Decomposition
from hdrcore.noise import robust_deviation
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import Rebuilt, build_exposures
from hdrcore.pipeline.methods.analytic import by_fdk
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.report.slices import maps_figure

MAPS = ("density", "atomic_number", "density_uncertainty", "atomic_number_uncertainty")
_MOST_SIDE = 384  # A larger volume gets maps with voxels twice the size: finer ones would hold little but noise.
_AROUND = 5  # voxels, over which a map's noise is taken


@dataclass(frozen=True)
class _Computed:
    """A volume whose slices come from a function."""

    shape: tuple[int, ...]
    slices: Callable[[int], np.ndarray]
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.float32))

    def __getitem__(self, z: int, /) -> np.ndarray:
        return self.slices(z)


def add_maps(
    found: Description,
    table: Turntable,
    grid: Grid,
    settings: Settings,
    resources: Resources,
    record: Record,
    about: dict,
) -> None:
    """Reconstruct both amounts by FDK, and enter the maps that follow from them, with their picture."""
    assert table.maps
    split = table.maps.split
    factor = 2 if max(grid.shape) > _MOST_SIDE else 1
    grid = Grid([math.ceil(side / factor) for side in grid.shape], factor * grid.voxel, grid.centre)
    amounts: list[Planes] = []
    for which in (0, 1):
        held = sum(amount.nbytes for amount in amounts if isinstance(amount, np.ndarray))
        work = resources.work / f"amount-{which}" if resources.work else None
        remaining = replace(resources, memory=resources.memory - held, work=work)
        rays = _amount(found, table, factor, which)
        amounts.append(by_fdk(rays, grid, replace(settings, filter="shepp-logan"), remaining, Record())[0])
    first, second = amounts

    def values(which: int, z: int) -> np.ndarray:
        return split.maps(first[z], second[z])[which]

    def uncertainties(which: int, z: int) -> np.ndarray:
        return _uncertainties(split, first[z], second[z])[which]

    volumes = [_Computed(grid.shape, partial(slices, which)) for slices in (values, uncertainties) for which in (0, 1)]
    for name, volume in zip(MAPS, volumes, strict=True):
        write = partial(
            write_volume, volume=volume, grid=grid, kind=settings.format, room=resources.room // 4, about=about
        )
        record.files[NAMES[settings.format].replace("volume", name)] = write
    _summarise(volumes, grid, split.model.beam.absolute, record)


def _summarise(volumes: list[_Computed], grid: Grid, absolute: bool, record: Record) -> None:
    """Enter a picture of the maps' middle slice, and their medians within the part, from up to three slices."""
    heights = (grid.shape[0] // 2, *spread(grid.shape[0], 4)[1::2])
    slices = [np.array([volume[z] for volume in volumes]) for z in heights]
    record.files["maps.png"] = partial(maps_figure, maps=slices[0], grid=grid)
    in_the_part = np.concatenate([maps[:, maps[1] > 0] for maps in slices], axis=1)
    medians = np.median(in_the_part, axis=1).tolist() if in_the_part.size else [None] * len(MAPS)
    record.fits["maps"] = {"voxel": grid.voxel, "absolute": absolute, "median": dict(zip(MAPS, medians, strict=True))}


def _amount(description: Description, table: Turntable, factor: int, which: int) -> Rays:
    """Return the projections of one of the two basis amounts, binned by `factor`."""
    assert table.maps
    exposures = [binned(exposure, factor) for exposure in build_exposures(description, table, table.maps.stacks)]
    stream = Decomposed(exposures, table.geometry, table.maps.split, which)
    return Rays(Rebuilt(stream, _amount, description, table, factor, which), table.geometry.binned(factor))


def _uncertainties(split: Decomposition, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return those of a slice's density and atomic number: its noise, with what 1% between the exposures does."""
    maps = np.array(split.maps(first, second))
    number = maps[1]
    # The slice's noise, as it shows within its materials, is drawn anew and put through the same steps.
    noise = _noise_samples(first, second, ndimage.minimum_filter(number > 0, _AROUND))
    drawn = noise[:, np.random.default_rng(0).integers(noise.shape[1], size=first.shape)]
    moved = np.array(split.maps(first + drawn[0], second + drawn[1]))
    solid_in_both = moved[1] * number > 0
    variance = ndimage.uniform_filter((moved - maps) ** 2 * solid_in_both, (1, 3 * _AROUND, 3 * _AROUND))
    bias = np.array(split.maps(*np.tensordot(split.misread, [first, second], 1))) - maps
    return (np.sqrt(np.maximum(variance, 0) + bias**2) * (number > 0)).astype(np.float32)


def _noise_samples(first: np.ndarray, second: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return `[amount, voxel]`: how far the voxels `inside` lie from their local mean, without those at edges."""
    detail = np.array([(amount - ndimage.uniform_filter(amount, _AROUND))[inside] for amount in (first, second)])
    if not detail.size:
        return np.zeros((2, 1))
    return detail[:, np.abs(detail[0]) <= 3 * robust_deviation(detail[0])]
