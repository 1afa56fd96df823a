"""Multiscale OME-Zarr, in version 0.4, which Fiji and napari both open."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.volumes.common import FORMAT, Planes, Stored, Writing, planes
from hdrcore.threads import blocks

_SMALLEST = 128  # voxels along the longest side of the last level
_CHUNK = 256  # voxels along y and x


def zarr_module() -> Any:
    """Return the zarr package, which is optional."""
    try:
        import zarr
    except ImportError:
        raise InputError("the zarr format needs the zarr package; install hdrcore with its `cluster` extra") from None
    if int(zarr.__version__.partition(".")[0]) < 3:
        raise InputError(f"the zarr format needs version 3 of the zarr package, and {zarr.__version__} is installed")
    return zarr


def write_pyramid(work: Writing) -> None:
    """Write level after level, each task a layer of chunks. A level averages blocks of 2 x 2 x 2 of the one before."""
    group = zarr_module().open_group(work.path, mode="w", zarr_format=2)
    grid = work.grid
    depth = int(np.clip(work.room / (16 * math.prod(grid.shape[1:])), 1, 64))
    datasets: list[dict[str, Any]] = []
    shape = np.array(grid.shape)
    scale = np.full(3, grid.voxel)
    while True:
        name = str(len(datasets))
        chunks = np.minimum(shape, (depth, _CHUNK, _CHUNK)).tolist()
        nested = {"name": "v2", "separator": "/"}
        group.create_array(name, shape=shape.tolist(), chunks=chunks, dtype="f4", chunk_key_encoding=nested)
        task = partial(_halve, work.path / datasets[-1]["path"]) if datasets else partial(_copy, work.volume)
        work.share(partial(task, work.path / name), blocks(shape[0], chunks[0]))
        start = grid.origin[::-1] + (scale - grid.voxel) / 2
        moves = [{"type": "scale", "scale": scale.tolist()}, {"type": "translation", "translation": start.tolist()}]
        datasets.append({"path": name, "coordinateTransformations": moves})
        if shape.max() <= _SMALLEST and len(datasets) > 1:
            break
        scale = scale * np.where(shape > 1, 2, 1)
        shape = (shape + 1) // 2
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    multiscales = [{"version": "0.4", "name": "attenuation", "axes": axes, "datasets": datasets}]
    group.attrs.update(multiscales=multiscales, hdrcore={"format": FORMAT})


def _level(path: Path) -> Any:
    return zarr_module().open_array(path, mode="r+", zarr_format=2)


def _copy(volume: Planes, level: Path, run: range) -> None:
    _level(level)[run.start : run.stop] = np.array(list(planes(volume, run)), np.float32)


def _halve(finer: Path, level: Path, run: range) -> None:
    source = _level(finer)
    target = _level(level)
    for rows in blocks(target.shape[1], _CHUNK):
        some = source[2 * run.start : 2 * run.stop, 2 * rows.start : 2 * rows.stop]
        for axis in range(3):
            even, odd = (np.moveaxis(some, axis, 0)[first::2] for first in (0, 1))
            means = even.copy(order="K")
            means[: len(odd)] += odd
            means[: len(odd)] /= 2
            some = np.moveaxis(means, 0, axis)
        target[run.start : run.stop, rows.start : rows.stop] = some


def open_pyramid(path: Path) -> Stored:
    """Open the finest level."""
    group = zarr_module().open_group(path, mode="r")
    finest = group.attrs["multiscales"][0]["datasets"][0]
    scale, translation = finest["coordinateTransformations"]
    version = group.attrs["hdrcore"].get("format", 1)
    return Stored.upright(group[finest["path"]], translation["translation"][::-1], scale["scale"][::-1], version)
