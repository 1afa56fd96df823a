"""Stacks of images on disk, read one at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from hdrcore.errors import InputError
from hdrcore.io.scanfile import RawLayout
from hdrcore.io.series import RAW_SUFFIXES
from hdrcore.io.text import reason

MOST_SIDE, MOST_PIXELS, MOST_VIEWS = 65_536, 1 << 28, 200_000


def check_size(path: Path, rows: int, columns: int) -> None:
    """Refuse an image that is larger than any detector, before it is decoded."""
    if max(rows, columns) > MOST_SIDE or rows * columns > MOST_PIXELS:
        raise InputError(
            f"{path}: an image of {rows} x {columns} pixels is past the limit "
            f"of {MOST_SIDE} a side and {MOST_PIXELS} in all"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder makes of a damaged file into an error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: cannot be read as an image: {reason(error)}") from None


class ImageFile:
    """One file of one or more gray images. It holds no open handle, so threads and processes may share it."""

    def __init__(self, path: Path, raw: RawLayout | None = None) -> None:
        self.path = path
        self._offset: int | None = None  # where the pixels start, if they lie uncompressed and in order
        self._pages: list[int] = []
        self._planar = self._fortran = False
        with reading(path):
            suffix = path.suffix.lower()
            if suffix in RAW_SUFFIXES:
                shape, dtype = self._open_raw(raw)
            else:
                shape, dtype = {".npy": self._open_npy, ".png": self._open_png}.get(suffix, self._open_tiff)()
        self.dtype = np.dtype(dtype)
        if self.dtype.kind not in "uif" or len(shape) != 3 or 0 in shape:
            raise InputError(f"{path}: holds {self.dtype} of shape {shape}, not gray images")
        check_size(path, *shape[1:])
        self.shape: tuple[int, int, int] = shape
        if self._offset is not None:
            self._check_end(self._offset + self.dtype.itemsize * shape[0] * shape[1] * shape[2])

    def read(self, index: int) -> np.ndarray:
        """Return one image."""
        _, rows, columns = self.shape
        with reading(self.path):
            if self._fortran:
                return np.array(np.load(self.path, mmap_mode="r").reshape(self.shape)[index])
            if self._offset is not None:
                start = self._offset + index * rows * columns * self.dtype.itemsize
                return np.fromfile(self.path, self.dtype, rows * columns, offset=start).reshape(rows, columns)
            if not self._pages:
                return self._gray(imagecodecs.png_decode(self.path.read_bytes()))
            with tifffile.TiffFile(self.path) as tiff:
                tiff.filehandle.seek(self._pages[index])
                image = tifffile.TiffPage(tiff, index).asarray(maxworkers=1)
            return self._gray(np.moveaxis(image, 0, -1) if self._planar else image)

    def _open_raw(self, raw: RawLayout | None) -> tuple[tuple, np.dtype]:
        if raw is None:
            raise InputError(f'{self.path}: has no header; add raw = {{ shape = [rows, columns], type = "uint16" }}')
        dtype, self._offset = np.dtype(raw.type).newbyteorder("<" if raw.byte_order == "little" else ">"), raw.offset
        size, each = self.path.stat().st_size - raw.offset, dtype.itemsize * raw.shape[0] * raw.shape[1]
        if size <= 0 or size % each:
            raise InputError(
                f"{self.path}: has {size} bytes of pixels, but an image of {raw.shape} {raw.type} takes {each}"
            )
        return (size // each, *raw.shape), dtype

    def _open_npy(self) -> tuple[tuple, np.dtype]:
        array = np.load(self.path, mmap_mode="r")
        self._fortran = not array.flags.c_contiguous
        self._offset = array.offset
        return (1,) * (3 - array.ndim) + array.shape, array.dtype

    def _open_png(self) -> tuple[tuple, np.dtype]:
        with self.path.open("rb") as file:
            head = file.read(26)
            file.seek(max(0, self.path.stat().st_size - 256))
            tail = file.read()
        if not head.startswith(b"\x89PNG\r\n\x1a\n") or b"IEND" not in tail:
            raise InputError(f"{self.path}: not a PNG file, or cut short")
        return (1, int.from_bytes(head[20:24]), int.from_bytes(head[16:20])), np.dtype("u2" if head[24] == 16 else "u1")

    def _open_tiff(self) -> tuple[tuple, np.dtype]:
        with tifffile.TiffFile(self.path) as tiff:
            first = tiff.pages.first
            image = (first.imagelength, first.imagewidth)
            check_size(self.path, *image)
            dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            series = tiff.series[0]
            gray = first.samplesperpixel == 1
            # tifffile saves three or four gray images as the planes of one colour image, unless told not to.
            planes = first.planarconfig == 2 and not gray and tiff.is_shaped and len(tiff.pages) == 1
            if len(tiff.series) == 1 and series.dataoffset is not None and (gray or planes):
                self._offset = series.dataoffset
                return (series.size // (image[0] * image[1]), *image), dtype
            pages = [page.aspage() for page in tiff.pages]
            pages = [page for page in pages if not page.is_reduced] or pages
            for number, page in enumerate(pages, 1):
                if page.shape != first.shape:
                    raise InputError(f"{self.path}: page {number} is {page.shape}, but page 1 is {first.shape}")
                self._check_end(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
            if len(pages) < (tiff.imagej_metadata or {}).get("images", 1):
                raise InputError(f"{self.path}: cut short; it holds fewer images than it lists")
            self._pages, self._planar = [page.offset for page in pages], first.planarconfig == 2 and not gray
            return (len(pages), *image), dtype

    def _check_end(self, end: int) -> None:
        size = self.path.stat().st_size
        if end > size:
            raise InputError(f"{self.path}: cut short; it has {size} bytes, and its images need {end}")

    def _gray(self, image: np.ndarray) -> np.ndarray:
        if image.ndim == 2:
            return image
        if image.shape[2] >= 3 and (image[:, :, 1:3] != image[:, :, :1]).any():
            raise InputError(f"{self.path}: a colour image; X-ray images must be gray")
        return image[:, :, 0]


class ImageStack:
    """The images of one or more files, as a read-only sequence of arrays.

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
        paths: Sequence[Path],
        turns: int = 0,
        views: bool = False,
        raw: RawLayout | None = None,
        mirror: bool = False,
    ) -> None:
        self.files, self._mirror = [ImageFile(path, raw) for path in paths], mirror
        if (count := sum(file.shape[0] for file in self.files)) > MOST_VIEWS:
            raise InputError(f"{paths[0]}: {count} images are past the limit of {MOST_VIEWS}")
        first = self.files[0]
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
        self._turns, self.dtype = turns, first.dtype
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
            image = file.read(page)
            if self._kept is not None:
                self._kept[index] = image
        return np.rot90(image, self._turns)[:, :: -1 if self._mirror else 1]
