"""A virtual scanner: from a phantom to raw detector counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.jit.spectrum import transmit
from hdrcore.physics.materials import attenuation
from hdrcore.physics.spectra import Tube, energies
from hdrcore.simulate.solids import Phantom
from hdrcore.threads import Workers

_FLAT_FRAMES = 32


@dataclass(frozen=True)
class Detector:
    """A flat panel. All levels are in counts.

    Parameters
    ----------
    bits : int
        Depth of the converter; at most 16.
    air : float
        The open-beam signal at the first tube setting, above the dark level.
    dark, read_noise : float
    counts_per_photon : float
        For a photon of 60 keV. 0 switches photon noise off.
    gain_spread : float
        Relative deviation of the pixels' gains.
    stripes : float
        Columns bend away from linear near full scale, and saturate up to this share below it.
    """

    bits: int = 12
    air: float = 3400.0
    dark: float = 100.0
    read_noise: float = 2.0
    counts_per_photon: float = 0.1
    gain_spread: float = 0.01
    stripes: float = 0.08

    def __post_init__(self) -> None:
        if self.bits not in range(1, 17):
            raise InputError(f"a detector has 1 to 16 bits, not {self.bits}")


class Scanner:
    """Scans a phantom at one or more tube settings. Every image depends only on `seed` and its view."""

    def __init__(
        self,
        phantom: Phantom,
        geometry: Geometry,
        tubes: Sequence[Tube],
        detector: Detector | None = None,
        seed: int = 0,
    ) -> None:
        if not tubes:
            raise InputError("a scanner needs at least one tube setting")
        self.phantom, self.geometry, self.tubes = phantom, geometry, tuple(tubes)
        self.detector, self._seed = detector or Detector(), seed
        kev = energies(max(tube.kv for tube in tubes))
        signal = np.array([tube.signal(kev) for tube in tubes])
        signal *= self.detector.air / signal[0].sum()
        variance = signal * kev / 60 * self.detector.counts_per_photon
        self._spectra = np.concatenate([signal, variance]).astype(np.float32)
        self._attenuation = np.array([attenuation(m, kev) for m in phantom.materials], np.float32)
        random = np.random.default_rng(0)  # The panel is the same in every scan.
        self._gain = (1 + self.detector.gain_spread * random.standard_normal(geometry.detector)).astype(np.float32)
        self._full = 2**self.detector.bits - 1
        self._sag = (self.detector.stripes * self._full * random.random(geometry.detector[1]) ** 2).astype(np.float32)

    def counts(self, view: int) -> np.ndarray:
        """Return the raw uint16 images of one view, `[tube, row, column]`."""
        return self._read_out(self._expected(self.phantom.path_lengths(self.geometry, view)), view + 2, 1)

    def scan(self, threads: int | None = None) -> np.ndarray:
        """Return all raw images, `[tube, view, row, column]`."""
        return np.stack(Workers.of(threads).map(self.counts, range(len(self.geometry))), axis=1)

    def flats(self) -> np.ndarray:
        """Return an averaged open-beam image for each tube setting; clipped where air saturates."""
        nothing = np.zeros((len(self.phantom.materials), *self.geometry.detector), np.float32)
        return self._read_out(self._expected(nothing), 0, _FLAT_FRAMES)

    def dark(self) -> np.ndarray:
        """Return an averaged image with the tube off."""
        return self._read_out(np.zeros((2, *self.geometry.detector), np.float32), 1, _FLAT_FRAMES)[0]

    def ideal(self, view: int) -> np.ndarray:
        """Return the line integrals, `[tube, row, column]`, of a detector without noise or limits."""
        count = len(self.tubes)
        signal = self._expected(self.phantom.path_lengths(self.geometry, view))[:count]
        return np.log(self._spectra[:count].sum(axis=1)[:, None, None] / signal)

    def _expected(self, lengths: np.ndarray) -> np.ndarray:
        """Return the mean signal of each tube setting, and then its variance."""
        out = np.empty((len(self._spectra), lengths[0].size), np.float32)
        transmit(lengths.reshape(len(lengths), -1), self._attenuation, self._spectra, out)
        return out.reshape(-1, *self.geometry.detector)

    def _read_out(self, expected: np.ndarray, stream: int, frames: int) -> np.ndarray:
        signal, variance = np.split(expected, 2)
        random = np.random.default_rng([self._seed, stream + 1])
        if self.detector.counts_per_photon:
            # Photons of many energies are taken as fewer, of the one size that gives the same variance.
            size = np.maximum(variance, 1e-20) / np.maximum(signal, 1e-20) / frames
            signal = (random.poisson(signal / size) * size).astype(np.float32)
        noise = random.standard_normal(signal.shape, np.float32) * (self.detector.read_noise / frames**0.5)
        raw = np.minimum(signal * self._gain + self.detector.dark + noise, self._full)
        raw -= self._sag * np.clip((raw / self._full - 0.88) / 0.12, 0, 1)
        return np.rint(np.maximum(raw, 0)).astype(np.uint16)
