"""What the hierarchical back-projector costs in quality, beside the direct one and against analytic truth."""

from dataclasses import replace

import numpy as np
from common import THREADS, row

import hdrcore
from hdrcore.frames import ArrayStream
from hdrcore.reconstruction.fdk import backproject_stream
from hdrcore.reconstruction.filtering import ViewFilter, rows_needed
from hdrcore.reconstruction.hierarchy import Hierarchy
from hdrcore.simulate import Cylinder, Ellipsoid, Phantom
from hdrcore.threads import Workers

SHAPE = (64, 96, 96)
RADIUS = 17.3  # voxels, of the ball whose edge gives the MTF
SOURCE = 1200  # voxels from the axis
PLACES = {"the centre": (0, 0, 0), "the rim": (150, 90, 0), "a cone of 10 degrees": (100, -60, 212)}


def scanner(centre, views=720, columns=512):
    """Return a cone beam with only the rows that a region needs, and that region. A voxel is 1 mm, and one pixel."""
    grid = hdrcore.Grid(SHAPE, 1.0, centre)
    whole = hdrcore.cone_beam(SOURCE, 2 * SOURCE, 2.0, (700, columns), np.arange(views) * 360 / views)
    return whole.cropped(rows_needed(whole, grid)), grid


def through_pixels(phantom, geometry):
    """Return line integrals as means over each pixel."""
    quarters = [(a, b) for a in (-0.25, 0.25) for b in (-0.25, 0.25)]
    moves = (a * geometry.row_step + b * geometry.column_step for a, b in quarters)
    return sum(phantom.project(replace(geometry, centre=geometry.centre + move)) for move in moves) / 4


def both(projections, geometry, grid, width):
    """Return the direct volume and the hierarchical one."""
    view_filter = ViewFilter(geometry, "ramp", grid)
    plan = Hierarchy.of_width(view_filter.geometry, grid, view_filter.radius, width)
    stream = ArrayStream(projections, geometry.shape)
    return [backproject_stream(stream, view_filter, grid, own, Workers(THREADS)) for own in (None, plan)]


def mtf_10(volume, grid, centre, select):
    """Return the frequency, in cycles a voxel, at which the MTF of a ball's edge falls to 10%."""
    z, y, x = (axis - at for axis, at in zip(grid.coordinates(), centre[::-1], strict=True))
    distance = np.sqrt(x**2 + y**2 + z**2)
    near = (np.abs(distance - RADIUS) < 4) & select(np.abs(z) / distance)
    bins = ((distance[near] - RADIUS + 4) * 8).astype(int)
    edge = np.bincount(bins, volume[near]) / np.bincount(bins)
    mtf = np.abs(np.fft.rfft(np.diff(edge) * np.hanning(len(edge) - 1), 4096))
    return np.interp(-0.1, -np.minimum.accumulate(mtf / mtf[0]), np.fft.rfftfreq(4096, 1 / 8))


def folded(image, width):
    """Return the mean of a `[y, x]` image over its tiles."""
    rows, columns = (size // width * width for size in image.shape)
    return image[:rows, :columns].reshape(-1, width, columns // width, width).mean(axis=(0, 2))


def tile_pattern(image, width):
    """Return the range of an image, folded at the tiles' period, over rings about a tile's centre."""
    from_middle = np.arange(width) - (width - 1) / 2
    rings = (np.hypot(*np.meshgrid(from_middle, from_middle)) / width * 8).astype(int).ravel()
    return np.ptp(np.bincount(rings, folded(image, width).ravel()) / np.bincount(rings))


def hierarchy_in_quality(widths=(32, 48)):
    random = np.random.default_rng(0)
    for name, place in PLACES.items():
        geometry, grid = scanner(place)
        centre = np.add(place, (-14.3, -13.6, 0.2))
        small = [np.add(place, (*random.uniform(12, 42, 2), random.uniform(-26, 26))) for _ in range(14)]
        balls = [Ellipsoid(tuple(at), (random.uniform(2, 7),) * 3, 1.0) for at in small]
        phantom = Phantom([Ellipsoid(tuple(centre), (2 * RADIUS,) * 3, 1.0), *balls])
        truth = phantom.sample(grid, oversample=3)
        projections = through_pixels(phantom, geometry)
        flat = through_pixels(Phantom([Cylinder((3, 4, 0), (490, 490, 3000), 1.0)]), geometry)
        noise = random.standard_normal(geometry.shape, np.float32)
        for width in widths:
            direct, fast = both(projections, geometry, grid, width)
            figures = {"error": np.linalg.norm(fast - truth) / np.linalg.norm(direct - truth)}
            zones = {"MTF": lambda up: up <= 1, "across": lambda up: up < 0.4, "along z": lambda up: up > 0.8}
            for label, zone in zones.items():
                figures[label] = mtf_10(fast, grid, centre, zone) / mtf_10(direct, grid, centre, zone)
            plain, quick = both(noise, geometry, grid, width)
            figures["noise"] = quick.std() / plain.std()
            in_noise = tile_pattern(quick.std(axis=0) / plain.std(axis=0), width)
            in_mean = tile_pattern(np.subtract(*both(flat, geometry, grid, width)).mean(axis=0), width)
            row(
                f"At {name}, with tiles of {width}",
                ", ".join(f"{label} {ratio:.3f}" for label, ratio in figures.items()),
                f"tiles show by {in_noise:.1%} in the noise, and by {in_mean:.3%} in the mean",
            )


ALL = [hierarchy_in_quality]
