"""Reconstructing maps of density and atomic number, and their uncertainty."""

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
from hdrcore.noise import MAD
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import Rebuilt, build_exposures
from hdrcore.pipeline.methods.analytic import by_fdk
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.report.slices import maps_figure

MAPS = ("density", "atomic_number", "density_uncertainty", "atomic_number_uncertainty")
_MOST_SIDE = 384  # A larger volume gets maps with voxels twice the size: finer ones would hold little but noise.
_AROUND = 5  # voxels, over which a map's scatter is taken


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
    split, factor, amounts = table.maps.split, 1 + (max(grid.shape) > _MOST_SIDE), list[Planes]()
    grid = Grid([-(-side // factor) for side in grid.shape], factor * grid.voxel, grid.centre)
    for which in (0, 1):
        held = sum(one.nbytes for one in amounts if isinstance(one, np.ndarray))
        own = replace(
            resources, memory=resources.memory - held, work=resources.work and resources.work / f"amount-{which}"
        )
        rays = _amount(found, table, factor, which)
        amounts.append(by_fdk(rays, grid, replace(settings, filter="shepp-logan"), own, Record())[0])

    def one_slice(which: int, z: int) -> np.ndarray:
        return (split.maps if which < 2 else partial(_uncertainties, split))(amounts[0][z], amounts[1][z])[which % 2]

    volumes = [_Computed(grid.shape, partial(one_slice, which)) for which in range(len(MAPS))]
    for name, volume in zip(MAPS, volumes, strict=True):
        write = partial(
            write_volume, volume=volume, grid=grid, kind=settings.format, room=resources.room // 4, about=about
        )
        record.files[NAMES[settings.format].replace("volume", name)] = write
    shown = [np.array([volume[z] for volume in volumes]) for z in (grid.shape[0] // 2, *spread(grid.shape[0], 4)[1::2])]
    record.files["maps.png"] = partial(maps_figure, maps=shown[0], grid=grid)
    some = np.concatenate([one[:, one[1] > 0] for one in shown], axis=1)
    figures = np.median(some, axis=1).tolist() if some.size else [None] * len(MAPS)
    record.fits["maps"] = {"voxel": grid.voxel, "absolute": split.model.beam.absolute}
    record.fits["maps"]["median"] = dict(zip(MAPS, figures, strict=True))


def _amount(found: Description, table: Turntable, factor: int, which: int) -> Rays:
    assert table.maps
    exposures = [binned(one, factor) for one in build_exposures(found, table, table.maps.stacks)]
    stream = Decomposed(exposures, table.geometry, table.maps.split, which)
    return Rays(Rebuilt(stream, _amount, found, table, factor, which), table.geometry.binned(factor))


def _uncertainties(split: Decomposition, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return those of a slice's density and atomic number: its noise, with what 1% between the exposures does."""
    number = (maps := np.array(split.maps(first, second)))[1]
    # The slice's noise, as it shows within its materials, is put through the same steps.
    inside, random = ndimage.minimum_filter(number > 0, _AROUND), np.random.default_rng(0)
    fine = np.array([(one - ndimage.uniform_filter(one, _AROUND))[inside] for one in (first, second)])
    fine = fine[:, np.abs(fine[0]) <= 3 * MAD * np.median(np.abs(fine[0]))] if fine.size else np.zeros((2, 1))
    drawn = fine[:, random.integers(fine.shape[1], size=first.shape)]
    moved = np.array(split.maps(first + drawn[0], second + drawn[1]))
    noise = ndimage.uniform_filter((moved - maps) ** 2 * (moved[1] * number > 0), (1, 3 * _AROUND, 3 * _AROUND))
    bias = np.array(split.maps(*np.tensordot(split.misread, [first, second], 1))) - maps
    return (np.sqrt(np.maximum(noise, 0) + bias**2) * (number > 0)).astype(np.float32)
