"""Slices in three directions, as small pictures for the page."""

import base64
import io
import math
from functools import partial, reduce
from typing import Any

import numpy as np
from PIL import Image

from hdrcore.geometry import Grid
from hdrcore.geometry.grid import coarser
from hdrcore.io.volumes.common import Planes, Share, planes
from hdrcore.report.slices import THIN
from hdrcore.threads import blocks

BYTES = 6_000_000
"""The most that all slices take, before they are encoded in base64."""

_SLICES = 48  # in each direction
_PIXELS = 512  # along a picture's longest side
_THIN_PIXELS = 2048  # The same for a thin volume, which has few pictures.
_THUMBNAIL = 384**3  # voxels
_SAMPLED_SLICES = 8  # at most, to find the span of values
_SAMPLED_PIXELS = 50_000  # of each of those
_SPAN_QUANTILES = (0.002, 0.9995)
_SPAN_BELOW_ZERO = 0.25  # The most that the span reaches below zero, as a share of its top.
_WINDOW_BELOW_ZERO = 0.1  # The same, for the gray window with which the page opens.
_HEADROOM = 1.15
_PNG_PIXELS_A_BYTE = 2  # A picture with more pixels for each byte of its budget is not tried as a PNG.
_JPEG_QUALITIES = (88, 70, 40)
_LEAST_PIXELS = 16  # A picture that is narrower is not shrunk further.


def encoded(image: np.ndarray, most: float) -> str:
    """Return an 8-bit image as a data URL of at most about so many bytes: without loss, if that is possible."""
    picture = Image.fromarray(image)
    encodings: list[dict[str, Any]] = []
    if picture.width * picture.height < _PNG_PIXELS_A_BYTE * most:
        encodings.append({"format": "png", "compress_level": 3})
    encodings += [{"format": "jpeg", "quality": quality} for quality in _JPEG_QUALITIES]
    while True:
        for encoding in encodings:
            data = io.BytesIO()
            picture.save(data, **encoding)
            if data.tell() <= most or max(picture.size) < _LEAST_PIXELS:
                return f"data:image/{encoding['format']};base64,{base64.b64encode(data.getvalue()).decode()}"
        picture = picture.reduce(2)


def in_bytes(values: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Return values as counts from 0 to 255 over a span."""
    return ((values - np.float32(span[0])) * np.float32(255 / (span[1] - span[0])) + 0.5).clip(0, 255).astype(np.uint8)


def thumbnail(volume: Planes, grid: Grid, share: Share) -> tuple[Planes, Grid]:
    """Return a volume to draw pictures from: a large one is shrunk by tasks, so that no one process reads it all."""
    if math.prod(grid.shape) <= 8 * _THUMBNAIL:
        return volume, grid
    factor = math.ceil((math.prod(grid.shape) / _THUMBNAIL) ** (1 / 3))
    return np.array(share(partial(_shrunk, volume, factor), blocks(grid.shape[0], factor))), coarser(grid, factor)


def _shrunk(volume: Planes, factor: int, run: range) -> np.ndarray:
    """Return the mean of a run of slices, binned by `factor`."""
    mean = reduce(np.add, planes(volume, run)) / np.float32(len(run))
    mean = np.pad(mean, [(0, -size % factor) for size in mean.shape], "edge")
    return mean.reshape(-1, factor, mean.shape[1] // factor, factor).mean(axis=(1, 3))


def slice_stacks(volume: Planes, grid: Grid) -> dict[str, Any]:
    """Return evenly spaced slices across z, y and x, from one pass over a volume; and the values that they span."""
    thin = grid.shape[0] <= THIN
    factor = math.ceil(max(grid.shape) / (_THIN_PIXELS if thin else _PIXELS))
    picks = [np.unique(((np.arange(_SLICES) + 0.5) * count / _SLICES).astype(int)) for count in grid.shape]
    span = _value_span(volume, grid, picks[0])
    low, high = span
    pictures = _pictures(volume, grid, picks, factor, span)

    corner = grid.origin - grid.voxel / 2
    sides = np.ceil(np.array(grid.shape[::-1]) / factor) * factor * grid.voxel
    stacks = []
    for normal, indices, images in zip((2, 1, 0), picks, pictures, strict=False):
        axes = [axis for axis in range(3) if axis != normal]
        stacks.append(
            {
                "normal": normal,
                "axes": axes,
                "places": (grid.origin[normal] + grid.voxel * indices).tolist(),
                "corner": corner[axes].tolist(),
                "sides": sides[axes].tolist(),
                "images": images,
            }
        )
    return {"span": span, "window": [max(low, -_WINDOW_BELOW_ZERO * abs(high)), high], "stacks": stacks}


def _value_span(volume: Planes, grid: Grid, slices: np.ndarray) -> tuple[float, float]:
    """Return the values that become black and white, from a few of the `slices`. Extreme voxels do not set them."""
    _, ny, nx = grid.shape
    slices = slices[:: 1 + len(slices) // _SAMPLED_SLICES]
    values = np.concatenate([volume[z].ravel()[:: 1 + ny * nx // _SAMPLED_PIXELS] for z in slices])
    low, high = np.quantile(values, _SPAN_QUANTILES).tolist()
    low = min(max(low, -_SPAN_BELOW_ZERO * abs(high)), 0.0)
    if high <= 0:
        high = float(values.max())
    if high > 0:
        return low, _HEADROOM * high
    return low, low + 1


def _pictures(
    volume: Planes, grid: Grid, picks: list[np.ndarray], factor: int, span: tuple[float, float]
) -> list[list[str]]:
    """Return data URLs of the slices picked across z, y and x, binned by `factor`. A thin volume has only the first."""
    nz, ny, nx = grid.shape
    z_picks, y_picks, x_picks = picks
    thin = nz <= THIN
    most_bytes = BYTES / (len(z_picks) if thin else sum(map(len, picks)))
    height = math.ceil(nz / factor)
    across_z = []
    across_y = np.empty((len(y_picks), height, math.ceil(nx / factor)), np.uint8)
    across_x = np.empty((len(x_picks), height, math.ceil(ny / factor)), np.uint8)
    for z in range(nz):
        # Of each few slices only the middle one is read, unless it is shown itself.
        row = z // factor
        middle = min(row * factor + factor // 2, nz - 1)
        if z not in z_picks and z != middle:
            continue
        plane = volume[z]
        if z in z_picks:
            image = in_bytes(_binned(_binned(plane, factor, 0), factor, 1), span)
            across_z.append(encoded(image[::-1], most_bytes))
        across_y[:, row] = in_bytes(_binned(plane[y_picks], factor, 1), span)
        across_x[:, row] = in_bytes(_binned(plane[:, x_picks].T, factor, 1), span)
    if thin:
        return [across_z]
    return [across_z, *([encoded(image[::-1], most_bytes) for image in stack] for stack in (across_y, across_x))]


def _binned(image: np.ndarray, factor: int, axis: int) -> np.ndarray:
    """Return the means of `factor` pixels along one axis. The last pixel is repeated to fill the last bin."""
    if factor == 1:
        return image
    size = image.shape[axis]
    starts = np.arange(0, size, factor)
    return reduce(np.add, (image.take(np.minimum(starts + k, size - 1), axis) for k in range(factor))) / factor
