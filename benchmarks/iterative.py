"""The iterative methods: their speed beside `fdk` and mbirjax, and their memory. 1024³ needs 70 GB of disk."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import DATA, THREADS, cone, core_error, differ, race, row, scan, timed
from scale import command, middle, write

import hdrcore
from hdrcore.projection.pair import Rebinning
from hdrcore.simulate import chiral
from hdrcore.threads import Workers


def noisy(values):
    return (values + np.random.default_rng(0).normal(0, 0.01, values.shape)).astype(np.float32)


def pair_beside_fdk():
    for tilt in (0, 0.3):
        projections, geometry = scan(256, 180, tilt)
        pair, views, workers = Rebinning.of(geometry, geometry.default_grid()).pair, np.arange(180), Workers(THREADS)
        volume = np.random.default_rng(0).random((256,) * 3, np.float32)

        def both(pair=pair, volume=volume, views=views, workers=workers):
            values, back = np.zeros(pair.geometry.shape, np.float32), np.zeros_like(volume)
            pair.forward(volume, range(256), views, values, workers)
            pair.adjoint(values, views, range(256), back, workers)
            return values, back

        (ours, (values, back)), (fdk, _) = race(both, partial(hdrcore.fdk, projections, geometry))
        gap = np.sum(values**2, dtype=float) / np.sum(volume * back, dtype=float) - 1
        row(
            f"A projection and its adjoint, 256³, 180 views, tilt {tilt}°, beside `fdk`",
            f"{ours / fdk:.1f} times as long",
            f"{ours:.2f} s and {fdk:.2f} s",
            f"adjoint to {abs(gap):.0e}",
        )


def bayes_beside_fdk():
    for tilt in (0, 0.3):
        projections, geometry = scan(256, 180, tilt)
        values, times = noisy(projections), [time.perf_counter()]
        volume = hdrcore.bayes(values, geometry, monitor=lambda _, times=times: times.append(time.perf_counter()))
        ((fdk, _),), each = race(partial(hdrcore.fdk, values, geometry)), np.median(np.diff(times[1:]))
        row(
            f"An iteration of `bayes`, 256³, 180 views, tilt {tilt}°, beside `fdk`",
            f"{each / fdk:.1f} times as long",
            f"its start takes {(times[1] - times[0] - each) / fdk:.0f} times, and it stops after {len(times) - 1}",
            core_error(volume, geometry.default_grid()),
        )


def cylinder_by_bayes():
    def stage(**settings):
        results = [hdrcore.reconstruct(DATA / "cylinder", bin=2, **settings) for _ in range(2)]
        return min(result.report["timings"]["reconstruct"] for result in results), results[0].volume

    (fdk, plain), (ours, volume) = stage(), stage(method="bayes", iterations=5)
    core = np.s_[60:115, 70:105, 70:105]
    row(
        "Five iterations of `bayes` on the cylinder, binned by 2, with their start, beside its FDK",
        f"{ours / fdk:.0f} times as long",
        f"{ours:.1f} s and {fdk:.2f} s, reading included",
        f"the cores' means differ by {100 * abs(volume[core].mean() / plain[core].mean() - 1):.1f}%",
    )


def bayes_beside_mbirjax(size=128, views=60):
    """Both run with their defaults. mbirjax counts lengths in pixels, and its y, z and turn are opposite to ours."""
    # One device has all the threads. With a device for each of two cores, their exchanges can wait for ever.
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    import mbirjax

    geometry, pixel = cone(size, views), 102.4 / size
    truth, exact = chiral().sample(geometry.default_grid(), oversample=3), chiral().project(geometry)
    model = mbirjax.ConeBeamModel(
        geometry.shape, -np.radians(np.arange(views) * 360 / views), 1000 / pixel, 500 / pixel
    )
    model.set_params(recon_shape=(size,) * 3, verbose=0)
    projected = np.asarray(model.forward_project(truth.transpose(1, 2, 0)[::-1, :, ::-1] * pixel))
    assert np.linalg.norm(projected - exact) < 0.015 * np.linalg.norm(exact), "the geometries differ"

    def error(volume):
        return np.linalg.norm(volume - truth) / np.linalg.norm(truth)

    values, run = noisy(exact), partial(model.recon, logfile_path=None, print_logs=False)
    slow, (found, _) = min((timed(partial(run, values)) for _ in range(2)), key=lambda pair: pair[0])
    theirs = error(np.asarray(found)[::-1, :, ::-1].transpose(2, 0, 1) / pixel)
    calls = (partial(hdrcore.bayes, values, geometry, iterations=count) for count in range(1, 30))
    call = next(call for call in calls if error(call()) <= theirs)
    ((fast, _),), final = race(call), error(hdrcore.bayes(values, geometry))
    row(
        f"`bayes` to mbirjax's final error, {size}³ from {views} views",
        f"{slow / fast:.0f} times sooner",
        f"{fast:.2f} s for {call.keywords['iterations']} iterations, and {slow:.0f} s",
        f"final errors {100 * final:.1f}% and {100 * theirs:.1f}%",
        f"its projections of the phantom and the exact ones {differ(projected, exact)}",
    )


def bayes_in_blocks():
    with tempfile.TemporaryDirectory() as name:
        command(write(Path(name, "warm"), 64, 32), "out", "--method", "bayes", "--memory", "16MB")
        folder = write(Path(name, "scan"), 384, 180)
        whole, whole_peak, _, (expected, _) = command(folder, "whole", "--method", "bayes")
        seconds, peak, _, (volume, _) = command(folder, "blocks", "--method", "bayes", "--memory", "1GB")
        gaps, sizes = (np.linalg.norm(array, axis=(1, 2)) for array in (volume - expected, expected))
        row(
            "`bayes`, 384³ from 180 views in 1 GB",
            f"peak {peak:.0f} MB, {seconds / whole:.2f} times as long",
            f"in memory {whole_peak:.0f} MB and {whole:.0f} s",
            f"the worst slice differs by {100 * np.max(gaps / np.maximum(sizes, 1e-3 * sizes.max())):.1g}%",
        )


def bayes_at_1024():
    with tempfile.TemporaryDirectory() as name:
        seconds, peak, report, stored = command(
            write(Path(name, "scan"), 1024, 120), "out", "--method", "bayes", "--memory", "4GB"
        )
        row(
            "`bayes`, 1024³ from 120 views in 4 GB",
            f"peak {peak:.0f} MB",
            f"{seconds / 60:.0f} min for {report['settings']['iterations']} iterations",
            core_error(*middle(*stored)),
        )


ALL = [pair_beside_fdk, bayes_beside_fdk, cylinder_by_bayes, bayes_beside_mbirjax, bayes_in_blocks, bayes_at_1024]
