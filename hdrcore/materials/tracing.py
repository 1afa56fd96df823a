"""Rays through a segmented rough volume: their lengths in each material, and how far those can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.coarse.projector import ForwardProjector
from hdrcore.coarse.sample import Sample
from hdrcore.coarse.volume import RoughFdk
from hdrcore.errors import DataError
from hdrcore.frames import Rays, spread
from hdrcore.hardening.beam import Beam
from hdrcore.hardening.response import steepness
from hdrcore.materials.beam_fit import KnownRays
from hdrcore.materials.linearization import Linearized, PartModel
from hdrcore.materials.scatter import ScatterTerms
from hdrcore.materials.segmentation import HALF_FULL, hidden_material, holder_in, segment
from hdrcore.threads import Workers

_RAYS = 4000  # that a beam is fitted to
_LEAST_RAYS = 200  # valid ones through the part
_TRACED_VIEWS = 23
_TRACED_FAN_VIEWS = 179

# How far the model may be off on a ray, beside the ray's noise.
_LEAST_ERROR = 0.003  # of any line integral, and as a share of it
_SHIFT = 0.15  # the pixels by which a shadow may be off
_GRAZING = 0.05  # the voxels by which a patch of surface may be off
_HIDDEN = 5  # times the error, for a ray that may meet the part outside the field

_VIEWS_THROUGH_AIR = 1.5  # A voxel is air if two views see through it.
_VIEWS_BESIDE = 0.5  # It can be a holder if one view shows it beside the part.
_MOSTLY_STARVED = 0.5  # of the rays deep through an insert. With more, it is opaque.


@dataclass(frozen=True)
class Views:
    """Small views from all round a part: `fused` as they come, and `exposures` on their own scales.

    `fdk` gives their rough volume. They are binned by `factor`.
    """

    fused: Sample
    exposures: Sequence[Sample]
    factor: int
    fdk: RoughFdk

    def corrected(self, model: PartModel) -> Rays:
        """Return the views as a model corrects them."""
        streams = [exposure.rays.stream for exposure in self.exposures]
        geometry = self.fused.geometry
        return Rays(Linearized(streams, geometry, replace(model, factor=1)), geometry)


class Segmented(NamedTuple):
    """`shares[material, z, y, x]`; and a `holder`, as shares of the lightest material. `levels` are their values.

    `beyond` is how many mm of the lightest each traced ray has outside the field; NaN where it surely has none.
    """

    shares: np.ndarray
    holder: np.ndarray
    levels: np.ndarray
    beyond: np.ndarray

    def scattering(self) -> np.ndarray:
        """Return the shares with the holder, and without half-filled voxels: too much would escape from those."""
        solid = self.shares.sum(axis=0)
        shares = self.shares * (solid > HALF_FULL) / np.maximum(solid, HALF_FULL)
        shares[0] += np.maximum(self.holder, 0)
        return shares


class Tracer:
    """Segments the rough volumes of some views, and traces a few of those views through the result.

    Attributes
    ----------
    known
        The voxels that every view sees.
    opaque
        Whether most rays through the densest material have been found starved.
    """

    def __init__(self, views: Views, workers: Workers) -> None:
        geometry = views.fused.geometry
        self.grid = views.fdk.grid
        self.known = views.fdk.trusted
        self.opaque = False
        self._fdk = views.fdk
        self._projector = ForwardProjector(geometry, self.grid, workers)
        count = _TRACED_FAN_VIEWS if geometry.detector[0] == 1 else _TRACED_VIEWS
        self._views = np.array(spread(len(geometry), count))
        self._angles = geometry.angles[self._views]
        self._values = np.array([exposure.values[self._views] for exposure in views.exposures])
        self._weights = np.array([exposure.weights[self._views] for exposure in views.exposures])
        # Noise picks the pixels that stay valid, and gives those that read low more weight. So neighbours decide.
        beside = ndimage.convolve1d(self._weights, np.array([0.5, 0, 0.5]), mode="nearest")
        self._weights = beside * ndimage.minimum_filter(self._weights > 0, (1, 1, 1, 3))
        self._steepness = steepness(views.fused.values[self._views])

    def segment(
        self, volume: np.ndarray, rays: Rays, levels: list[float], last: Segmented | None, held: bool
    ) -> Segmented:
        """Segment a `volume` that was made from `rays`, and has its materials at `levels`.

        A cone beam smears level faces. So what it does to the `last` segmentation is undone, and air is cleared where
        views see through it. Hardening fills hollows, so only what some rays show beside the part can be a holder.
        Inserts may be `held` as they last were: rays filled from a model would wear their edges down.
        """
        if last and self.grid.shape[0] > 1:
            model = np.tensordot(np.array(levels, np.float32), last.shares, 1)
            reprojected = self._projector(self._projector.pack(model), np.arange(len(rays.geometry)))
            volume = volume + model - self._fdk(reprojected)
        values, weights = np.array([rays.stream.read(view) for view in self._views]).swapaxes(0, 1)
        upper_bounds = ndimage.uniform_filter1d(values + 1 / np.sqrt(np.maximum(weights, 1e-6)), 7)
        thin = self.grid.voxel / 2
        shares = segment(volume, levels)
        air = self._projector.seen_in(upper_bounds < thin * levels[0], self._views) > _VIEWS_THROUGH_AIR
        shares *= ~air
        solid = shares.sum(axis=0)
        if last and held:
            shares[0] = np.maximum(solid - last.shares[1:].sum(axis=0), 0)
            shares[1:] = last.shares[1:]

        free = ~air & (solid == 0)
        beside = self._projector.seen_in(self._project(solid) < thin, self._views) > _VIEWS_BESIDE
        holder = holder_in(volume, free & beside & self.known, levels[0]) * free

        beyond = np.full(values.shape, np.nan, np.float32)
        hidden = hidden_material(solid > HALF_FULL, self.known)
        if hidden.any():
            outside = (values - self._project(volume * self.known)) / levels[0]
            beyond = np.where(self._project(hidden) > self.grid.voxel, outside, beyond)
        return Segmented(shares, holder, np.array(levels, np.float32), beyond)

    def trace(self, part: Segmented, terms: ScatterTerms, beam: Beam | None) -> KnownRays:
        """Return rays of all thicknesses. `beam` is the last one that was fitted."""
        lengths = np.maximum([self._project(share * self.known) for share in part.shares], 0)
        lengths[0] = np.maximum(lengths[0] + np.nan_to_num(part.beyond), 0)
        holder = np.maximum(self._project(part.holder), 0) if part.holder.any() else np.zeros_like(lengths[0])
        edges = np.maximum(self._project(_surface(part) * self.known), 0)

        errors, trust = self._errors(part, edges)
        if len(lengths) > 1:
            self._drop_opaque_rays(errors, lengths[-1])
        valid = errors.min(axis=0) < np.inf
        if np.count_nonzero(valid & lengths.any(axis=0)) < _LEAST_RAYS:
            raise DataError("too few valid rays pass through the part")
        picked = _pick(lengths, valid * trust)

        # Glare that is made from the data would explain them by itself, so it is made from the last model.
        if beam:
            primary = beam.transmission(np.array([lengths[0] + holder, *lengths[1:]]))
        else:
            primary = np.zeros_like(self._values)
        lengths, values, errors = (
            images.reshape(len(images), -1)[:, picked] for images in (lengths, self._values, errors)
        )
        scatter = terms.at(primary, self._angles, picked)
        return KnownRays(lengths.T, values, errors, scatter, holder.ravel()[picked], edges.ravel()[picked])

    def _errors(self, part: Segmented, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rays' errors from noise and model, `[exposure, view, row, column]`; and their trust, up to 1."""
        least = _LEAST_ERROR * (1 + np.abs(self._values))
        grazing = _GRAZING * part.levels[0] * (edges - 4 * self.grid.voxel)
        model_error = least + np.maximum(_SHIFT * self._steepness, grazing)
        model_error *= np.where(np.isnan(part.beyond), 1, _HIDDEN)
        errors = np.sqrt(model_error**2 + 1 / np.maximum(self._weights, 1e-12))
        return np.where(self._weights > 0, errors, np.inf), least[-1] / model_error[-1]

    def _drop_opaque_rays(self, errors: np.ndarray, insert_lengths: np.ndarray) -> None:
        """Note whether the densest material is opaque. If so, give all rays through it an infinite error."""
        deep = insert_lengths > 2 * self.grid.voxel
        if not deep.any():
            return
        if np.mean(errors.min(axis=0)[deep] == np.inf) > _MOSTLY_STARVED:
            self.opaque = True
        if self.opaque:
            errors[:, insert_lengths > 0] = np.inf

    def _project(self, volume: np.ndarray) -> np.ndarray:
        return self._projector(self._projector.pack(volume), self._views)


def _surface(part: Segmented) -> np.ndarray:
    """Return how much surface each voxel holds. It counts by its step, which is 1 from air to the lightest material."""
    solid = np.tensordot(part.levels / part.levels[0], part.shares, 1)
    return np.sqrt(sum(np.gradient(solid, axis=axis) ** 2 for axis in range(3) if solid.shape[axis] > 1))


def _pick(lengths: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Return the flat indices of some rays. Rare mixtures of lengths, and trusted rays, are preferred."""
    kinds = np.zeros(trust.shape, int)
    for material, length in enumerate(lengths):
        steps = 12 if material == 0 else 3
        kinds = kinds * (steps + 1) + np.ceil(steps * length / (length.max() + 1e-6)).astype(int)
    frequency = np.bincount(kinds.ravel(), trust.ravel())[kinds]
    chance = np.cumsum(trust / (frequency**0.7 + 1e-30))
    return np.unique(np.searchsorted(chance / chance[-1], (np.arange(_RAYS) + 0.5) / _RAYS))
