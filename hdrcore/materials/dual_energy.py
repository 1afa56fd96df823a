"""Density and effective atomic number from two or more voltages, decomposed on the projections.

Any material is taken as a mixture of two, as Alvarez and Macovski proposed. That fails near an absorption edge.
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
from hdrcore.materials.linearization import CoarseShadow, PartModel
from hdrcore.materials.scatter import ScatterTerms
from hdrcore.materials.tracing import Views
from hdrcore.physics.elements import Elements, electrons_per_gram, nearest_element
from hdrcore.physics.transport import Medium
from hdrcore.threads import Workers

_LIGHT, _HEAVY = 6.0, 24.0  # the atomic numbers of the two materials
_NUMBERS = np.geomspace(3, 50, 120)  # those that a map can hold
_SCATTERERS = (6, 13, 22, 29, 42)  # Rayleigh scatter is no mixture of two: it takes elements near the true one.
_DEPTH = 2.0  # the line integral behind which materials are compared
_SMOOTH = 1.5  # voxels. The atomic number is a ratio of small differences, and too noisy without this.
_AIR = 0.15  # moles of electrons a cm^3, about 0.3 g, under which there is no atomic number
_PHOTONS = (200_000, 1_500_000)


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
        light, heavy = (self._elements.per_electron(z) for z in (_LIGHT, _HEAVY))
        return np.array([light + self.usual * (heavy - light), heavy - light])

    def amounts(self, attenuations: np.ndarray) -> np.ndarray:
        """Return `[2, material]` for `[material, energy]`: the amounts that the exposures would take them for."""
        return np.linalg.lstsq(self._seen @ self.bases.T, self._seen @ attenuations.T, 1e-9)[0]

    def maps(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the density in g/cm^3 and the atomic number of a slice of both amounts. Air has the number 0."""
        total, heavy = (ndimage.gaussian_filter(one, _SMOOTH) for one in (first, second))
        ratios, totals = self._scale
        number = np.interp(heavy / np.maximum(total, _AIR), ratios, _NUMBERS)
        density = first / np.interp(number, _NUMBERS, totals * electrons_per_gram(_NUMBERS))
        return density.astype(np.float32), np.where(np.minimum(first, total) > _AIR, number, 0).astype(np.float32)

    def as_elements(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return `[element, z, y, x]` for volumes of both amounts: the electrons of each of some elements."""
        total, heavy = (ndimage.gaussian_filter(one * (first != 0), 1) for one in (first, second))
        ratio, (ratios, totals) = heavy / np.maximum(total, _AIR), self._scale
        electrons, steps = (
            np.maximum(first, 0) / np.interp(ratio, ratios, totals),
            np.interp(_SCATTERERS, _NUMBERS, ratios),
        )
        return np.array([(electrons * np.interp(ratio, steps, own)).astype(np.float32) for own in np.eye(len(steps))])

    @cached_property
    def misread(self) -> np.ndarray:
        """The matrix that takes both amounts to what they would seem, were the softest exposure's values 1% high."""
        seen, beam = self._seen @ self.bases.T, self.model.beam
        softest = np.arange(len(seen)) == (beam.spectra @ beam.kev).argmin()
        return np.linalg.lstsq(seen, seen * (1 + 0.01 * softest[:, None]), 1e-9)[0]

    def doubt(self) -> float:
        """Return the share by which that would move the atomic number of aluminium."""
        first, second = self.misread @ self.amounts(self._elements.per_electron(13)[None])[:, 0]
        return abs(float(np.interp(second / first, self._scale[0], _NUMBERS)) / 13 - 1) if first > 0 else 1.0

    @cached_property
    def _elements(self) -> Elements:
        return Elements(self.model.beam.kev)

    @cached_property
    def _seen(self) -> np.ndarray:
        """`[exposure, energy]`: the spectra, hardened by a typical thickness of the usual mixture."""
        spectra, usual = self.model.beam.spectra, self.bases[0]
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
        self.shape, self._exposures, self._which = exposures[0].shape, exposures, which
        self._model, self._angles, inserts = split.model, geometry.angles, split.model.inserts
        self._tables = [np.ascontiguousarray(x, np.float32) for x in (split.model.beam.spectra, split.bases)]
        self._inserts = inserts and CoarseShadow(inserts.shares, inserts.grid, geometry, split.model.factor)
        self._heavy = np.float32(split.amounts(split.model.beam.attenuations[-1:])[1, 0])

    def read(self, view: int) -> Frame:
        shape = self.shape[1:]
        values, weights = np.empty((2, len(self._exposures), shape[0] * shape[1]), np.float32)
        scatter, zeros = self._model.scatter_at(self._angles[view], shape), self._model.beam.zeros.astype(np.float32)
        for k, (own, given) in enumerate(stream.read(view) for stream in self._exposures):
            subtract_scatter(own.ravel(), given.ravel(), scatter[k].ravel(), zeros[k], values[k], weights[k])
        likely = self._heavy * self._inserts(view, shape).ravel() if self._inserts else np.zeros_like(values[0])
        decompose(
            values, weights, self._tables[0], self._tables[1], likely, out := np.empty((2, len(likely)), np.float32)
        )
        return Frame(out[self._which].reshape(shape), np.ones(shape, np.float32))


def fit_decomposition(views: Views, model: PartModel, modelled: bool, workers: Workers) -> tuple[Decomposition, float]:
    """Return how to split a part's rays, and the share of them that fewer than two exposures measure.

    Unless the part is `modelled`, its scatter is worked out here, from rough volumes of both amounts.
    """
    geometry, beam, streams = views.fused.geometry, model.beam, [one.rays.stream for one in views.exposures]
    through = views.fused.values > 0.1 * np.quantile(views.fused.values, 0.99)
    lone = float(np.mean(sum(one.weights[through] > 0 for one in views.exposures) < 2))
    if modelled:
        first, second = Decomposition(model, 0).amounts(beam.attenuations[:1])[:, 0]
        return Decomposition(model, float(np.clip(second / first, 0, 2))), lone

    def rough(split: Decomposition) -> list[np.ndarray]:
        small = replace(split, model=replace(split.model, factor=1))
        return [views.fdk(Decomposed(streams, geometry, small, which)) for which in (0, 1)]

    terms, split = ScatterTerms.of(views.exposures), Decomposition(model)
    for photons in _PHOTONS if beam.scatter[:, 0].any() else (0,):
        total, heavy = rough(split)
        solid = ndimage.gaussian_filter(total, 0.7) > _AIR
        if photons:
            medium = Medium(
                split.as_elements(total * solid, heavy),
                geometry.default_grid(),
                tuple(nearest_element(z, 1) for z in _SCATTERERS),
            )
            terms = terms.with_part(medium, beam, photons, workers)
        usual = float(np.clip(split.usual + heavy[solid].sum() / (total[solid].sum() + 1e-9), 0, 3))
        split = Decomposition(replace(model, scatter=terms.field(beam) if beam.scatter.any() else None), usual)
    return split, lone
