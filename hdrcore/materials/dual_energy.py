"""Dual energy CT: density and effective atomic number from two or more voltages.

This is basis material decomposition on the projections. Any material is taken as a mixture of two, as Alvarez and
Macovski proposed. That fails near an absorption edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from hdrcore.frames import Frame, Stream
from hdrcore.geometry import Geometry
from hdrcore.jit.decompose import decompose
from hdrcore.jit.linearize import subtract_scatter
from hdrcore.materials.linearization import PartModel
from hdrcore.materials.metal import CoarseShadow
from hdrcore.materials.scatter import ScatterTerms
from hdrcore.materials.tracing import Views
from hdrcore.physics.elements import Elements, electrons_per_gram, nearest_element
from hdrcore.physics.transport import Medium
from hdrcore.threads import Workers

_LIGHT = 6.0  # the atomic number of the light basis material
_HEAVY = 24.0  # that of the heavy one
_NUMBERS = np.geomspace(3, 50, 120)  # those that a map can hold
_SCATTERERS = (6, 13, 22, 29, 42)  # Rayleigh scatter is no mixture of two: it takes elements near the true one.
_DEPTH = 2.0  # the line integral behind which materials are compared
_SMOOTH = 1.5  # voxels. The atomic number is a ratio of small differences, and too noisy without this.
_AIR = 0.15  # moles of electrons a cm^3, about 0.3 g, under which there is no atomic number
_PHOTONS = (200_000, 1_500_000)  # in each round of simulating scatter
_THROUGH = 0.1  # of the largest line integrals. A ray with more passes through the part.


@dataclass(frozen=True, eq=False)
class Decomposition:
    """How the rays of a part are split into two amounts, and what those mean.

    The first counts electrons of the part's `usual` mixture, which is a share of the heavy material. The second counts
    those that are heavy instead of light.
    """

    model: PartModel
    usual: float = 0.3

    @cached_property
    def bases(self) -> np.ndarray:
        """`[2, energy]`: the attenuation of one of each amount."""
        light = self._elements.per_electron(_LIGHT)
        heavy = self._elements.per_electron(_HEAVY)
        return np.array([light + self.usual * (heavy - light), heavy - light])

    def amounts(self, attenuations: np.ndarray) -> np.ndarray:
        """Return `[2, material]` for `[material, energy]`: the amounts that the exposures would take them for."""
        return np.linalg.lstsq(self._hardened_spectra @ self.bases.T, self._hardened_spectra @ attenuations.T, 1e-9)[0]

    def maps(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the density in g/cm^3 and the atomic number of a slice of both amounts. Air has the number 0."""
        total = ndimage.gaussian_filter(first, _SMOOTH)
        heavy = ndimage.gaussian_filter(second, _SMOOTH)
        ratios, totals = self._scale
        number = np.interp(heavy / np.maximum(total, _AIR), ratios, _NUMBERS)
        density = first / np.interp(number, _NUMBERS, totals * electrons_per_gram(_NUMBERS))
        return density.astype(np.float32), np.where(np.minimum(first, total) > _AIR, number, 0).astype(np.float32)

    def as_elements(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return `[element, z, y, x]` for volumes of both amounts: the electrons of each of some elements."""
        total = ndimage.gaussian_filter(first, 1)
        heavy = ndimage.gaussian_filter(second * (first != 0), 1)
        ratio = heavy / np.maximum(total, _AIR)
        ratios, totals = self._scale
        electrons = np.maximum(first, 0) / np.interp(ratio, ratios, totals)
        # A voxel's electrons are shared between the two elements whose ratios lie nearest to its own.
        steps = np.interp(_SCATTERERS, _NUMBERS, ratios)
        return np.array([(electrons * np.interp(ratio, steps, hat)).astype(np.float32) for hat in np.eye(len(steps))])

    @cached_property
    def misread(self) -> np.ndarray:
        """The matrix that takes both amounts to what they would seem, were the softest exposure's values 1% high."""
        beam = self.model.beam
        seen = self._hardened_spectra @ self.bases.T
        high = seen.copy()
        high[(beam.spectra @ beam.kev).argmin()] *= 1.01
        return np.linalg.lstsq(seen, high, 1e-9)[0]

    def sensitivity(self) -> float:
        """Return the share by which such an error of 1% would move the atomic number of aluminium."""
        first, second = self.misread @ self.amounts(self._elements.per_electron(13)[None])[:, 0]
        if not first > 0:
            return 1.0
        return abs(float(np.interp(second / first, self._scale[0], _NUMBERS)) / 13 - 1)

    @cached_property
    def _elements(self) -> Elements:
        return Elements(self.model.beam.kev)

    @cached_property
    def _hardened_spectra(self) -> np.ndarray:
        """`[exposure, energy]`: the spectra, hardened by a typical thickness of the usual mixture."""
        spectra = self.model.beam.spectra
        usual = self.bases[0]
        hardened = spectra * np.exp(-np.minimum(_DEPTH / 2 * usual / (spectra @ usual).min(), 600))
        return hardened / hardened.sum(axis=1, keepdims=True)

    @cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        """For a mole of electrons of each of the atomic numbers: the ratio of both amounts, and the first."""
        first, second = self.amounts(np.array([self._elements.per_electron(z) for z in _NUMBERS]))
        first = np.maximum(first, 0.05)
        return np.maximum.accumulate(second / first), first


class Decomposed(Stream):
    """One of the two amounts along each ray, in mm times moles of electrons a cm^3.

    `exposures` have the rays of `geometry`, or are binned from them.
    """

    def __init__(self, exposures: Sequence[Stream], geometry: Geometry, split: Decomposition, which: int) -> None:
        model = split.model
        inserts = model.inserts
        self.shape = exposures[0].shape
        self._exposures = exposures
        self._which = which
        self._model = model
        self._angles = geometry.angles
        self._spectra = np.ascontiguousarray(model.beam.spectra, np.float32)
        self._bases = np.ascontiguousarray(split.bases, np.float32)
        self._insert_shadow = CoarseShadow(inserts.shares, inserts.grid, geometry, model.factor) if inserts else None
        self._heavy_per_mm = np.float32(split.amounts(model.beam.attenuations[-1:])[1, 0])  # in the inserts

    def read(self, view: int) -> Frame:
        shape = self.shape[1:]
        pixels = shape[0] * shape[1]
        scatter = self._model.scatter_at(self._angles[view], shape)
        zeros = self._model.beam.zeros.astype(np.float32)
        values, weights = np.empty((2, len(self._exposures), pixels), np.float32)
        for k, stream in enumerate(self._exposures):
            frame = stream.read(view)
            subtract_scatter(
                frame.values.ravel(), frame.weights.ravel(), scatter[k].ravel(), zeros[k], values[k], weights[k]
            )
        if self._insert_shadow:
            likely_heavy = self._heavy_per_mm * self._insert_shadow(view, shape).ravel()
        else:
            likely_heavy = np.zeros(pixels, np.float32)
        amounts = np.empty((2, pixels), np.float32)
        decompose(values, weights, self._spectra, self._bases, likely_heavy, amounts)
        return Frame(amounts[self._which].reshape(shape), np.ones(shape, np.float32))


def fit_decomposition(views: Views, model: PartModel, modelled: bool, workers: Workers) -> tuple[Decomposition, float]:
    """Return how to split a part's rays, and the share of them that fewer than two exposures measure.

    Unless the part is `modelled`, its scatter is worked out here, from rough volumes of both amounts.
    """
    through = views.fused.values > _THROUGH * np.quantile(views.fused.values, 0.99)
    measurements = np.count_nonzero([exposure.weights[through] > 0 for exposure in views.exposures], axis=0)
    measured_once = float(np.mean(measurements < 2))
    if not modelled:
        return _from_rough_volumes(views, model, workers), measured_once
    first, second = Decomposition(model, 0).amounts(model.beam.attenuations[:1])[:, 0]
    return Decomposition(model, float(np.clip(second / first, 0, 2))), measured_once


def _from_rough_volumes(views: Views, model: PartModel, workers: Workers) -> Decomposition:
    """Return the decomposition with the usual mixture and the scatter that rough volumes of both amounts give."""
    beam = model.beam
    geometry = views.fused.geometry
    streams = [exposure.rays.stream for exposure in views.exposures]
    terms = ScatterTerms.of(views.exposures)
    split = Decomposition(model)
    rounds = _PHOTONS if beam.scatter[:, 0].any() else (0,)
    for photons in rounds:
        unbinned = replace(split, model=replace(split.model, factor=1))
        total, heavy = (views.fdk(Decomposed(streams, geometry, unbinned, which)) for which in (0, 1))
        solid = ndimage.gaussian_filter(total, 0.7) > _AIR
        if photons:
            elements = tuple(nearest_element(number, 1) for number in _SCATTERERS)
            medium = Medium(split.as_elements(total * solid, heavy), geometry.default_grid(), elements)
            terms = terms.with_part(medium, beam, photons, workers)
        usual = float(np.clip(split.usual + heavy[solid].sum() / (total[solid].sum() + 1e-9), 0, 3))
        scatter = terms.field(beam) if beam.scatter.any() else None
        split = Decomposition(replace(model, scatter=scatter), usual)
    return split
