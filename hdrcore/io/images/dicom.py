"""DICOM and DICONDE images."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.plain import read_plain
from hdrcore.io.images.source import Source, check_count, check_end, gray, reading, rescaled

_PIXELS = (0x7FE00010, 0x7FE00008, 0x7FE00009)  # as integers, floats and doubles


def read_tags(path: Path) -> Any:
    """Return a file's tags, with its pixels left on disk."""
    import pydicom

    with reading(path, "DICOM"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of values that bend the standard, as many do
        tags = pydicom.dcmread(path, defer_size=256)
    if not any(tag in tags for tag in _PIXELS):
        raise InputError(f"{path}: holds no pixels, or is cut short")
    return tags


def _stored_type(tags: Any, pixel_tag: int) -> np.dtype:
    order = "<" if tags.file_meta.TransferSyntaxUID.is_little_endian else ">"
    kind = "ui"[tags.PixelRepresentation] if pixel_tag == _PIXELS[0] else "f"
    return np.dtype(f"{order}{kind}{tags.BitsAllocated // 8}")


def _bits_stored(tags: Any, stored: np.dtype) -> int:
    return tags.get("BitsStored", 8 * stored.itemsize)


def _slope_and_intercept(tags: Any, stored: np.dtype) -> tuple[float, float]:
    """Return the line from stored numbers to values."""
    shared = tags.get("SharedFunctionalGroupsSequence", [tags])[0]
    transformation = shared.get("PixelValueTransformationSequence", [tags])[0]
    slope = float(transformation.get("RescaleSlope") or 1)
    intercept = float(transformation.get("RescaleIntercept") or 0)
    # As a projection, such an image has counts that rise with thickness.
    if tags.get("PhotometricInterpretation") == "MONOCHROME1" and stored.kind == "u" and (slope, intercept) == (1, 0):
        return -1, 2 ** _bits_stored(tags, stored) - 1
    return slope, intercept


class DicomImages(Source):
    """The frames of a DICOM file, rescaled. `offset` is where they begin, if they lie there plainly."""

    def __init__(self, path: Path, tags: Any = None) -> None:
        tags = read_tags(path) if tags is None else tags
        pixel_tag = next(tag for tag in _PIXELS if tag in tags)
        self.stored = _stored_type(tags, pixel_tag)
        self.scale = _slope_and_intercept(tags, self.stored)
        self.number = tags.get("InstanceNumber")
        shape = (int(tags.get("NumberOfFrames") or 1), tags.Rows, tags.Columns)
        super().__init__(path, shape, rescaled(np.zeros(1, self.stored), *self.scale).dtype)
        check_count(path, shape[0])
        self.offset = self._plain_offset(tags, pixel_tag)

    def _plain_offset(self, tags: Any, pixel_tag: int) -> int | None:
        """Return where the pixels begin in the file, or None if they need decoding."""
        syntax = tags.file_meta.TransferSyntaxUID
        if syntax.is_compressed or syntax.is_deflated:
            return None
        pixels = tags.get_item(pixel_tag, keep_deferred=True)
        needed = self.stored.itemsize * math.prod(self.shape)
        if pixels.length < needed:
            raise InputError(f"{self.path}: claims {needed} bytes of pixels, but holds {pixels.length}")
        check_end(self.path, pixels.value_tell + needed)
        uses_all_bits = _bits_stored(tags, self.stored) == 8 * self.stored.itemsize
        if tags.get("SamplesPerPixel", 1) == 1 and (uses_all_bits or self.stored.kind == "u"):
            return pixels.value_tell
        return None

    def read(self, index: int) -> np.ndarray:
        if self.offset is not None:
            return rescaled(read_plain(self.path, self.offset, self.stored, self.shape[1:], index), *self.scale)
        from pydicom import dcmread, pixels

        whole = dcmread(self.path) if self.shape[0] == 1 else self.path  # Only the first way opens deflated files.
        return rescaled(gray(self.path, pixels.pixel_array(whole, index=index)), *self.scale)
