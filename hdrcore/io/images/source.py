"""What all formats of images share: their interface, their limits, and their errors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hdrcore.errors import InputError
from hdrcore.io.text import reason

MOST_SIDE = 65_536
MOST_PIXELS = 1 << 28
MOST_VIEWS = 200_000


class Source(ABC):
    """Gray images in one file. It holds no open handle, so threads and processes may share it."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.path = path
        self.dtype = np.dtype(dtype)
        if self.dtype.kind not in "uif" or len(shape) != 3 or min(shape) < 1:
            raise InputError(f"{path}: holds {self.dtype} of shape {tuple(shape)}, not gray images")
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        check_size(path, *self.shape[1:])

    @abstractmethod
    def read(self, index: int) -> np.ndarray:
        """Return one image."""


class Some(Source):
    """Some of another source's images."""

    def __init__(self, source: Source, indices: np.ndarray) -> None:
        super().__init__(source.path, (len(indices), *source.shape[1:]), source.dtype)
        self._source = source
        self._indices = indices

    def read(self, index: int) -> np.ndarray:
        return self._source.read(int(self._indices[index]))


def check_size(path: Path, rows: int, columns: int) -> None:
    """Refuse an image that is larger than any detector, before it is decoded."""
    if max(rows, columns) > MOST_SIDE or rows * columns > MOST_PIXELS:
        raise InputError(
            f"{path}: an image of {rows} x {columns} pixels is past the limit "
            f"of {MOST_SIDE} a side and {MOST_PIXELS} in all"
        )


def check_count(path: Path, count: int) -> None:
    """Refuse more images than any scan has."""
    if count > MOST_VIEWS:
        raise InputError(f"{path}: {count} images are past the limit of {MOST_VIEWS}")


def check_end(path: Path, end: int) -> None:
    """Refuse a file that ends before its header says."""
    if end > (size := path.stat().st_size):
        raise InputError(f"{path}: cut short; it has {size} bytes, and its images need {end}")


@contextmanager
def reading(path: Path, what: str = "an image") -> Iterator[None]:
    """Turn whatever a decoder makes of a damaged file into an error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: cannot be read as {what}: {reason(error)}") from None


def gray(path: Path, image: np.ndarray) -> np.ndarray:
    """Return an image without its axis of colours, which must all be equal."""
    if image.ndim == 2:
        return image
    if image.shape[2] >= 3 and (image[:, :, 1:3] != image[:, :, :1]).any():
        raise InputError(f"{path}: a colour image; X-ray images must be gray")
    return image[:, :, 0]


def rescaled(image: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """Return the values that stored numbers stand for. Whole numbers stay so, as the noise model asks."""
    if (slope, intercept) == (1, 0):
        return image
    if image.dtype.kind != "f" and image.itemsize <= 2 and abs(slope) == 1 and float(intercept).is_integer():
        return int(slope) * image.astype(np.int32) + np.int32(intercept)
    return np.float32(slope) * image.astype(np.float32) + np.float32(intercept)
