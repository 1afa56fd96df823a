"""Volumes on disk, written a slice at a time. Each format carries the voxel size, the origin and a version."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tifffile

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images import reading
from hdrcore.io.pyramid import read_pyramid, write_pyramid
from hdrcore.memory import require

FORMAT = 1
NAMES = {
    "tiff": "volume.tif",
    "bigtiff": "volume.tif",
    "series": "volume",
    "series16": "volume",
    "zarr": "volume.ome.zarr",
}

_CLASSIC_BYTES = 2**32 - 2**25  # What a TIFF with 32-bit offsets holds, beside its tags.


class Planes(Protocol):
    """A `[z, y, x]` volume that gives a slice at a time: an array, or slabs on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, z: int, /) -> np.ndarray: ...


def planes(volume: Planes) -> Iterator[np.ndarray]:
    """Yield the slices, from the bottom up."""
    return (volume[z] for z in range(volume.shape[0]))


def write_volume(path: Path, volume: Planes, grid: Grid, kind: str = "tiff", room: int = 1 << 28) -> None:
    """Write a volume in one of the formats of `NAMES`, holding about `room` bytes at most."""
    if kind == "zarr":
        write_pyramid(path, planes(volume), grid, {"format": FORMAT}, room)
    elif kind.startswith("series"):
        _write_series(path, volume, grid, scaled=kind == "series16")
    elif kind == "bigtiff" or volume.dtype.itemsize * math.prod(grid.shape) > _CLASSIC_BYTES:
        metadata: dict[str, Any] = {"axes": "ZYX", "Description": json.dumps({"hdrcore_format": FORMAT})}
        metadata["Plane"] = {}
        for axis, start in zip("XYZ", grid.origin.tolist(), strict=True):
            metadata |= {f"PhysicalSize{axis}": grid.voxel, f"PhysicalSize{axis}Unit": "mm"}
            places = [start + z * grid.voxel * (axis == "Z") for z in range(grid.shape[0])]
            metadata["Plane"] |= {f"Position{axis}": places, f"Position{axis}Unit": ["mm"] * len(places)}
        layout: dict[str, Any] = {
            "shape": grid.shape,
            "dtype": volume.dtype,
            "photometric": "minisblack",
            "resolution": (10 / grid.voxel,) * 2,
        }
        tifffile.imwrite(
            path, planes(volume), bigtiff=True, ome=True, metadata=metadata, resolutionunit="centimeter", **layout
        )
    else:
        tifffile.imwrite(path, planes(volume), shape=grid.shape, dtype=volume.dtype, **_imagej(grid, axes="ZYX"))


def _imagej(grid: Grid, **more: Any) -> dict[str, Any]:
    x, y, z = (-grid.origin / grid.voxel).tolist()
    metadata = {"unit": "mm", "spacing": grid.voxel, "xorigin": x, "yorigin": y, "zorigin": z, "hdrcore_format": FORMAT}
    return {"imagej": True, "resolution": (1 / grid.voxel,) * 2, "metadata": metadata | more}


def _write_series(folder: Path, volume: Planes, grid: Grid, scaled: bool) -> None:
    tags: dict[str, Any] = {}
    if scaled:
        ends = np.array([(plane.min(), plane.max()) for plane in planes(volume)], float)
        low, step = float(ends.min()), float(np.ptp(ends)) / 65535 or 1.0
        tags = {"cf": 0, "c0": low, "c1": step, "vunit": "1/mm"}  # ImageJ's straight-line calibration
    folder.mkdir(exist_ok=True)
    for z, plane in enumerate(planes(volume)):
        image = np.rint(np.clip((plane - low) / step, 0, 65535)).astype(np.uint16) if scaled else plane
        tifffile.imwrite(folder / f"slice_{z:05d}.tif", image, **_imagej(grid, **tags))


def find_volume(path: Path) -> Path:
    """Return the volume in a folder of results; or `path` itself, if it is none."""
    with reading(path):
        found = next((path / name for name in NAMES.values() if (path / name).exists()), None)
        if not found and (mounts := sorted(inner.parent.name for inner in path.glob("*/report.json"))):
            raise InputError(f"{path}: holds the results of several mounts; name one of {', '.join(mounts)}")
    return found or path


def read_volume(path: str | PathLike[str]) -> tuple[np.ndarray, Grid]:
    """Return a stored volume, or the one in a folder of results, as `[z, y, x]` values and their grid.

    A single TIFF is mapped into memory, read-only, and not loaded.
    """
    path = find_volume(Path(path))
    with reading(path):
        if (path / ".zattrs").exists():
            volume, origin, voxel, tags = read_pyramid(path)
            version = tags.get("format", 1)
        else:
            files = sorted(path.glob("slice_*.tif")) if path.is_dir() else [path]
            if not files:
                raise InputError(f"{path}: holds no volume")
            volume, origin, voxel, version = _read_tiffs(files)
    if version > FORMAT:
        raise InputError(f"{path}: format {version} is newer than this hdrcore, which reads up to {FORMAT}")
    half = (np.array(volume.shape[::-1]) - 1) / 2 * voxel
    return volume, Grid(volume.shape, voxel, np.round(np.nan_to_num(origin + half), 9).tolist())


def _read_tiffs(files: Sequence[Path]) -> tuple[np.ndarray, np.ndarray, float, int]:
    with tifffile.TiffFile(files[0]) as tiff:
        tags, series, shape = tiff.imagej_metadata or {}, tiff.series[0], tiff.pages.first.shape
        sizes = [1 / across for across in tiff.pages.first.resolution] + [tags.get("spacing", np.nan)]
        unit, origin = tags.get("unit"), -np.array([tags.get(f"{axis}origin", np.nan) for axis in "xyz"]) * sizes[2]
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
            pixels, tags = image["Pixels"], json.loads(image.get("Description", "{}"))
            first = np.ravel(pixels.get("Plane", {}))[0]
            sizes, unit = [pixels.get(f"PhysicalSize{axis}", np.nan) for axis in "XYZ"], pixels.get("PhysicalSizeXUnit")
            origin = np.array([first.get(f"Position{axis}", np.nan) for axis in "XYZ"], float)
        if unit != "mm" or not np.allclose(sizes, sizes[2], rtol=1e-4, atol=0):
            raise InputError(f"{files[0]}: its tags give no size of cubic voxels in mm")
        if len(files) == 1 and series.dataoffset is not None:
            volume = np.asarray(tifffile.memmap(files[0], mode="r"))
        else:
            require(3 * len(files) * series.nbytes, f"{files[0].parent}: loading the volume", "read it in parts")
            volume = np.array([tifffile.imread(file) for file in files])
    if "c1" in tags:
        volume = np.float32(tags["c0"]) + np.float32(tags["c1"]) * volume
    return volume.reshape(-1, *shape), origin, float(sizes[2]), tags.get("hdrcore_format", 1)


def write_stacks(paths: Sequence[Path], frames: Iterable[Sequence[np.ndarray]], shape: tuple[int, int, int]) -> None:
    """Write float32 images as they come: each frame holds the next page of every multi-page TIFF of `paths`."""
    big = 4 * math.prod(shape) > _CLASSIC_BYTES
    with ExitStack() as stack:
        writers = [stack.enter_context(tifffile.TiffWriter(path, bigtiff=big)) for path in paths]
        for frame in frames:
            for writer, image in zip(writers, frame, strict=True):
                writer.write(image, photometric="minisblack", contiguous=True)
