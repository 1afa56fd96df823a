"""What the formats of volumes share: how a volume is seen, placed, and written in parts."""

import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images.source import check_end, reading
from hdrcore.threads import blocks

FORMAT = 1
MOST_SIDE = 65_536
MOST_VOXELS = 1 << 42
MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6, "inch": 25.4}

_TASK_BYTES = 128 << 20  # of float32 values that one task writes, unless a slice has more
_CUBIC = 1e-3  # A voxel whose sides agree within this share is a cube.
_ALONG_AN_AXIS = 1 - 1e-6  # The least cosine between a volume's axis and one of its frame's.


class Planes(Protocol):
    """A `[z, y, x]` volume that gives a slice at a time: an array, or slabs on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, z: int, /) -> np.ndarray: ...


class Sliceable(Protocol):
    """A `[z, y, x]` volume that gives any box of itself: an array, or one on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Any, /) -> np.ndarray: ...


class SlicesOf:
    """A volume that gives boxes, as one that gives slices."""

    dtype = np.dtype(np.float32)

    def __init__(self, volume: Sliceable) -> None:
        self.volume = volume
        self.shape = volume.shape

    def __getitem__(self, z: int) -> np.ndarray:
        return np.asarray(self.volume[z : z + 1, :, :][0], np.float32)


def planes(volume: Planes, run: range | None = None) -> Iterator[np.ndarray]:
    """Yield the slices, or a run of them, from the bottom up."""
    return (volume[z] for z in (range(volume.shape[0]) if run is None else run))


Share = Callable[[Callable[[range], Any], Sequence[range]], list[Any]]
"""Runs a task on each of some runs of slices, wherever it likes, and returns their results in order."""


def in_turn(task: Callable[[range], Any], runs: Sequence[range]) -> list[Any]:
    """Share nothing out."""
    return [task(run) for run in runs]


@dataclass(frozen=True)
class Writing:
    """A volume that is to be written, by tasks that hold about `room` bytes each. `about` describes its part."""

    path: Path
    volume: Planes
    grid: Grid
    room: int = 1 << 28
    about: Mapping[str, Any] = field(default_factory=dict)
    share: Share = in_turn

    def runs(self) -> list[range]:
        """Return the slices of each task."""
        return blocks(self.grid.shape[0], max(1, _TASK_BYTES // (4 * math.prod(self.grid.shape[1:]))))

    def fill(self, path: Path, offset: int) -> None:
        """Write the values into a file, from some byte on."""
        with path.open("ab") as file:
            file.truncate(max(file.tell(), offset + self.volume.dtype.itemsize * math.prod(self.grid.shape)))
        self.share(partial(_fill, path, offset, self.volume), self.runs())

    def ends(self) -> tuple[float, float]:
        """Return the least and the greatest value."""
        ends = np.array(self.share(partial(_ends, self.volume), self.runs()), float)
        return float(ends.min()), float(ends.max())

    def counts(self) -> "Counts":
        """Return the volume as 16 bits over its range."""
        low, high = self.ends()
        low, step = (float(f"{value:.9e}") for value in (low, (high - low) / 65535 or 1.0))  # as DICOM can store them
        return Counts(self.volume, low, step)


def _fill(path: Path, offset: int, volume: Planes, run: range) -> None:
    dtype = volume.dtype.newbyteorder("<")
    with path.open("r+b") as file:
        file.seek(offset + run.start * math.prod(volume.shape[1:]) * dtype.itemsize)
        for plane in planes(volume, run):
            file.write(np.ascontiguousarray(plane, dtype).data)
        file.flush()
        os.fsync(file.fileno())


def _ends(volume: Planes, run: range) -> tuple[float, float]:
    ends = np.array([(plane.min(), plane.max()) for plane in planes(volume, run)])
    return ends.min(), ends.max()


@dataclass(frozen=True)
class Counts:
    """A volume in 16 bits: a value is `low` + `step` x count."""

    volume: Planes
    low: float
    step: float
    dtype = np.dtype(np.uint16)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volume.shape

    def __getitem__(self, z: int, /) -> np.ndarray:
        return np.rint(np.clip((self.volume[z] - self.low) / self.step, 0, 65535)).astype("<u2")


class Run(NamedTuple):
    """Slices that lie plainly in a file, from some byte on. A value is `intercept` + `slope` x what is stored."""

    path: Path
    offset: int
    slices: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0


class Mapped:
    """A volume of runs of slices. Only what is asked for is read, and nothing stays mapped."""

    def __init__(self, runs: Sequence[Run], size: Sequence[int]) -> None:
        self.runs = runs
        self.shape = (sum(run.slices for run in runs), *size)
        self.scratch: tempfile.TemporaryDirectory | None = None  # which lives as long as the volume
        self._starts = np.cumsum([0, *(run.slices for run in runs)])
        check_shape(runs[0].path, self.shape)
        for run in runs:
            check_end(run.path, run.offset + run.slices * math.prod(size) * run.dtype.itemsize)

    def whole(self) -> np.ndarray | None:
        """Return the volume mapped into memory, if it is one run of plain float32."""
        path, offset, _, dtype, *scale = self.runs[0]
        if len(self.runs) > 1 or scale != [1, 0] or dtype != np.float32 or self.scratch:
            return None
        return np.asarray(np.memmap(path, dtype, "r", offset, self.shape))

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        slices, rows, columns = (range(count)[part] for count, part in zip(self.shape, box, strict=True))
        out = np.empty((len(slices), len(rows), len(columns)), np.float32)
        done = 0
        while done < len(slices):
            which = int(np.searchsorted(self._starts, slices[done], "right")) - 1
            run = self.runs[which]
            first = slices[done] - int(self._starts[which])
            count = min(len(slices) - done, run.slices - first, 16)  # What is mapped counts as memory.
            with reading(run.path, "a volume"):
                start = run.offset + first * math.prod(self.shape[1:]) * run.dtype.itemsize
                some = out[done : done + count]
                some[:] = np.memmap(run.path, run.dtype, "r", start, (count, *self.shape[1:]))[:, box[1], box[2]]
            if (run.slope, run.intercept) != (1, 0):
                some[:] = np.float32(run.intercept) + np.float32(run.slope) * some
            done += count
        return out


def unpacked(chunks: Iterable[Any], shape: Sequence[int], dtype: np.dtype, source: Path) -> Mapped:
    """Return a compressed volume by way of a temporary file, as blocks of it cannot be read in place."""
    check_shape(source, shape)
    scratch = tempfile.TemporaryDirectory(prefix="hdrcore-")
    size = math.prod(shape) * dtype.itemsize
    with (path := Path(scratch.name, "values.raw")).open("wb") as file:
        for chunk in chunks:
            file.write(chunk)
            if file.tell() >= size:
                break
    if path.stat().st_size < size:
        raise InputError(f"{source}: cut short; it holds {path.stat().st_size} bytes of values, and claims {size}")
    volume = Mapped([Run(path, 0, shape[0], dtype)], shape[1:])
    volume.scratch = scratch
    return volume


def check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse a volume that is empty, or past the limits."""
    if min(shape) < 1 or max(shape) > MOST_SIDE or math.prod(shape) > MOST_VOXELS:
        raise InputError(
            f"{path}: a volume of {' x '.join(map(str, shape))} is empty, or past the limit of {MOST_SIDE} a side "
            f"and {MOST_VOXELS:.1e} voxels"
        )


class Stored(NamedTuple):
    """A volume as it lies in a file: its first voxel's place, the `steps[axis, xyz]` to the next ones, and its version.

    A place that the file does not state is NaN.
    """

    volume: Sliceable
    origin: np.ndarray
    steps: np.ndarray
    version: float = FORMAT

    @classmethod
    def upright(cls, volume: Sliceable, origin: Any, sizes: Any, version: float) -> "Stored":
        """Return a volume whose indices grow with z, y and x. `sizes` are those of a voxel along x, y and z."""
        return cls(volume, np.asarray(origin, float), np.diag(np.full(3, sizes, float))[::-1], version)


class Turned:
    """A volume with its axes in another order, and some of them reversed."""

    def __init__(self, volume: Sliceable, order: Sequence[int], flipped: Sequence[bool]) -> None:
        self._volume = volume
        self._order = order
        self._flipped = flipped
        self.shape = tuple(volume.shape[axis] for axis in order)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        stored = [slice(None)] * 3
        for part, count, axis, flipped in zip(box, self.shape, self._order, self._flipped, strict=True):
            run = range(count)[part]
            stored[axis] = slice(count - run.stop, count - run.start) if flipped else slice(run.start, run.stop)
        steps = tuple(slice(None, None, -1 if flipped else 1) for flipped in self._flipped)
        return np.ascontiguousarray(self._volume[tuple(stored)].transpose(self._order)[steps])


def placed(path: Path, stored: Stored) -> tuple[Sliceable, Grid]:
    """Return a volume with its indices along z, y and x, and its grid."""
    volume, origin, steps, version = stored
    if version > FORMAT:
        raise InputError(f"{path}: format {version:g} is newer than this hdrcore, which reads up to {FORMAT}")
    sizes = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(sizes).all() and sizes.min() > 0):
        raise InputError(f"{path}: its tags give no size of its voxels in mm")
    if not np.allclose(sizes, sizes[2], rtol=_CUBIC, atol=0):
        listed = " x ".join(f"{size:g}" for size in sizes[::-1])
        raise InputError(f"{path}: its voxels are {listed} mm; resample it, as only cubic voxels can be measured")
    order = np.abs(steps).argmax(axis=0)[::-1].tolist()
    along = np.array([steps[axis, 2 - k] for k, axis in enumerate(order)]) / sizes[order]
    if sorted(order) != [0, 1, 2] or np.abs(along).min() < _ALONG_AN_AXIS:
        raise InputError(f"{path}: its axes lie aslant in its frame; resample it along x, y and z")
    centre = origin + (np.array(volume.shape) - 1) / 2 @ steps
    if order != [0, 1, 2] or along.min() < 0:
        volume = Turned(volume, order, (along < 0).tolist())
    return volume, Grid(volume.shape, float(sizes[2]), np.round(np.nan_to_num(centre), 9).tolist())
