"""Volumes in one TIFF, or in one for each slice, with the tags of ImageJ or OME."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images.source import reading
from hdrcore.io.volumes.common import FORMAT, MM, Mapped, Planes, Run, Sliceable, Stored, Writing, unpacked

_CLASSIC_BYTES = 2**32 - 2**25  # What a TIFF with 32-bit offsets holds, beside its tags.
_ROUNDED = 1e-4  # The resolution is stored as a fraction, so sizes within this share are one size.


def write_tiff(work: Writing, big: bool = False) -> None:
    """Write the tags, and then the values, which lie in one run."""
    grid = work.grid
    dtype = work.volume.dtype
    tags = _ome(grid) if big or dtype.itemsize * math.prod(grid.shape) > _CLASSIC_BYTES else _imagej(grid, "ZYXS")
    # Without an axis of samples, a last side of 1 would be taken for one.
    shape = (*grid.shape, 1) if "imagej" in tags else grid.shape
    place = tifffile.imwrite(work.path, shape=shape, dtype=dtype, byteorder="<", returnoffset=True, **tags)
    assert place
    work.fill(work.path, place[0])


def write_series(work: Writing, scaled: bool = False) -> None:
    """Write a file for each slice; if `scaled`, in 16 bits with ImageJ's straight-line calibration."""
    volume = work.volume
    more = {}
    if scaled:
        volume = counts = work.counts()
        more = {"cf": 0, "c0": counts.low, "c1": counts.step, "vunit": "1/mm"}
    work.path.mkdir(exist_ok=True)
    work.share(partial(_write_slices, work.path, volume, _imagej(work.grid, "YXS", **more)), work.runs())


def _write_slices(folder: Path, volume: Planes, tags: dict[str, Any], run: range) -> None:
    for z in run:
        tifffile.imwrite(folder / f"slice_{z:05d}.tif", volume[z][:, :, None], **deepcopy(tags))


def _imagej(grid: Grid, axes: str, **more: Any) -> dict[str, Any]:
    x, y, z = (-grid.origin / grid.voxel).tolist()
    metadata = {"unit": "mm", "spacing": grid.voxel, "xorigin": x, "yorigin": y, "zorigin": z, "hdrcore_format": FORMAT}
    return {"imagej": True, "resolution": (1 / grid.voxel,) * 2, "metadata": metadata | more | {"axes": axes}}


def _ome(grid: Grid) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": "ZYX", "Description": json.dumps({"hdrcore_format": FORMAT}), "Plane": {}}
    for axis, start in zip("XYZ", grid.origin.tolist(), strict=True):
        metadata |= {f"PhysicalSize{axis}": grid.voxel, f"PhysicalSize{axis}Unit": "mm"}
        places = [start + z * grid.voxel * (axis == "Z") for z in range(grid.shape[0])]
        metadata["Plane"] |= {f"Position{axis}": places, f"Position{axis}Unit": ["mm"] * len(places)}
    tags = {"bigtiff": True, "ome": True, "photometric": "minisblack", "metadata": metadata}
    return tags | {"resolution": (10 / grid.voxel,) * 2, "resolutionunit": "centimeter"}


class _Placement(NamedTuple):
    """What a TIFF says of its grid: the first voxel's (x, y, z) and the voxel's sides, in `unit`; NaN if unknown."""

    origin: np.ndarray
    sides: list[float]
    unit: str | None
    tags: dict[str, Any]


def open_tiffs(files: Sequence[Path]) -> Stored:
    """Open a stack, or a series in order."""
    with tifffile.TiffFile(files[0]) as tiff:
        page = tiff.pages.first
        size = (page.imagelength, page.imagewidth)
        origin, sides, unit, tags = _ome_placement(tiff) if tiff.is_ome else _imagej_placement(tiff)
    mm = MM.get(str(unit), np.nan)
    scale = (tags.get("c1", 1), tags.get("c0", 0))
    runs = [_run(file, size, scale) for file in files]
    volume: Sliceable
    if all(run.offset for run in runs):
        volume = Mapped(runs, size)
    else:
        count = sum(run.slices for run in runs)
        volume = unpacked(_decoded(runs), (count, *size), np.dtype(np.float32), files[0])
    return Stored.upright(volume, origin * mm, np.multiply(sides, mm), tags.get("hdrcore_format", 1))


def _imagej_placement(tiff: tifffile.TiffFile) -> _Placement:
    tags = tiff.imagej_metadata or {}
    width, height = (1 / per_unit for per_unit in tiff.pages.first.resolution)
    spacing = tags.get("spacing", np.nan)
    if np.isclose(width, spacing, rtol=_ROUNDED, atol=0):
        width = spacing
    origin = -np.array([tags.get(f"{axis}origin", np.nan) for axis in "xyz"]) * spacing
    return _Placement(origin, [width, height, spacing], tags.get("unit"), tags)


def _ome_placement(tiff: tifffile.TiffFile) -> _Placement:
    image = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
    pixels = image["Pixels"]
    description = str(image.get("Description"))
    tags = json.loads(description) if "hdrcore_format" in description else {}
    first_plane = np.ravel(pixels.get("Plane", {}))[0]
    origin = np.array([first_plane.get(f"Position{axis}", np.nan) for axis in "XYZ"], float)
    sides = [pixels.get(f"PhysicalSize{axis}", np.nan) for axis in "XYZ"]
    return _Placement(origin, sides, pixels.get("PhysicalSizeXUnit", "um"), tags)


def _run(path: Path, size: tuple[int, int], scale: tuple[float, float]) -> Run:
    """Return a file's slices, with an offset of 0 if they do not lie there plainly."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        series = tiff.series[0]
        if (page.imagelength, page.imagewidth, page.samplesperpixel) != (*size, 1):
            raise InputError(f"{path}: is in colour, or its size differs from that of the first slice")
        count = series.size // math.prod(size)
        if count < (tiff.imagej_metadata or {}).get("images", 1):
            raise InputError(f"{path}: cut short; it holds fewer slices than it lists")
        return Run(path, series.dataoffset or 0, count, series.dtype.newbyteorder(tiff.byteorder), *scale)


def _decoded(runs: Sequence[Run]) -> Iterable[bytes]:
    for run in runs:
        with reading(run.path), tifffile.TiffFile(run.path) as tiff:
            for page in range(run.slices):
                yield (run.intercept + run.slope * tiff.asarray(page, series=0).astype(float)).astype("f4").tobytes()


def write_stacks(paths: Sequence[Path], frames: Iterable[Sequence[np.ndarray]], shape: tuple[int, int, int]) -> None:
    """Write float32 images as they come: each frame holds the next page of every multi-page TIFF of `paths`."""
    big = 4 * math.prod(shape) > _CLASSIC_BYTES
    with ExitStack() as stack:
        writers = [stack.enter_context(tifffile.TiffWriter(path, bigtiff=big)) for path in paths]
        for frame in frames:
            for writer, image in zip(writers, frame, strict=True):
                writer.write(image, photometric="minisblack", contiguous=True)
