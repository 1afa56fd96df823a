"""Shaded pictures of meshes, drawn without a GPU or a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.jit.raster import NEAREST, rasterise
from hdrcore.meshes.mesh import Mesh, area_vectors, incidence, unit
from hdrcore.report.canvas import drawing, figure

METAL = (0.72, 0.76, 0.82)
CUT = (0.9, 0.45, 0.25)
UNSEEN = (0.6, 0.3, 0.7)

_SIZE = 700  # pixels along each side of a picture
_FILL = 0.94  # The share of that which the mesh spans.
_CREASE_COSINE = 0.8  # A face that is turned further from a vertex's normal is shaded flat, so creases stay sharp.


def shaded(mesh: Mesh, colours: Any, azimuth: float, elevation: float) -> np.ndarray:
    """Return an RGB picture of a mesh with `[vertex, rgb]` colours. At azimuth 0 the eye is where the source is."""
    turn, tilt = np.radians([azimuth, elevation])
    toward = np.array([np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)])
    right = np.array([np.cos(turn), np.sin(turn), 0])
    up = np.cross(toward, right)
    points = mesh.vertices @ np.array([right, -up, -toward]).T
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    points = points * (_FILL * _SIZE / np.ptp(points[:, :2], axis=0).max()) + _SIZE / 2

    # Light comes from all round, from the eye, and from the upper left.
    normals = _corner_normals(mesh)
    upper_left = unit(toward + up - 0.7 * right)
    light = 0.35 + 0.3 * np.maximum(normals @ toward, 0) + 0.45 * np.maximum(normals @ upper_left, 0)

    image = np.ones((_SIZE, _SIZE, 4))  # depth, red, green and blue
    image[:, :, 0] = np.inf
    rasterise(points, mesh.faces, NEAREST, np.broadcast_to(colours, points.shape)[mesh.faces] * light[..., None], image)
    return np.clip(image[:, :, 1:], 0, 1)


def _corner_normals(mesh: Mesh) -> np.ndarray:
    """Return `[face, corner, xyz]` normals for shading."""
    areas = area_vectors(mesh.vertices, mesh.faces)
    flat = unit(areas)[:, None]
    smooth = unit(incidence(mesh.faces, len(mesh.vertices)) @ areas)[mesh.faces]
    return np.where(np.sum(flat * smooth, axis=2, keepdims=True) > _CREASE_COSINE, smooth, flat)


def surface_figure(path: Path, panels: Sequence[tuple[str, Mesh, Any, float, float]]) -> None:
    """Draw titled meshes side by side, each with its colours, azimuth and elevation."""
    with figure(path, 6 * len(panels), 6.3) as drawn:
        cells = drawn.subplots(1, len(panels), squeeze=False)[0]
        for axes, (title, mesh, colours, azimuth, elevation) in zip(cells, panels, strict=True):
            axes.imshow(shaded(mesh, colours, azimuth, elevation))
            axes.set_title(title)
            axes.set_axis_off()


class Scale(NamedTuple):
    """Colours for a map on a surface: the `span` of values in mm, the name of their colour map, and what they mean."""

    span: tuple[float, float]
    colours: str
    label: str

    @classmethod
    def of(cls, name: str, most: float) -> "Scale":
        """Return the scale for "deviation" or "thickness", whose size is mostly under `most`."""
        if name == "deviation":
            return cls((-1.5 * most, 1.5 * most), "coolwarm", "mm beyond the CAD surface")
        return cls((0.0, 1.05 * most), "RdYlBu", "wall thickness in mm")

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return `[value, rgb]`, and purple for NaN."""
        with drawing:
            from matplotlib import colormaps

        colour_map = colormaps[self.colours].with_extremes(bad=UNSEEN)
        return colour_map((values - self.span[0]) / np.ptp(self.span))[:, :3]


def map_figure(path: Path, surface: Mesh, values: np.ndarray, sample: np.ndarray, scale: Scale) -> None:
    """Draw a surface coloured by `values`, from above, from below and opened, with a `sample`'s histogram."""
    with drawing:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

    colours = scale(values)
    y = surface.vertices[:, 1]
    behind = Mesh(surface.vertices, surface.faces[y[surface.faces].max(axis=1) >= (y.min() + y.max()) / 2])
    views = {"from above": (surface, 30, 35), "from below": (surface, 210, -35), "front half removed": (behind, 15, 25)}
    with figure(path, 12, 10) as drawn:
        *panels, plot = drawn.subplots(2, 2).ravel()
        for axes, (title, (mesh, azimuth, elevation)) in zip(panels, views.items(), strict=True):
            axes.imshow(shaded(mesh, colours, azimuth, elevation))
            axes.set_title(title)
            axes.set_axis_off()
        plot.hist(np.clip(sample[np.isfinite(sample)], *scale.span), 81, range=scale.span, color="0.4")
        plot.set(xlabel=scale.label, yticks=[])
        bar = ScalarMappable(Normalize(*scale.span), scale.colours)
        drawn.colorbar(bar, ax=[*panels, plot], shrink=0.6, label=f"{scale.label} (purple: not measured)")
