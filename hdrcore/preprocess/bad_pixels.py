"""Pixels that are dead or hot."""

import numpy as np

from hdrcore.frames import Stream, spread
from hdrcore.jit.outliers import clear_sound
from hdrcore.threads import Workers


def find_bad_pixels(stream: Stream, workers: Workers) -> np.ndarray:
    """Return the `[row, column]` mask of pixels that are dead or hot in all of several views."""
    suspect = np.full(stream.shape[1:], stream.shape[0] >= 7)
    for frame in workers.each(stream.read, spread(stream.shape[0], 7)):
        clear_sound(*frame, suspect)
    return suspect
