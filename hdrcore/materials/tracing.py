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
from hdrcore.materials.segmentation import hidden_material, holder_in, segment
from hdrcore.threads import Workers

_RAYS = 4000
_LEAST_DOUBT = 0.003  # of any line integral, and as a share of it
_SHIFT, _GRAZING = 0.15, 0.05  # the pixels by which a shadow may be off; the voxels by which a patch of surface may
_HIDDEN = 5  # times the doubt, for a ray that may meet the part outside the field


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
        streams, geometry = [one.rays.stream for one in self.exposures], self.fused.geometry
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
        shares = self.shares * (solid > 0.5) / np.maximum(solid, 0.5)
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
        self.grid, self.opaque = views.fdk.grid, False
        self._fdk = views.fdk
        self.known = views.fdk.trusted
        self._views = np.array(spread(len(geometry), 179 if geometry.detector[0] == 1 else 23))
        self._shadows, self._angles = ForwardProjector(geometry, self.grid, workers), geometry.angles[self._views]
        self._values = np.array([one.values[self._views] for one in views.exposures])
        self._weights = np.array([one.weights[self._views] for one in views.exposures])
        # Noise picks the pixels that stay valid, and gives those that read low more weight. So neighbours decide.
        beside = ndimage.convolve1d(self._weights, np.array([0.5, 0, 0.5]), mode="nearest")
        self._weights = beside * ndimage.minimum_filter(self._weights > 0, (1, 1, 1, 3))
        self._steps = steepness(views.fused.values[self._views])

    def segment(
        self, volume: np.ndarray, rays: Rays, levels: list[float], last: Segmented | None, held: bool
    ) -> Segmented:
        """Segment a `volume` that was made from `rays`, and has its materials at `levels`.

        A cone beam smears level faces. So what it does to the `last` segmentation is undone, and air is cleared where
        views see through it. Hardening fills hollows, so only what some rays show beside the part can be a holder.
        Inserts may be `held` as they last were: rays filled from a model would wear their edges down.
        """
        if last and self.grid.shape[0] > 1:
            model, geometry = np.tensordot(np.array(levels, np.float32), last.shares, 1), rays.geometry
            again = self._shadows(self._shadows.pack(model), np.arange(len(geometry)))
            volume = volume + model - self._fdk(again)
        values, weights = np.array([rays.stream.read(view) for view in self._views]).swapaxes(0, 1)
        most, thin = ndimage.uniform_filter1d(values + 1 / np.sqrt(np.maximum(weights, 1e-6)), 7), self.grid.voxel / 2
        shares, air = segment(volume, levels), self._shadows.seen_in(most < thin * levels[0], self._views) > 1.5
        shares *= ~air
        solid = shares.sum(axis=0)
        if last and held:
            shares[0], shares[1:] = np.maximum(solid - last.shares[1:].sum(axis=0), 0), last.shares[1:]
        free = ~air & (solid == 0)
        beside = self._shadows.seen_in(self._project(solid) < thin, self._views) > 0.5
        beyond = np.full(values.shape, np.nan, np.float32)
        if (hidden := hidden_material(solid > 0.5, self.known)).any():
            outside = (values - self._project(volume * self.known)) / levels[0]
            beyond = np.where(self._project(hidden) > self.grid.voxel, outside, beyond)
        return Segmented(
            shares,
            holder_in(volume, free & beside & self.known, levels[0]) * free,
            np.array(levels, np.float32),
            beyond,
        )

    def trace(self, part: Segmented, terms: ScatterTerms, beam: Beam | None) -> KnownRays:
        """Return rays of all thicknesses. `beam` is the last one that was fitted."""
        lengths, voxel = np.maximum([self._project(share * self.known) for share in part.shares], 0), self.grid.voxel
        lengths[0] = np.maximum(lengths[0] + np.nan_to_num(part.beyond), 0)
        holder = np.maximum(self._project(part.holder), 0) if part.holder.any() else np.zeros_like(lengths[0])
        edges = np.maximum(self._project(_surface(part) * self.known), 0)
        least = _LEAST_DOUBT * (1 + np.abs(self._values))
        doubt = least + np.maximum(_SHIFT * self._steps, _GRAZING * part.levels[0] * (edges - 4 * voxel))
        doubt *= np.where(np.isnan(part.beyond), 1, _HIDDEN)
        errors = np.where(self._weights > 0, np.sqrt(doubt**2 + 1 / np.maximum(self._weights, 1e-12)), np.inf)
        if len(lengths) > 1 and (deep := lengths[-1] > 2 * voxel).any():
            self.opaque |= bool(np.mean(errors.min(axis=0)[deep] == np.inf) > 0.5)
            errors[:, self.opaque & (lengths[-1] > 0)] = np.inf
        if np.count_nonzero((valid := errors.min(axis=0) < np.inf) & lengths.any(axis=0)) < 200:
            raise DataError("too few valid rays pass through the part")
        picked = _pick(lengths, valid * (least / doubt)[-1])
        # Glare that is made from the data would explain them by itself, so it is made from the last model.
        primary = beam.passed(np.array([lengths[0] + holder, *lengths[1:]])) if beam else np.zeros_like(self._values)
        lengths, values, errors = (x.reshape(len(x), -1)[:, picked] for x in (lengths, self._values, errors))
        scatter = terms.at(primary, self._angles, picked)
        return KnownRays(lengths.T, values, errors, scatter, holder.ravel()[picked], edges.ravel()[picked])

    def _project(self, volume: np.ndarray) -> np.ndarray:
        return self._shadows(self._shadows.pack(volume), self._views)


def _surface(part: Segmented) -> np.ndarray:
    """Return how much surface each voxel holds. It counts by its step, which is 1 from air to the lightest material."""
    solid = np.tensordot(part.levels / part.levels[0], part.shares, 1)
    return np.sqrt(sum(np.gradient(solid, axis=axis) ** 2 for axis in range(3) if solid.shape[axis] > 1))


def _pick(lengths: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Return the flat indices of some rays. Rare mixtures of lengths, and trusted rays, are preferred."""
    kinds = np.zeros(trust.shape, int)
    for length, count in zip(lengths, (12, *[3] * (len(lengths) - 1)), strict=True):
        kinds = kinds * (count + 1) + np.ceil(count * length / (length.max() + 1e-6)).astype(int)
    chance = np.cumsum(trust / (np.bincount(kinds.ravel(), trust.ravel())[kinds] ** 0.7 + 1e-30))
    return np.unique(np.searchsorted(chance / chance[-1], (np.arange(_RAYS) + 0.5) / _RAYS))
