"""Callers' arrays: anything that has a shape and can be sliced, such as a memory map, or of h5py, Zarr or Dask.

They are checked without being read, and then read piece by piece.
"""

import pickle
import zlib
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from hdrcore.errors import InputError

VIEWS = "[view, row, column]"
VOXELS = "[z, y, x]"


class Sliced:
    """A caller's array of three dimensions, whose pieces come as NumPy arrays.

    Parameters
    ----------
    what, axes
        What errors call the array and its axes.
    flat_axis
        The axis that the caller may leave out where its length is 1, as for a sinogram or a single slice.
    """

    def __init__(self, data: Any, shape: tuple[int, ...], what: str, axes: str, flat_axis: int) -> None:
        self._data = data = as_sliceable(data, what, axes)
        self.shape = shape
        self.dtype = np.dtype(data.dtype)
        self._what = what
        without = shape[:flat_axis] + shape[flat_axis + 1 :]
        self._left_out = flat_axis if shape[flat_axis] == 1 and tuple(data.shape) == without else None
        if self._left_out is None and tuple(data.shape) != shape:
            raise InputError(f"{what}: the shape is {tuple(data.shape)}, but {axes} should be {shape}")

    def __getitem__(self, index: Any) -> np.ndarray:
        """Return what plain integers and slices select."""
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(one if isinstance(one, slice) else int(one) for one in index)
        if self._left_out is None:
            return np.asarray(self._data[index])
        index += (slice(None),) * (3 - len(index))
        kept = index[: self._left_out] + index[self._left_out + 1 :]
        piece = np.asarray(self._data[kept])
        if not isinstance(index[self._left_out], slice):
            return piece
        return np.expand_dims(piece, sum(isinstance(one, slice) for one in index[: self._left_out]))

    def checksum(self) -> int:
        """Return a checksum of all the values, which tells a later run whether they are still the same."""
        total = 0
        for index in range(self.shape[0]):
            total = zlib.crc32(np.ascontiguousarray(self[index]).data, total)
        return total

    def check_can_be_sent(self) -> None:
        """Refuse an array that a cluster's workers could not read."""
        remedy = "give a scan's own files, or an array of Zarr or NumPy"
        if isinstance(self._data, np.memmap):  # It would be sent as a copy of all that it maps.
            raise InputError(f"{self._what}: a memory map cannot be sent to a cluster; {remedy}")
        if not isinstance(self._data, np.ndarray):
            try:
                pickle.dumps(self._data)
            except (TypeError, AttributeError, pickle.PicklingError):
                library = type(self._data).__module__.partition(".")[0]
                kind = f"{library}.{type(self._data).__name__}"
                raise InputError(f"{self._what}: this {kind} cannot be sent to a cluster; {remedy}") from None


class LazyViews:
    """A read-only `[view, row, column]` array whose views are read or computed when they are asked for."""

    ndim = 3

    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[int], np.ndarray]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._read = read

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = index if isinstance(index, tuple) else (index,)
        first, *rest = parts or (Ellipsis,)
        if first is Ellipsis and len(rest) < self.ndim:
            first = slice(None)
            rest = [Ellipsis, *rest]
        selects_views = first is not None and first is not Ellipsis and np.ndim(first) <= 1
        if not selects_views or not all(part is Ellipsis or isinstance(part, Integral | slice) for part in rest):
            return self._picked(index)
        views = np.arange(len(self))[first,]
        if views.ndim == 0:
            return np.array(self._read(int(views))[tuple(rest)])
        each = np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape
        out = np.empty((len(views), *each), self.dtype)
        for slot, view in enumerate(views.tolist()):
            out[slot] = self._read(view)[tuple(rest)]
        return out

    def _picked(self, index: Any) -> np.ndarray:
        """Return what any other index selects, by NumPy's rules. Each view that it touches is read once."""
        places = np.indices(self.shape, np.int32, sparse=True)
        views, rows, columns = (np.asarray(np.broadcast_to(place, self.shape)[index]) for place in places)
        out = np.empty(views.shape, self.dtype)
        for view in np.unique(views).tolist():
            here = views == view
            out[here] = self._read(view)[rows[here], columns[here]]
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        views, rows, columns = self.shape
        return f"<{views} views of {rows} x {columns}, {self.dtype.name}, read on demand>"


def as_sliceable(data: Any, what: str, axes: str) -> Any:
    """Return an array of real numbers, unread if it has a shape and can be sliced."""
    if not all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__")) or not _is_dtype(data.dtype):
        expected = f"{what} must be an array of real numbers, {axes}, not {kind_of(data)}"
        try:
            array = np.asarray(data)
        except (ValueError, TypeError):
            raise InputError(expected) from None
        if array.ndim == 0:
            raise InputError(expected)
        data = array
    if np.dtype(data.dtype).kind not in "fiub":
        raise InputError(f"{what} must hold real numbers, not {data.dtype}")
    return data


def kind_of(value: Any) -> str:
    """Return what an error calls an argument of the wrong type, such as "an int"."""
    if value is None:
        return "None"
    name = "array" if isinstance(value, np.ndarray) else type(value).__name__
    return f"an {name}" if name[0].lower() in "aeiou" else f"a {name}"


def _is_dtype(kind: Any) -> bool:
    try:
        np.dtype(kind)
    except TypeError:
        return False
    return True
