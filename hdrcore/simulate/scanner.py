"""A virtual scanner: from a phantom to raw detector counts."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.jit.spectrum import transmit
from hdrcore.physics.materials import attenuation
from hdrcore.physics.scatter import ScatterField
from hdrcore.physics.spectra import Tube, energies
from hdrcore.simulate.detector import Detector, Panel
from hdrcore.simulate.scatter import part_scatter
from hdrcore.simulate.solids import Phantom
from hdrcore.threads import Workers

_FLAT_FRAMES = 32  # that are averaged in a flat field or a dark field
_REFERENCE_KEV = 60  # of the photon that gives `Detector.counts_per_photon`

# Each image has its own stream of random numbers.
_FLAT_STREAM = 1
_DARK_STREAM = 2
_FIRST_VIEW_STREAM = 3


class Scanner:
    """Scans a phantom at one or more tube settings. Every image depends only on `seed` and its view.

    With `photons`, so many are followed through the phantom in all, and what it scatters reaches the detector too.
    A few million are enough.
    """

    def __init__(
        self,
        phantom: Phantom,
        geometry: Geometry,
        tubes: Sequence[Tube],
        detector: Detector | None = None,
        seed: int = 0,
        *,
        photons: int = 0,
    ) -> None:
        if not tubes:
            raise InputError("a scanner needs at least one tube setting")
        self.phantom = phantom
        self.geometry = geometry
        self.tubes = tuple(tubes)
        self.detector = detector or Detector()
        self._seed = seed
        self._panel = Panel(self.detector, geometry.detector)

        kev = energies(max(tube.kv for tube in tubes))
        signal = np.array([tube.signal(kev) for tube in tubes])
        signal *= self.detector.air / signal[0].sum()
        variance = signal * kev / _REFERENCE_KEV * self.detector.counts_per_photon
        self._spectra = np.concatenate([signal, variance]).astype(np.float32)
        self._attenuation = np.array([attenuation(material, kev) for material in phantom.materials], np.float32)

        if not isinstance(photons, Integral) or photons < 0:
            raise InputError(f"photons must be a whole number from 0 up, not {photons}")
        self._scatter: ScatterField | None = None
        if photons:
            self._scatter = part_scatter(phantom, geometry, kev, signal, photons, seed)

    def counts(self, view: int) -> np.ndarray:
        """Return the raw uint16 images of one view, `[tube, row, column]`."""
        expected = self._expected(self.phantom.path_lengths(self.geometry, view))
        if self._scatter:
            shares = self._scatter.at(self.geometry[view].angles[0], self.geometry.detector)
            expected += np.tile(np.maximum(shares, 0), (2, 1, 1)) * self._spectra.sum(axis=1)[:, None, None]
        if self.detector.scatter:
            expected += self.detector.scatter * expected.mean(axis=(1, 2), keepdims=True)
        dark_rise = self.detector.dark_drift * (view + 1) / len(self.geometry)
        return self._panel.read_out(expected, self._random(_FIRST_VIEW_STREAM + view), dark_rise=dark_rise)

    def scan(self, threads: int | None = None) -> np.ndarray:
        """Return all raw images, `[tube, view, row, column]`."""
        return np.stack(Workers.of(threads).map(self.counts, range(len(self.geometry))), axis=1)

    def flats(self) -> np.ndarray:
        """Return the flat fields, `[tube, row, column]`: averaged open-beam images, clipped where air saturates."""
        no_part = np.zeros((len(self.phantom.materials), *self.geometry.detector), np.float32)
        expected = self._expected(no_part) * self.detector.flat_exposure
        return self._panel.read_out(expected, self._random(_FLAT_STREAM), _FLAT_FRAMES)

    def dark(self) -> np.ndarray:
        """Return the dark field, `[row, column]`: an averaged image with the tube off."""
        no_signal = np.zeros((2, *self.geometry.detector), np.float32)
        return self._panel.read_out(no_signal, self._random(_DARK_STREAM), _FLAT_FRAMES)[0]

    def ideal(self, view: int) -> np.ndarray:
        """Return the line integrals, `[tube, row, column]`, of a detector without noise, limits or faults."""
        count = len(self.tubes)
        signal = self._expected(self.phantom.path_lengths(self.geometry, view))[:count]
        return np.log(self._spectra[:count].sum(axis=1)[:, None, None] / signal)

    def _expected(self, lengths: np.ndarray) -> np.ndarray:
        """Return each tube setting's mean signal, and then each one's variance, behind `[material, row, column]` mm."""
        out = np.empty((len(self._spectra), lengths[0].size), np.float32)
        transmit(lengths.reshape(len(lengths), -1), self._attenuation, self._spectra, out)
        return out.reshape(-1, *self.geometry.detector)

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream])
