"""Volumes and projections as TIFF stacks."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tifffile

from hdrcore.geometry import Grid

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


def write_stacks(paths: Sequence[Path], frames: Iterable[Sequence[np.ndarray]], shape: tuple[int, int, int]) -> None:
    """Write float32 images as they come: each frame holds the next page of every multi-page TIFF of `paths`."""
    big = 4 * math.prod(shape) > _CLASSIC_BYTES
    with ExitStack() as stack:
        writers = [stack.enter_context(tifffile.TiffWriter(path, bigtiff=big)) for path in paths]
        for frame in frames:
            for writer, image in zip(writers, frame, strict=True):
                writer.write(image, photometric="minisblack", contiguous=True)
