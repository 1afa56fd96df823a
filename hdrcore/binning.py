"""Detector binning: blocks of pixels are averaged into larger ones."""

import numpy as np

from hdrcore.frames import Computed, Frame, Stream
from hdrcore.jit.binning import bin_image, bin_weights


def binned(stream: Stream, factor: int) -> Stream:
    """Return a stream with blocks of pixels averaged, to go with `Geometry.binned`."""
    views, rows, columns = stream.shape
    if factor == 1:
        return stream
    down = min(factor, rows)
    across = min(factor, columns)
    shape = rows // down, columns // across

    def read(view: int) -> Frame:
        values, weights = stream.read(view)
        frame = Frame(np.empty(shape, np.float32), np.empty(shape, np.float32))
        bin_image(values, down, across, frame.values)
        bin_weights(weights, down, across, frame.weights)
        return frame

    return Computed((views, *shape), read)
