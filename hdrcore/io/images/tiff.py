"""TIFF images, as their tags say that they are to be seen."""

import math
import os
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import tifffile

from hdrcore.errors import InputError
from hdrcore.io.images.plain import read_plain
from hdrcore.io.images.source import MOST_VIEWS, Source, check_count, check_end, check_size, gray, rescaled

# By the tag Orientation: whether rows and columns are swapped, and then the steps along both.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_PHOTOMETRIC_TAG = 262
_ORIENTATION_TAG = 274
_MIN_IS_WHITE = 0  # a value of the photometric tag
_PALETTE = 3  # another
_SEPARATE_PLANES = 2  # a value of the tag PlanarConfiguration
_MOST_FRAME = 1 << 16  # bytes of tags


class TiffImages(Source):
    """The full-size images of a TIFF file, without its thumbnails and masks."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # As OME, each file of a series would open all the others.
        with tifffile.TiffFile(path, is_ome=False) as tiff:
            first, count = self._find(tiff)
            self._type = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            self._size = first.imagelength, first.imagewidth
            self._planar = _is_planar(first)
            self._orientation = _ORIENTATIONS.get(int(first.tags.valueof(_ORIENTATION_TAG, 1)), (False, 1, 1))
            self._palette = self._gray_palette(first, tiff.is_imagej)
            self._scale = self._calibration(first, tiff.imagej_metadata or {})
        shape = (count, *self._size[:: -1 if self._orientation[0] else 1])
        super().__init__(path, shape, self._values(np.zeros(1, self._type)).dtype)
        if self._offset is not None:
            check_end(path, self._offset + self._type.itemsize * math.prod(shape))

    def alike(self, path: Path) -> Self | None:
        """Return the images of another file if it differs in nothing but its plain pixels. That spares parsing it."""
        if self._offset is None or not self._frame or self._around_pixels(path) != self._frame:
            return None
        other = copy(self)
        other.path = path
        return other

    @cached_property
    def _frame(self) -> bytes:
        return self._around_pixels(self.path)

    def _around_pixels(self, path: Path) -> bytes:
        """Return what a file holds before and after the place of this one's pixels; nothing if that is much."""
        start = self._offset or 0
        pixels = self._type.itemsize * math.prod(self.shape)
        with path.open("rb", buffering=0) as file:
            if not start <= file.seek(0, os.SEEK_END) - pixels <= _MOST_FRAME:
                return b""
            file.seek(start + pixels)
            tail = file.read()
            file.seek(0)
            return file.read(start) + tail

    def read(self, index: int) -> np.ndarray:
        if self._offset is not None:
            image = read_plain(self.path, self._offset, self._type, self._size, index)
        else:
            with tifffile.TiffFile(self.path, is_ome=False) as tiff:
                tiff.filehandle.seek(self._pages[index])
                image = tifffile.TiffPage(tiff, index).asarray(maxworkers=1)
            image = np.moveaxis(image, 0, -1) if self._planar else image
            image = gray(self.path, image.reshape(*self._size, -1))
        swapped, down, across = self._orientation
        return self._values((image.T if swapped else image)[::down, ::across])

    def _find(self, tiff: tifffile.TiffFile) -> tuple[Any, int]:
        """Note where the images lie: in one plain run, or else in which pages. Return the first, and their number."""
        first: Any = tiff.pages.first
        check_size(self.path, first.imagelength, first.imagewidth)
        self._offset: int | None = None
        if _is_one_plain_image(tiff, first):
            self._offset = first.dataoffsets[0]
            return first, 1
        if _is_one_plain_run(tiff, first):
            series = tiff.series[0]
            self._offset = series.dataoffset
            return first, series.size // (first.imagelength * first.imagewidth)
        pages = self._full_size(tiff)
        for page in pages:
            check_end(self.path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        if len(pages) < (tiff.imagej_metadata or {}).get("images", 1):
            raise InputError(f"{self.path}: cut short; it holds fewer images than it lists")
        self._pages = [page.offset for page in pages]
        return pages[0], len(pages)

    def _full_size(self, tiff: tifffile.TiffFile) -> list[Any]:
        check_count(self.path, len(tiff.pages))
        pages: list[Any] = [page.aspage() for page in tiff.pages]
        for offset in [offset for page in pages for offset in page.subifds or ()][:MOST_VIEWS]:
            tiff.filehandle.seek(offset)
            pages.append(tifffile.TiffPage(tiff, 0))
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
        pages = _without_unmarked_thumbnails(pages)
        for number, page in enumerate(pages, 1):
            if page.shape != pages[0].shape:
                raise InputError(f"{self.path}: page {number} is {page.shape}, but page 1 is {pages[0].shape}")
        return pages

    def _gray_palette(self, page: Any, imagej: bool) -> np.ndarray | None:
        if page.photometric != _PALETTE or page.colormap is None:
            return None
        red, *others = colours = np.array(page.colormap)
        if (red != others).any():
            if imagej:  # There, colours only serve the display.
                return None
            raise InputError(f"{self.path}: has a palette of colours; X-ray images must be gray")
        if page.bitspersample > 8:
            return red
        return (red >> 8 if colours.max() > 255 else red).astype(np.uint8)

    def _calibration(self, page: Any, imagej: dict[str, Any]) -> tuple[float, float]:
        """Return the slope and the intercept from stored numbers to values."""
        if imagej.get("cf") == 0 and "c0" in imagej:
            return float(imagej.get("c1", 1)), float(imagej["c0"])
        if "cf" in imagej and "c0" in imagej:
            raise InputError(f"{self.path}: has an ImageJ calibration that is no straight line; save it as 32 bits")
        # tifffile takes a missing tag for MinIsWhite, which detectors' programs that leave it out do not mean.
        if page.tags.valueof(_PHOTOMETRIC_TAG) == _MIN_IS_WHITE and self._type.kind == "u":
            return -1, 2**page.bitspersample - 1
        return 1, 0

    def _values(self, image: np.ndarray) -> np.ndarray:
        return rescaled(image if self._palette is None else self._palette[image], *self._scale)


def _is_planar(page: Any) -> bool:
    return page.planarconfig == _SEPARATE_PLANES and page.samplesperpixel > 1


def _is_one_plain_image(tiff: tifffile.TiffFile, first: Any) -> bool:
    """Whether the file is a single gray image that needs no decoding. This is told without parsing its series."""
    if first.samplesperpixel != 1 or first.subifds or first.description or tiff.pages.is_multipage:
        return False
    return first.is_final


def _is_one_plain_run(tiff: tifffile.TiffFile, first: Any) -> bool:
    """Whether the file holds nothing but gray images that follow each other and need no decoding."""
    # tifffile saves three or four gray images as the planes of one colour image, unless told not to.
    gray_planes = _is_planar(first) and tiff.is_shaped and len(tiff.pages) == 1
    is_gray = first.samplesperpixel == 1 or gray_planes
    series = tiff.series[0]
    is_all = len(tiff.series) == 1 and len(tiff.pages) <= series.size // first.size and not first.subifds
    return is_all and series.dataoffset is not None and is_gray and not first.is_reduced


def _without_unmarked_thumbnails(pages: list[Any]) -> list[Any]:
    """Drop pages of at most half the width, if they come before or after the images, or one with each."""
    largest = max(pages, key=lambda page: page.imagelength * page.imagewidth)
    small = [2 * page.imagewidth <= largest.imagewidth for page in pages]
    if any(small[1:-1]) and 2 * sum(small) != len(small):
        return pages
    return [page for page, is_small in zip(pages, small, strict=True) if not is_small]
