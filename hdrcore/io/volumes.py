"""Volumes and projections as TIFF stacks."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tifffile

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images import reading
from hdrcore.memory import require

VOLUME_FORMAT = 1

_CLASSIC_BYTES = 2**32 - 2**25  # What a TIFF with 32-bit offsets holds, beside its tags.


def write_volume(path: Path, volume: np.ndarray, grid: Grid) -> None:
    """Write a float32 ImageJ stack with its voxel size, origin and format version."""
    x, y, z = (-grid.origin / grid.voxel).tolist()
    metadata = {"axes": "ZYX", "unit": "mm", "spacing": grid.voxel, "xorigin": x, "yorigin": y, "zorigin": z}
    tifffile.imwrite(
        path,
        volume,
        imagej=True,
        truncate=volume.nbytes > _CLASSIC_BYTES,  # ImageJ's own way past 4 GB
        resolution=(1 / grid.voxel, 1 / grid.voxel),
        metadata={**metadata, "hdrcore_format": VOLUME_FORMAT},
    )


def read_volume(path: Path) -> tuple[np.ndarray, Grid]:
    """Return a `[z, y, x]` volume and its grid, from an ImageJ stack with a voxel size in mm."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        tags, (across, down) = tiff.imagej_metadata or {}, tiff.pages.first.resolution
        if tags.get("hdrcore_format", 1) > VOLUME_FORMAT:
            raise InputError(f"{path}: format {tags['hdrcore_format']} is newer than this hdrcore")
        voxel = tags.get("spacing", 1 / across)
        if tags.get("unit") != "mm" or not np.allclose([across * voxel, down * voxel], 1, rtol=1e-4):
            raise InputError(f"{path}: its tags give no size of cubic voxels in mm")
        require(6 * tiff.series[0].nbytes, f"{path}: measuring it", "reconstruct a region, or with larger voxels")
        volume = tiff.asarray().reshape(-1, *tiff.pages.first.shape)
    middle = (np.array(volume.shape[::-1]) - 1) / 2
    origin = np.array([tags.get(f"{axis}origin", at) for axis, at in zip("xyz", middle, strict=True)])
    return volume, Grid(volume.shape, voxel, (middle - origin) * voxel)


def write_stacks(paths: Sequence[Path], frames: Iterable[Sequence[np.ndarray]], shape: tuple[int, int, int]) -> None:
    """Write float32 images as they come: each frame holds the next page of every multi-page TIFF of `paths`."""
    big = 4 * math.prod(shape) > _CLASSIC_BYTES
    with ExitStack() as stack:
        writers = [stack.enter_context(tifffile.TiffWriter(path, bigtiff=big)) for path in paths]
        for frame in frames:
            for writer, image in zip(writers, frame, strict=True):
                writer.write(image, photometric="minisblack", contiguous=True)
