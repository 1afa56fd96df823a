"""The step that removes ring artefacts."""

from dataclasses import dataclass

import numpy as np

from hdrcore.detector.rings import find_rings
from hdrcore.frames import Frame
from hdrcore.geometry.coverage import Coverage
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Position
from hdrcore.pipeline.fitting.streams import build_position

_SHORT_ARC = 179  # degrees. On no more than this, the part's own shadow hardly moves.


@dataclass(frozen=True)
class Rings:
    """A fixed pattern, to be taken off every view."""

    pattern: np.ndarray

    def __call__(self, view: int, frame: Frame) -> Frame:
        return Frame(frame.values - self.pattern, frame.weights)

    def describe(self) -> dict[str, float]:
        """Return its size, for the report."""
        return {"rms": float(self.pattern.std())}


def remove_rings(position: Position, fitting: Fitting) -> Position:
    """Find the pattern that all views share."""
    corrected_already = fitting.scan.exposures[0].weights is not None  # as are projections that hdrcore wrote
    if corrected_already or Coverage.of(position.angles).degrees <= _SHORT_ARC:
        return position
    pattern = find_rings(build_position(position), fitting.workers, fitting.settings.preview)
    return position.corrected("rings", None if pattern is None else Rings(pattern))
