"""A tube too weak for the part: a section of a steel turbine blade, at 125 kV beside 420 kV."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.demos.case import Case, Options, add_scores, rms, scaled_to, write_scan_file
from hdrcore.fusion.arrays import fuse
from hdrcore.geometry import fan_beam
from hdrcore.io.meshes import write_mesh
from hdrcore.meshes.mesh import Mesh, Pose, joined
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.reconstruction.fdk import fdk
from hdrcore.report.slices import gallery
from hdrcore.simulate import Cylinder, Detector, MeshPhantom, Scanner, Tube
from hdrcore.simulate.files import write_exposures
from hdrcore.simulate.meshes import slab, solid_mesh
from hdrcore.threads import Workers

_DETECTOR = Detector(bits=16, air=60000, read_noise=3, counts_per_photon=0.3, stripes=0)
_POSE = Pose((0, 0, 3), (1.2, -0.8, 0))  # how the blade stands on the table
_LENGTH = 70  # mm
_AIR = 0.01  # A voxel of the phantom with a smaller share of steel belongs to a channel, or to the outside.
_OPEN_SHARE = 0.8  # of a channel, that must read as air for it to be resolved
_CHANNELS = [
    (0.06, 3.5, 3.5),
    (0.18, 7, 8),
    (0.32, 7.5, 9),
    (0.46, 7, 8),
    (0.59, 6, 6),
    (0.7, 4, 4),
    (0.79, 2.5, 2.5),
    (0.86, 1.2, 1.2),
]
"""Each channel's place along the chord, and its size in mm."""


def _camber(along: Any) -> tuple[Any, Any]:
    """Return x and y, in mm, of the airfoil's middle line, at a share of the way along its chord."""
    return _LENGTH * (along - 0.5), 16 * along * (1 - along) - 3


def blade() -> Mesh:
    """An airfoil 70 mm long and 14 mm thick, with eight cooling channels."""
    along = (1 - np.cos(np.linspace(0.02, np.pi, 160))) / 2
    half = _LENGTH * (0.2969 * along**0.5 - 0.126 * along - 0.3516 * along**2 + 0.2843 * along**3 - 0.1 * along**4)
    x, y = _camber(along)
    channels = [solid_mesh(Cylinder((*_camber(at), 0), (long, wide, 18), None)) for at, long, wide in _CHANNELS]
    return joined(slab(np.column_stack([x, y + half]), np.column_stack([x, y - half]), 20), *channels)


class Demo(Case):
    """FBP at both voltages; then at 125 kV with a calibration from the CAD model, and the Bayesian method."""

    def __init__(self, options: Options) -> None:
        self.size = options.size or 1024
        views = 2 * ((options.views or 480) // 2)  # An even number, so that every other view is a whole scan too.
        self.table = {"source_to_axis": 600.0, "source_to_detector": 900.0, "pixel": 123 / self.size}
        self.step = 360 / views
        self.phantom = MeshPhantom(_POSE(blade()), "steel")
        self.geometry = fan_beam(**self.table, detector=self.size, angles=self.step * np.arange(views))
        tubes = [Tube(kv, {"Cu": 0.5}) for kv in options.kv or (125,)]
        self.scanner = Scanner(self.phantom, self.geometry, tubes, _DETECTOR, options.seed)

    def write(self, folder: Path, workers: Workers) -> None:
        write_mesh(folder / "blade.stl", blade())
        geometry = self.table | {"angles": {"start": 0, "step": self.step}, "axis_tilt": 0}
        exposures = write_exposures(self.scanner, folder, workers)
        write_scan_file(folder, geometry=geometry, exposure=exposures, part={"cad": "blade.stl"})
        halved = [table | {"images": table["images"].replace("*", "*[02468]")} for table in exposures]
        geometry["angles"] = {"start": 0, "step": 2 * self.step}
        write_scan_file(folder, "half-the-views.toml", geometry=geometry, exposure=halved, part={"cad": "blade.stl"})

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        shared: dict[str, Any] = {
            "threads": workers.threads,
            "progress": workers.progress,
            "shape": (1, self.size // 3, self.size),
        }
        result = reconstruct(scan.with_name("half-the-views.toml"), out, method="bayes", iterations=20, **shared)
        strong = Scanner(self.phantom, self.geometry, [Tube(420, {"Cu": 2.0})], _DETECTOR)
        values = fuse(strong.scan(workers.threads), flat=strong.flats(), dark=strong.dark()).values
        grid = result.grid
        views = len(self.geometry)
        volumes = {
            f"FBP, 420 kV, {views} views": fdk(values, self.geometry, grid, threads=workers.threads),
            f"FBP, 125 kV, {views} views": reconstruct(scan, hardening="none", **shared).volume,
            "the same, calibrated": reconstruct(scan, **shared).volume,
            f"bayes, 125 kV, {views // 2} views": result.volume,
        }
        truth = MeshPhantom(self.phantom.mesh, 1.0).sample(grid, oversample=4)
        channels = _channel_masks(truth)
        panels = {}
        scores = {}
        for name, volume in volumes.items():
            scaled = scaled_to(volume, truth)
            scores[name] = {"RMS error, %": 100 * rms(scaled - truth), "channels resolved": _resolved(scaled, channels)}
            panels[name] = (scaled[0], grid)
        gallery(out / "comparison.png", panels, 2, "share of material", vmin=-0.1, vmax=1.4)
        scores["calibration"] = {"R^2": result.report["fits"]["hardening"]["curves"][0]["r_squared"]}
        return add_scores(out, result.report, scores)


def _channel_masks(truth: np.ndarray) -> list[np.ndarray]:
    """Return a mask of each cooling channel, given each voxel's share of steel."""
    labels, count = ndimage.label(truth < _AIR)
    outside = labels[0, 0, 0]
    return [labels == label for label in range(1, count + 1) if label != outside]


def _resolved(shares: np.ndarray, channels: list[np.ndarray]) -> int:
    """Return how many channels a volume shows as pockets of air, apart from each other and from the outside."""
    labels, _ = ndimage.label(shares < 0.5)
    steel = 0
    outside = labels[0, 0, 0]
    open_channels = [channel for channel in channels if np.mean(labels[channel] != steel) > _OPEN_SHARE]
    pockets = {np.bincount(labels[channel]).argmax() for channel in open_channels}
    return len(pockets - {steel, outside})
