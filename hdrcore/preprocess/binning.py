"""Binning."""

import numpy as np

from hdrcore.jit.binning import bin_image, bin_weights
from hdrcore.stream import Frame, Stream


class Binned(Stream):
    """Another stream with blocks of pixels averaged, to go with `Geometry.binned`."""

    def __init__(self, stream: Stream, factor: int) -> None:
        views, rows, columns = stream.shape
        self.source, self.factor = stream, factor
        self._block = (min(factor, rows), min(factor, columns))
        self.shape = (views, rows // self._block[0], columns // self._block[1])

    def read(self, view: int) -> Frame:
        frame = Frame(np.empty(self.shape[1:], np.float32), np.empty(self.shape[1:], np.float32))
        values, weights = self.source.read(view)
        bin_image(values, *self._block, frame.values)
        bin_weights(weights, *self._block, frame.weights)
        return frame


def binned(stream: Stream, factor: int) -> Stream:
    """Return a stream binned by `factor`, which may be 1."""
    return stream if factor == 1 else Binned(stream, factor)
