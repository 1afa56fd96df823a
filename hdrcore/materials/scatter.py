"""Scatter correction: the shapes that scatter can have in one scan. How much there is of each is left to the fit.

The part's own scatter comes from a Monte Carlo simulation. The detector's veiling glare is a blur of the primary
signal, and the cabinet adds an even background. `SCATTER` in `hardening/beam.py` lists the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from hdrcore.coarse.projector import trimmed
from hdrcore.coarse.sample import Sample
from hdrcore.frames import spread
from hdrcore.geometry import Geometry
from hdrcore.hardening.beam import SCATTER, Beam
from hdrcore.materials.segmentation import HALF_FULL
from hdrcore.physics.scatter import ScatterField, resized, scatter_field
from hdrcore.physics.transport import Medium, Transport
from hdrcore.threads import Workers

_CELLS = 48  # along the detector's longer side; twice as many on a single row
_GLARE = {"near_glare": 0.03, "far_glare": 0.1, "even": np.inf}  # widths, as shares of that side
_GLARE_ROUNDS = 4  # of the deconvolution that takes glare out of the signal
_SIMULATED_CELLS = 24
_SIMULATED_VIEWS = 32
_LEAST_ROWS = 0.1  # A detector with fewer rows for each column shows too little of what scatters.


@dataclass(frozen=True, eq=False)
class ScatterTerms:
    """`signals[exposure, view, row, column]` on coarse cells, their rays' `geometry`, and any simulated scatter."""

    signals: np.ndarray
    geometry: Geometry
    part: ScatterField | None = None

    @classmethod
    def of(cls, exposures: Sequence[Sample]) -> Self:
        """Take the signals from small views. Where an exposure saturates, the dimmest one stands in."""
        geometry = exposures[0].geometry
        detector = np.array(geometry.detector)
        along_longer_side = 2 * _CELLS if detector[0] == 1 else _CELLS
        cells = np.minimum(np.ceil(along_longer_side * detector / detector.max()), detector).astype(int)
        signals = np.empty((len(exposures), len(geometry), *cells), np.float32)
        for k, view in np.ndindex(signals.shape[:2]):
            values = np.where(exposures[k].weights[view] == 0, exposures[0].values[view], exposures[k].values[view])
            signals[k, view] = resized(np.exp(-np.maximum(values, -1)), signals.shape[2:])
        return cls(signals, geometry)

    def possible(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return those of some terms that this scan has a shape for."""
        return tuple(name for name in names if name != "part" or self.part)

    def with_part(self, medium: Medium, beam: Beam, photons: int, workers: Workers) -> Self:
        """Return the terms with the part's own scatter, unless the detector is a line or stands in the part."""
        geometry = self.geometry
        rows, columns = geometry.detector
        shares, grid = trimmed(medium.shares, medium.grid)
        _, y, x = grid.coordinates()
        normal = np.cross(geometry.row_step[0], geometry.column_step[0])
        axis_to_detector = abs(geometry.centre[0] @ normal) / np.linalg.norm(normal)
        beyond_detector = np.hypot(x, y)[0] > axis_to_detector
        if rows < _LEAST_ROWS * columns or (shares.sum(axis=0) > HALF_FULL)[:, beyond_detector].any():
            return self
        transport = Transport(Medium(shares, grid, medium.materials), beam.kev, beam.spectra)
        views = geometry[spread(len(geometry), _SIMULATED_VIEWS)]
        return replace(self, part=scatter_field(transport, views, _SIMULATED_CELLS, photons, 1, workers))

    def at(self, primary: np.ndarray, angles: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Return `[exposure, ray, term]` at flat indices into some views, whose `primary` signal is given."""
        coarse = resized(primary, self.signals.shape[2:])
        terms = (resized(self._term(name, coarse, angles), primary.shape[2:]) for name in SCATTER)
        return np.stack([term.reshape(len(term), -1)[:, pixels] for term in terms], axis=-1)

    def field(self, beam: Beam) -> ScatterField:
        """Return the sum of the terms in a beam's amounts. Glare comes from what the signal is without it."""
        angles = self.geometry.angles
        amounts = beam.scatter.T[..., None, None, None].astype(np.float32)
        used = {name: amount for name, amount in zip(SCATTER, amounts, strict=True) if amount.any()}
        glare = {name: used.pop(name) for name in _GLARE if name in used}
        signals = self.signals * np.exp(beam.zeros).astype(np.float32)[:, None, None, None]
        fixed = sum((amount * self._term(name, signals, angles) for name, amount in used.items()), 0 * signals)
        if not glare:
            return ScatterField(fixed, angles)

        glare_share = sum(glare.values())
        primary = (signals - fixed) / (1 + glare_share)
        for _ in range(_GLARE_ROUNDS):
            total = fixed + sum(amount * self._term(name, primary, angles) for name, amount in glare.items())
            primary += (signals - total - primary) / (1 + glare_share / 2)
        return ScatterField(total, angles)

    def _term(self, name: str, primary: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Return a unit amount of one term, in the shape of the `[exposure, view, row, column]` primary signal."""
        rows, columns = primary.shape[2:]
        if name == "part" and self.part:
            return np.stack([self.part.at(angle, (rows, columns)) for angle in angles], axis=1)
        if name.endswith("glare"):
            width = _GLARE[name] * max(rows, columns)
            return _blur_matrix(rows, width) @ primary @ _blur_matrix(columns, width).T
        turn = np.radians(angles)[:, None, None]
        uniform = {
            "even": primary.mean(axis=(2, 3), keepdims=True),
            "background": 1,
            "swing_cos": np.cos(turn),
            "swing_sin": np.sin(turn),
        }
        return np.broadcast_to(np.float32(uniform.get(name, 0)), primary.shape)


def _blur_matrix(cells: int, width: float) -> np.ndarray:
    """Return the matrix of a Gaussian blur along so many cells."""
    return ndimage.gaussian_filter1d(np.eye(cells, dtype=np.float32), width, 0, mode="nearest")
