"""Headerless, NumPy, PNG and BMP images."""

import math
import struct
from pathlib import Path

import imagecodecs
import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.source import Source, check_end, gray
from hdrcore.io.scanfile import RawLayout


class RawImages(Source):
    """Pixels without a header."""

    def __init__(self, path: Path, raw: RawLayout | None) -> None:
        if raw is None:
            raise InputError(f'{path}: has no header; add raw = {{ shape = [rows, columns], type = "uint16" }}')
        dtype = np.dtype(raw.type).newbyteorder("<" if raw.byte_order == "little" else ">")
        self._offset = raw.offset
        size = path.stat().st_size - raw.offset
        each = dtype.itemsize * math.prod(raw.shape)
        if size <= 0 or size % each:
            raise InputError(f"{path}: has {size} bytes of pixels, but an image of {raw.shape} {raw.type} takes {each}")
        super().__init__(path, (size // each, *raw.shape), dtype)

    def read(self, index: int) -> np.ndarray:
        return read_plain(self.path, self._offset, self.dtype, self.shape[1:], index)


class NumpyImages(Source):
    """An .npy file."""

    def __init__(self, path: Path) -> None:
        array = np.load(path, mmap_mode="r")
        super().__init__(path, (1,) * (3 - array.ndim) + array.shape, array.dtype)
        self._offset = array.offset if array.flags.c_contiguous else None

    def read(self, index: int) -> np.ndarray:
        if self._offset is None:
            return np.array(np.load(self.path, mmap_mode="r").reshape(self.shape)[index])
        return read_plain(self.path, self._offset, self.dtype, self.shape[1:], index)


class PngImage(Source):
    """A PNG file."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(26)
            file.seek(max(0, path.stat().st_size - 256))
            tail = file.read()
        if not head.startswith(b"\x89PNG\r\n\x1a\n") or b"IEND" not in tail:
            raise InputError(f"{path}: not a PNG file, or cut short")
        super().__init__(path, (1, *struct.unpack(">II", head[16:24])[::-1]), "u2" if head[24] == 16 else "u1")

    def read(self, index: int) -> np.ndarray:
        return gray(self.path, imagecodecs.png_decode(self.path.read_bytes()))


class BmpImage(Source):
    """A BMP file."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            mark, offset, columns, rows, bits, packed = struct.unpack("<2s8xI4xii2xHI", file.read(34))
        if mark != b"BM":
            raise InputError(f"{path}: not a BMP file")
        super().__init__(path, (1, abs(rows), columns), np.uint8)
        check_end(path, offset + (0 if packed in (1, 2) else abs(rows) * (columns * bits // 8)))

    def read(self, index: int) -> np.ndarray:
        import imageio.v3 as iio

        return gray(self.path, iio.imread(self.path.read_bytes(), plugin="pillow", mode="RGB"))


def read_plain(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, int], index: int) -> np.ndarray:
    """Return one of the images that lie uncompressed and in order, from some byte of a file on."""
    image = np.empty(shape, dtype)
    with path.open("rb") as file:
        file.seek(offset + index * image.nbytes)
        if file.readinto(image.view(np.uint8).data) < image.nbytes:
            raise InputError(f"{path}: cut short since it was opened")
    return image
