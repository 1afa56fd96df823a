"""A simulated flat panel: its noise, its limits and its faults."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import ndimage

from hdrcore.errors import InputError

_LEAK = 0.02  # The share of the beam that passes a collimator's blades.
_CLUSTER = 3  # pixels along each side of a dead cluster
_FLICKER_CHANCE = 0.25  # that a flickering column fails in a view
_ZINGER_HEIGHTS = (1, 4)  # times the open-beam signal
_LINEARITY_LIMIT = 0.88  # The share of full scale above which columns sag.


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
        The level with the tube off, and the deviation of the electronics' noise.
    counts_per_photon : float
        For a photon of 60 keV. 0 switches photon noise off.
    gain_spread : float
        Relative deviation of the pixels' gains.
    stripes : float
        Columns bend away from linear near full scale, and saturate up to this share below it.
        They give ring artefacts.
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
            count = getattr(self, name)
            if not isinstance(count, Integral) or count < 0:
                raise InputError(f"a detector's {name} must be a whole number from 0 up, not {count}")
        for name in ("zingers", "round_field", "scatter", "shoulder"):
            share = getattr(self, name)
            if not 0 <= share <= 1:
                raise InputError(f"a detector's {name} must be a share from 0 to 1, not {share}")
        if not (0 <= self.blur < np.inf and 0 < self.flat_exposure < np.inf and np.isfinite(self.dark_drift)):
            raise InputError("a detector needs a blur from 0 up, a flat_exposure above 0, and a finite dark_drift")


class Panel:
    """One specimen of a `Detector`, with `shape` rows and columns. Its gains and faults are the same in every scan."""

    def __init__(self, detector: Detector, shape: tuple[int, int]) -> None:
        self._detector = detector
        self._full_scale = 2**detector.bits - 1
        columns = shape[1]
        random = np.random.default_rng(0)
        self._gain = (1 + detector.gain_spread * random.standard_normal(shape)).astype(np.float32)
        self._sag = (detector.stripes * self._full_scale * random.random(columns) ** 2).astype(np.float32)
        self._gain *= _live_pixels(detector, shape, random)
        self._flickering = random.permutation(columns)[: detector.flickering_columns]
        self._illumination = np.where(_lit_pixels(detector, shape), np.float32(1), np.float32(_LEAK))

    def read_out(
        self, expected: np.ndarray, random: np.random.Generator, frames: int = 1, dark_rise: float | None = None
    ) -> np.ndarray:
        """Return `[tube, row, column]` uint16 counts, as the mean of so many `frames`.

        `expected` holds an image of the mean signal for each tube setting, and then one of the variance for each.
        A view has a `dark_rise`, in counts. Flat and dark fields have none, and are free of zingers and flicker.
        """
        detector = self._detector
        expected = expected * self._illumination
        if detector.blur:
            expected = ndimage.gaussian_filter(expected, (0, detector.blur, detector.blur), mode="nearest")
        signal, variance = np.split(expected, 2)
        if detector.counts_per_photon:
            # Photons of many energies are taken as fewer, of the one size that gives the same variance.
            photon_size = np.maximum(variance, 1e-20) / np.maximum(signal, 1e-20) / frames
            signal = (random.poisson(signal / photon_size) * photon_size).astype(np.float32)
        noise = random.standard_normal(signal.shape, np.float32) * (detector.read_noise / frames**0.5)
        if dark_rise is not None:
            self._add_zingers_and_flicker(signal, random)
            noise = noise + dark_rise
        return self._digitised(signal * self._gain + detector.dark + noise)

    def _add_zingers_and_flicker(self, signal: np.ndarray, random: np.random.Generator) -> None:
        """Add zingers to one view's signal, and blank the columns that fail in it."""
        struck = random.integers(signal.size, size=random.poisson(self._detector.zingers * signal.size))
        signal.flat[struck] += self._detector.air * random.uniform(*_ZINGER_HEIGHTS, len(struck))
        for image in signal:
            failing = random.random(len(self._flickering)) < _FLICKER_CHANCE
            image[:, self._flickering[failing]] = 0

    def _digitised(self, raw: np.ndarray) -> np.ndarray:
        """Return levels as whole counts, after the soft shoulder, saturation, and each column's sag."""
        full_scale = self._full_scale
        width = self._detector.shoulder * full_scale
        if width:
            on_shoulder = raw > full_scale - width
            raw = np.where(on_shoulder, full_scale + width * (np.tanh((raw - full_scale) / width + 1) - 1), raw)
        raw = np.minimum(raw, full_scale)
        raw -= self._sag * np.clip((raw / full_scale - _LINEARITY_LIMIT) / (1 - _LINEARITY_LIMIT), 0, 1)
        return np.rint(np.maximum(raw, 0)).astype(np.uint16)


def _live_pixels(detector: Detector, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """Return the mask of the pixels that give a signal."""
    live = np.ones(shape, bool)
    live.flat[random.permutation(live.size)[: detector.dead_pixels]] = False
    room = np.maximum(np.subtract(shape, _CLUSTER - 1), 1)
    for row, column in random.integers(room, size=(detector.dead_clusters, 2)):
        live[row : row + _CLUSTER, column : column + _CLUSTER] = False
    live[random.permutation(shape[0])[: detector.dead_rows]] = False
    live[:, random.permutation(shape[1])[: detector.dead_columns]] = False
    return live


def _lit_pixels(detector: Detector, shape: tuple[int, int]) -> np.ndarray:
    """Return the mask of the pixels that the collimator leaves in the beam."""
    rows, columns = shape
    down = np.abs(np.arange(rows) - (rows - 1) / 2)[:, None]
    across = np.abs(np.arange(columns) - (columns - 1) / 2)
    radius = detector.round_field * np.hypot(rows, columns) / 2 if detector.round_field else np.inf
    return (across < columns / 2 - detector.unlit_border) & (np.hypot(down, across) <= radius)
