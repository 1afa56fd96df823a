"""A virtual scanner: from a phantom to raw detector counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import ndimage

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.jit.spectrum import transmit
from hdrcore.physics.materials import attenuation
from hdrcore.physics.scatter import ScatterField
from hdrcore.physics.spectra import Tube, energies
from hdrcore.simulate.scatter import part_scatter
from hdrcore.simulate.solids import Phantom
from hdrcore.threads import Workers

_FLAT_FRAMES = 32
_LEAK = 0.02  # The share of the beam that passes a collimator's blades.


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
    blur : float
        Deviation of the scintillator's Gaussian spread of light, in pixels.
    dead_pixels, dead_clusters, dead_rows, dead_columns : int
        How many of each give no signal. A cluster has 3 x 3 pixels.
    flickering_columns : int
        How many columns give no signal in a random quarter of the views.
    zingers : float
        The share of readings in which a pixel gains between 1 and 4 times the first tube setting's `air`.
    unlit_border : int
        The columns at each side that a collimator shades.
    round_field : float
        The diameter of a round collimator's field, as a share of the detector's diagonal. 0 means none.
    flat_exposure : float
        The flats' exposure time, relative to that of the views.
    scatter : float
        The share of each view's mean signal that reaches all pixels in addition.
    dark_drift : float
        How far the dark level rises between the dark image and the last view.
    shoulder : float
        The share of the range, below full scale, over which the response flattens softly.
    """

    bits: int = 12
    air: float = 3400.0
    dark: float = 100.0
    read_noise: float = 2.0
    counts_per_photon: float = 0.1
    gain_spread: float = 0.01
    stripes: float = 0.08
    blur: float = 0.0
    dead_pixels: int = 0
    dead_clusters: int = 0
    dead_rows: int = 0
    dead_columns: int = 0
    flickering_columns: int = 0
    zingers: float = 0.0
    unlit_border: int = 0
    round_field: float = 0.0
    flat_exposure: float = 1.0
    scatter: float = 0.0
    dark_drift: float = 0.0
    shoulder: float = 0.0

    def __post_init__(self) -> None:
        if self.bits not in range(1, 17):
            raise InputError(f"a detector has 1 to 16 bits, not {self.bits}")
        for name in ("dead_pixels", "dead_clusters", "dead_rows", "dead_columns", "flickering_columns", "unlit_border"):
            if not isinstance(count := getattr(self, name), Integral) or count < 0:
                raise InputError(f"a detector's {name} must be a whole number from 0 up, not {count}")
        for name in ("zingers", "round_field", "scatter", "shoulder"):
            if not 0 <= (share := getattr(self, name)) <= 1:
                raise InputError(f"a detector's {name} must be a share from 0 to 1, not {share}")
        if not (0 <= self.blur < np.inf and 0 < self.flat_exposure < np.inf and np.isfinite(self.dark_drift)):
            raise InputError("a detector needs a blur from 0 up, a flat_exposure above 0, and a finite dark_drift")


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
        self._gain *= _alive(self.detector, geometry.detector, random)
        self._flickering = random.permutation(geometry.detector[1])[: self.detector.flickering_columns]
        self._field = np.where(_lit(self.detector, geometry.detector), np.float32(1), np.float32(_LEAK))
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
        return self._read_out(expected, view + 2, 1, view)

    def scan(self, threads: int | None = None) -> np.ndarray:
        """Return all raw images, `[tube, view, row, column]`."""
        return np.stack(Workers.of(threads).map(self.counts, range(len(self.geometry))), axis=1)

    def flats(self) -> np.ndarray:
        """Return an averaged open-beam image for each tube setting; clipped where air saturates."""
        nothing = np.zeros((len(self.phantom.materials), *self.geometry.detector), np.float32)
        return self._read_out(self._expected(nothing) * self.detector.flat_exposure, 0, _FLAT_FRAMES)

    def dark(self) -> np.ndarray:
        """Return an averaged image with the tube off."""
        return self._read_out(np.zeros((2, *self.geometry.detector), np.float32), 1, _FLAT_FRAMES)[0]

    def ideal(self, view: int) -> np.ndarray:
        """Return the line integrals, `[tube, row, column]`, of a detector without noise, limits or faults."""
        count = len(self.tubes)
        signal = self._expected(self.phantom.path_lengths(self.geometry, view))[:count]
        return np.log(self._spectra[:count].sum(axis=1)[:, None, None] / signal)

    def _expected(self, lengths: np.ndarray) -> np.ndarray:
        """Return the mean signal of each tube setting, and then its variance."""
        out = np.empty((len(self._spectra), lengths[0].size), np.float32)
        transmit(lengths.reshape(len(lengths), -1), self._attenuation, self._spectra, out)
        return out.reshape(-1, *self.geometry.detector)

    def _read_out(self, expected: np.ndarray, stream: int, frames: int, view: int | None = None) -> np.ndarray:
        expected = expected * self._field
        if blur := self.detector.blur:
            expected = ndimage.gaussian_filter(expected, (0, blur, blur), mode="nearest")
        signal, variance = np.split(expected, 2)
        random = np.random.default_rng([self._seed, stream + 1])
        if self.detector.counts_per_photon:
            # Photons of many energies are taken as fewer, of the one size that gives the same variance.
            size = np.maximum(variance, 1e-20) / np.maximum(signal, 1e-20) / frames
            signal = (random.poisson(signal / size) * size).astype(np.float32)
        noise = random.standard_normal(signal.shape, np.float32) * (self.detector.read_noise / frames**0.5)
        if view is not None:
            signal, noise = (
                self._disturbed(signal, random),
                noise + self.detector.dark_drift * (view + 1) / len(self.geometry),
            )
        raw = signal * self._gain + self.detector.dark + noise
        if width := self.detector.shoulder * self._full:
            raw = np.where(
                raw > self._full - width, self._full + width * (np.tanh((raw - self._full) / width + 1) - 1), raw
            )
        raw = np.minimum(raw, self._full)
        raw -= self._sag * np.clip((raw / self._full - 0.88) / 0.12, 0, 1)
        return np.rint(np.maximum(raw, 0)).astype(np.uint16)

    def _disturbed(self, signal: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return one view's signal with its zingers, and without the columns that fail in it."""
        struck = random.integers(signal.size, size=random.poisson(self.detector.zingers * signal.size))
        signal.flat[struck] += self.detector.air * random.uniform(1, 4, len(struck))
        for image in signal:
            image[:, self._flickering[random.random(len(self._flickering)) < 0.25]] = 0
        return signal


def _alive(detector: Detector, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """Return the mask of the pixels that give a signal."""
    alive = np.ones(shape, bool)
    alive.flat[random.permutation(alive.size)[: detector.dead_pixels]] = False
    for row, column in random.integers(np.maximum(np.subtract(shape, 2), 1), size=(detector.dead_clusters, 2)):
        alive[row : row + 3, column : column + 3] = False
    alive[random.permutation(shape[0])[: detector.dead_rows]] = False
    alive[:, random.permutation(shape[1])[: detector.dead_columns]] = False
    return alive


def _lit(detector: Detector, shape: tuple[int, int]) -> np.ndarray:
    """Return the mask of the pixels that the collimator leaves in the beam."""
    down, across = np.ix_(*(np.abs(np.arange(count) - (count - 1) / 2) for count in shape))
    radius = detector.round_field * np.hypot(*shape) / 2 or np.inf
    return (across < shape[1] / 2 - detector.unlit_border) & (np.hypot(down, across) <= radius)
