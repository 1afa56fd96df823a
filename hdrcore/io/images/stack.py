"""The images of one or more files, as a sequence."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.dicom import DicomImages
from hdrcore.io.images.hdf5 import Hdf5Images
from hdrcore.io.images.plain import BmpImage, NumpyImages, PngImage, RawImages
from hdrcore.io.images.source import Source, check_count, reading
from hdrcore.io.images.tiff import TiffImages
from hdrcore.io.scanfile import RawLayout
from hdrcore.io.series import DICOM_SUFFIXES, HDF5_SUFFIXES, RAW_SUFFIXES

_PLAIN: dict[str, Callable[[Path], Source]] = {".npy": NumpyImages, ".png": PngImage, ".bmp": BmpImage}


def open_images(path: Path, raw: RawLayout | None = None, dataset: str | None = None) -> Source:
    """Open a file by its suffix. One that is unknown is tried as a TIFF."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in RAW_SUFFIXES:
            return RawImages(path, raw)
        if suffix in HDF5_SUFFIXES:
            return Hdf5Images(path, dataset)
        if suffix in DICOM_SUFFIXES:
            return DicomImages(path)
        return _PLAIN.get(suffix, TiffImages)(path)


def _opened(files: Sequence[Path | Source], raw: RawLayout | None) -> Iterator[Source]:
    """Open the files of a series. Most TIFFs of one have the tags of the first."""
    first = files[0] if isinstance(files[0], Source) else open_images(files[0], raw)
    yield first
    for file in files[1:]:
        if isinstance(file, Path) and isinstance(first, TiffImages) and file.suffix == first.path.suffix:
            with reading(file):
                file = first.alike(file) or file
        yield file if isinstance(file, Source) else open_images(file, raw)


class ImageStack:
    """A read-only sequence of arrays.

    Parameters
    ----------
    turns
        Quarter turns, counter-clockwise, applied to each image.
    mirror
        Whether left and right are then swapped.
    views
        Whether these are a scan's views. A lone image is then a sinogram, `[view, column]`.
    """

    def __init__(
        self,
        files: Sequence[Path | Source],
        turns: int = 0,
        views: bool = False,
        raw: RawLayout | None = None,
        mirror: bool = False,
    ) -> None:
        self.files = list(_opened(files, raw))
        first = self.files[0]
        self._mirror = mirror
        check_count(first.path, sum(file.shape[0] for file in self.files))
        for file in self.files:
            if file.shape[1:] != first.shape[1:]:
                raise InputError(
                    f"{file.path}: is {file.shape[1]} x {file.shape[2]} pixels, "
                    f"but {first.path.name} is {first.shape[1]} x {first.shape[2]}"
                )
            if views and (file.dtype.kind, file.dtype.itemsize) != (first.dtype.kind, first.dtype.itemsize):
                raise InputError(
                    f"{file.path}: holds {file.dtype.name}, but {first.path.name} holds {first.dtype.name}"
                )
        self._places = [(file, page) for file in self.files for page in range(file.shape[0])]
        self._kept: dict[int, np.ndarray] | None = None
        self._turns = turns
        self.dtype = first.dtype
        rows, columns = first.shape[1:][:: -1 if turns % 2 else 1]
        self._sinogram = self._image(0)[:, None] if views and len(self._places) == 1 else None
        self.shape = (len(self._places), rows, columns) if self._sinogram is None else (rows, 1, columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> np.ndarray:
        return self._image(index) if self._sinogram is None else self._sinogram[index]

    def keep(self, most: int) -> int:
        """Keep the images once they are read, if all of them take at most `most` bytes; return the bytes."""
        size = math.prod(self.shape) * self.dtype.itemsize
        self._kept = {} if size <= most else None
        return size if size <= most else 0

    def mean(self) -> np.ndarray:
        """Return the average image, as float32."""
        total = np.zeros(self.shape[1:])
        for index in range(len(self)):
            total += self[index]
        return (total / len(self)).astype(np.float32)

    def _image(self, index: int) -> np.ndarray:
        image = None if self._kept is None else self._kept.get(index)
        if image is None:
            file, page = self._places[index]
            with reading(file.path):
                image = file.read(page)
            if self._kept is not None:
                self._kept[index] = image
        return np.rot90(image, self._turns)[:, :: -1 if self._mirror else 1]
