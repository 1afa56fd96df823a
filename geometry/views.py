"""A scan's rays, as vectors for each view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError, check_type
from hdrcore.geometry.checks import lengths, numbers, sizes
from hdrcore.geometry.grid import Grid

_VECTORS = ("source", "centre", "row_step", "column_step")
_DISPLACED = 0.1  # of the width. A detector whose two sides of the axis differ by more gets a wider grid.


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """Immutable source and detector vectors, each `[view, xyz]`, in mm and in the frame of the part.

    `geometry[views]` selects views, and `a + b` joins them.

    Attributes
    ----------
    source
        The focal spot. For a parallel beam, the unit vector that points against the rays.
    centre
        The middle of the detector.
    row_step, column_step
        From a pixel to the next row, and to the next column.
    detector : (rows, columns)
    parallel : bool
    """

    source: np.ndarray
    centre: np.ndarray
    row_step: np.ndarray
    column_step: np.ndarray
    detector: tuple[int, int]
    parallel: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "detector", tuple(sizes("detector (rows, columns)", self.detector, 2)))
        object.__setattr__(self, "parallel", bool(self.parallel))
        for name in _VECTORS:
            array = numbers(name, getattr(self, name))
            if array.ndim != 2 or array.shape != (len(self.source), 3) or not array.size:
                raise GeometryError(f"{name} must have shape (views, 3) with a view or more, not {array.shape}")
            if name == "source" and self.parallel:
                array /= np.maximum(np.linalg.norm(array, axis=1, keepdims=True), 1e-300)
            # An array over bytes cannot be made writable again.
            object.__setattr__(self, name, np.frombuffer(array.tobytes()).reshape(array.shape))
        basis = self._basis()
        flat = np.abs(np.linalg.det(basis)) <= 1e-9 * np.linalg.norm(basis, axis=1).prod(axis=1)
        if flat.any():
            raise GeometryError(f"in view {flat.argmax()} the detector has no area, or lies along the rays")

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, views: int | slice | Sequence[int] | np.ndarray) -> Self:
        index = np.atleast_1d(np.arange(len(self))[views])
        return self._with({name: getattr(self, name)[index] for name in _VECTORS})

    def __add__(self, other: "Geometry") -> Self:
        if (self.detector, self.parallel) != (other.detector, other.parallel):
            raise GeometryError("only geometries with the same kind of beam and detector shape can be joined")
        return self._with({n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _VECTORS})

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (*(getattr(self, name) for name in _VECTORS), self.detector, self.parallel)

    def __repr__(self) -> str:
        beam = "parallel" if self.parallel else "cone"
        return f"<Geometry: {beam} beam, {len(self)} views of {self.detector[0]} x {self.detector[1]}>"

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the projections: (views, rows, columns)."""
        return (len(self), *self.detector)

    @property
    def corner(self) -> np.ndarray:
        """The centre of pixel `[0, 0]` in each view."""
        rows, columns = self.detector
        return self.centre - (rows - 1) / 2 * self.row_step - (columns - 1) / 2 * self.column_step

    @property
    def angles(self) -> np.ndarray:
        """How far the part has turned in each view, in degrees from -180 to 180."""
        return np.degrees(np.arctan2(-self.source[:, 0], -self.source[:, 1]))

    def matrices(self) -> np.ndarray:
        """Return `[view, 3, 4]` matrices that take (x, y, z, 1) to w * (column, row, 1).

        w is 0 at the source and 1 on the detector. In a parallel beam it is 1 everywhere.
        """
        inverse = np.linalg.inv(self._basis())
        anchor = self.corner if self.parallel else self.source
        matrices = np.concatenate([inverse, -inverse @ anchor[:, :, None]], axis=2)
        if self.parallel:
            matrices[:, 2] = (0, 0, 0, 1)
        return matrices

    def default_grid(self, voxel: float | None = None) -> Grid:
        """Return a grid about the axis that holds what the detector sees there.

        By default a voxel is pixel / magnification, and the grid has the detector's rows and columns.
        It is wider where the detector is displaced, and taller where the source rises.
        """
        rows, columns = self.detector
        matrices = self.matrices()
        # Take the point of the axis that falls on the middle row of each view.
        row = matrices[:, 1, 2:]
        depth = matrices[:, 2, 2:]
        offset = row - (rows - 1) / 2 * depth
        height = np.divide(-offset[:, 1], offset[:, 0], out=np.zeros(len(self)), where=offset[:, 0] != 0)
        column, _, w = (matrices[:, :, 2] * height[:, None] + matrices[:, :, 3]).T
        if (w <= 0).any():
            raise GeometryError("the rotation axis is not in front of the source, so a grid must be given")
        across = float(np.median(w * np.linalg.norm(self.column_step, axis=1)))
        up = float(np.median(w * np.linalg.norm(self.row_step, axis=1)))
        voxel = across if voxel is None else lengths("voxel", voxel)[0]
        displaced = 2 * np.median(np.abs(column / w - (columns - 1) / 2))
        width = columns + displaced if displaced > _DISPLACED * columns else columns
        side = max(1, round(width * across / voxel))
        rise = np.ptp(height)
        slices = 1 if rows == 1 and rise < up else max(1, round((rows * up + rise) / voxel))
        middle = (height.max() + height.min()) / 2
        return Grid((slices, side, side), voxel, (0, 0, middle if abs(middle) > voxel / 2 else 0))

    def cropped(self, rows: slice = slice(None), columns: slice = slice(None)) -> Self:
        """Return the geometry of `projections[:, rows, columns]`."""
        down = range(self.detector[0])[rows]
        across = range(self.detector[1])[columns]
        if not down or not across:
            raise GeometryError("the crop leaves no pixel")
        middle = (down[0] + down[-1]) / 2 * self.row_step + (across[0] + across[-1]) / 2 * self.column_step
        return replace(
            self,
            centre=self.corner + middle,
            row_step=self.row_step * down.step,
            column_step=self.column_step * across.step,
            detector=(len(down), len(across)),
        )

    def binned(self, factor: int) -> Self:
        """Return the geometry after `factor` x `factor` binning. Leftover last rows and columns are dropped."""
        (factor,) = sizes("the binning factor", factor)
        down, across = (min(factor, size) for size in self.detector)
        rows = self.detector[0] // down
        columns = self.detector[1] // across
        whole = self.cropped(slice(rows * down), slice(columns * across))
        return replace(
            whole, row_step=self.row_step * down, column_step=self.column_step * across, detector=(rows, columns)
        )

    def moved(self, rotation: ArrayLike | None = None, shift: ArrayLike = (0, 0, 0)) -> Self:
        """Return the geometry with each point p at `rotation @ p + shift`; either may be given for each view."""
        matrix = np.eye(3) if rotation is None else numbers("rotation", rotation)
        offset = numbers("shift", shift)
        if matrix.shape not in [(3, 3), (len(self), 3, 3)] or offset.shape not in [(3,), (len(self), 3)]:
            raise GeometryError("rotation must be 3 x 3 and shift 3 long, once or for each view")
        vectors = {name: (matrix @ getattr(self, name)[:, :, None])[:, :, 0] for name in _VECTORS}
        vectors["centre"] += offset
        if not self.parallel:
            vectors["source"] += offset
        return self._with(vectors)

    def _with(self, vectors: dict[str, Any]) -> Self:
        return replace(self, **vectors)

    def _basis(self) -> np.ndarray:
        """Return, as the columns of a matrix for each view, both steps and the ray to the first pixel."""
        ray = -self.source if self.parallel else self.corner - self.source
        return np.stack([self.column_step, self.row_step, ray], axis=2)


def turns(degrees: ArrayLike) -> np.ndarray:
    """Return the matrices that turn points counter-clockwise about z."""
    angle = np.radians(degrees)
    cos = np.cos(angle)
    sin = np.sin(angle)
    zero = np.zeros_like(angle)
    return np.moveaxis(np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]), (0, 1), (-2, -1))


def checked_grid(geometry: Geometry, grid: Grid | None) -> Grid:
    """Check the types of a caller's geometry and grid, and return that grid or else the default one."""
    check_type("geometry", geometry, Geometry)
    if grid is None:
        grid = geometry.default_grid()
    check_type("grid", grid, Grid)
    return grid
