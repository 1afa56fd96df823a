"""An exposure: its images, what the user knows of them, and a sample to fit the rest from."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from hdrcore.frames import spread
from hdrcore.io.scanfile import ExposureTable
from hdrcore.threads import Workers

_SAMPLE_PIXELS = 400_000  # about, in all
_LEAST_VIEWS = 16  # of a sample. Of large images, rows are left out instead,
_LEAST_ROWS = 16  # but no fewer than these are kept.
_MOST_VIEWS = 256


class Images(Protocol):
    """A `[view, row, column]` array, or a stack on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: int, /) -> np.ndarray: ...


class Timed(NamedTuple):
    """Flats or darks, each an image or a number, at rising times: from 0 at the first view to 1 at the last."""

    times: tuple[float, ...]
    levels: tuple[Any, ...]

    def mean(self) -> Any:
        """Return their average."""
        return sum(self.levels[1:], self.levels[0]) / len(self.levels)

    def at(self, time: float) -> Any:
        """Return a blend of the two nearest."""
        place = float(np.interp(time, self.times, range(len(self.times))))
        low = min(int(place), len(self.times) - 2)
        return self.levels[low] + (place - low) * (self.levels[low + 1] - self.levels[low])


@dataclass(frozen=True)
class DefectStatistics:
    """What was found wrong with an exposure's detector, and is mended in its `images` or its `flat`.

    `bad_pixels` and `unlit_pixels` count pixels of the detector; `zingers` and `dropouts` are shares of all
    readings; `air_offset` is the line integral that air had. `dropped` names fits that other views did not confirm.
    `blended` says how much the flat and the dark changed during the scan.
    """

    bad_pixels: int = 0
    unlit_pixels: int = 0
    zingers: float = 0.0
    dropouts: float = 0.0
    air_offset: float = 0.0
    dropped: tuple[str, ...] = ()
    blended: dict[str, float] | None = None

    def describe(self) -> dict[str, Any]:
        """Return the figures, for the report."""
        return asdict(self) | {"dropped": list(self.dropped)}


@dataclass(frozen=True)
class OpenExposure:
    """One `[[exposure]]` of a scan file, with its images at hand.

    `flat` and `dark` are an image or a number. One that was taken more than once is the mean of `flats` or `darks`.
    """

    name: str
    images: Images
    counts: bool = True
    kv: float | None = None
    flat: np.ndarray | float | None = None
    dark: np.ndarray | float = 0.0
    saturation: float | None = None
    max_line_integral: float | None = None
    weights: Images | None = None
    defects: DefectStatistics = DefectStatistics()
    flats: Timed | None = None
    darks: Timed | None = None

    @classmethod
    def of(
        cls,
        name: str,
        images: Images,
        table: ExposureTable,
        flats: Timed | None,
        darks: Timed | None,
        weights: Images | None,
    ) -> Self:
        """Join an exposure's table to its arrays."""
        return cls(
            name,
            images,
            counts=table.values == "counts",
            kv=table.kv,
            flat=flats.mean() if flats else None,
            dark=darks.mean() if darks else 0.0,
            saturation=table.saturation,
            max_line_integral=table.max_line_integral,
            weights=weights,
            flats=flats if flats and len(flats.times) > 1 else None,
            darks=darks if darks and len(darks.times) > 1 else None,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """Views, rows, columns."""
        views, rows, columns = self.images.shape
        return views, rows, columns


class RawSample(NamedTuple):
    """Some `rows` of some views: float32 `raw[view, row, column]`, and whether it was stored in integers."""

    raw: np.ndarray
    rows: slice
    whole: bool

    def of(self, image: np.ndarray | float) -> np.ndarray | float:
        """Return the sampled rows of a detector image; a number stays itself."""
        return image[self.rows] if isinstance(image, np.ndarray) else image


def sample_images(images: Images, workers: Workers) -> RawSample:
    """Read views from all round the scan. Scans of one shape are sampled at the same pixels."""
    count, rows, columns = images.shape
    views = spread(count, max(_LEAST_VIEWS, min(_MOST_VIEWS, _SAMPLE_PIXELS // (rows * columns))))
    stride = min(math.ceil(len(views) * rows * columns / _SAMPLE_PIXELS), max(1, rows // _LEAST_ROWS))
    chosen = slice(stride // 2, None, stride)
    raw = np.array(workers.map(lambda view: np.array(images[view][chosen]), views))
    return RawSample(raw.astype(np.float32), chosen, getattr(images, "whole", raw.dtype.kind in "ui"))
