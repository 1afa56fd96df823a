"""Timing, and the scans that the benchmarks share."""

import os
import time
from functools import cache
from pathlib import Path

import numpy as np

import hdrcore
from hdrcore.simulate import chiral
from hdrcore.threads import available_threads

THREADS = available_threads()
DATA = Path(os.environ.get("HDRCORE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(work):
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(*works, rounds=3):
    """Return each work's least time and its result.

    They take turns, so that a busy spell slows all alike. A turn is two calls, as the first pays for cold memory.
    """
    least, results = [np.inf] * len(works), [None] * len(works)
    for _ in range(rounds):
        for k, work in enumerate(works):
            for _ in range(2):
                seconds, results[k] = timed(work)
                least[k] = min(least[k], seconds)
    return list(zip(least, results, strict=True))


def least_of(count, build):
    """Return the least time, and the result, of a peer's job that must be built anew for each run."""
    return min((timed(build()) for _ in range(count)), key=lambda run: run[0])


def row(work, figure, *notes):
    print(f"| {work} | {figure} | {'; '.join(notes)} |", flush=True)


def differ(ours, theirs):
    return f"differ by {100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.2g}%"


def cone(size, views=360, **more):
    return hdrcore.cone_beam(500, 1000, 102.4 / size, (size, size), np.arange(views) * 360 / views, **more)


@cache
def scan(size, views=360, tilt=0):
    geometry = cone(size, views, axis_tilt=tilt)
    return chiral().project(geometry), geometry


def core_error(volume, grid):
    """Return how far the mean of a plain part of the chiral phantom lies from its attenuation."""
    z, y, x = grid.coordinates()
    return f"core off by {100 * abs(volume[(x + 4) ** 2 + (y + 12) ** 2 + (z + 2) ** 2 < 9].mean() / 0.02 - 1):.2f}%"
