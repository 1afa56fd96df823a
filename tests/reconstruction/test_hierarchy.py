"""The hierarchical back-projector beside the direct one, and the filter's own FFT beside SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from support import PHANTOM, cone, counts, rms, write_scan

import hdrcore
from hdrcore.frames import ArrayStream
from hdrcore.geometry.detectors import shifted
from hdrcore.jit.convolve import filter_rows, plan_transform
from hdrcore.jit.simd import available_paths
from hdrcore.reconstruction import hierarchy
from hdrcore.reconstruction.fdk import backproject_stream
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.reconstruction.hierarchy import Hierarchy
from hdrcore.simulate import Cylinder, Phantom
from hdrcore.streaming.checkpoint import Checkpoint, Slabs
from hdrcore.streaming.slabs import Arena, Job
from hdrcore.threads import Workers

pytestmark = pytest.mark.kernels

TURN = np.arange(300) * 1.2
RANDOM = np.random.default_rng(0)
WIDE = hdrcore.cone_beam(900, 1800, 2.0, (330, 128), TURN)
SCANS = {
    "a full turn": cone(TURN, (80, 96)),
    "a short scan, backwards": cone(100 - TURN[:170]),
    "a displaced detector": cone(TURN, (40, 64), axis_offset=21.3),
    "uneven angles, out of order": cone(RANDOM.permutation(TURN + RANDOM.uniform(-0.5, 0.5, 300))),
    "drift and a tilt": shifted(cone(TURN, axis_tilt=1), *RANDOM.normal(0, 1, (2, 300))),
    "a parallel beam": hdrcore.parallel_beam(0.5, (70, 96), TURN / 2),
}


def reconstructed(projections, geometry, grid, width, threads=2, **more):
    """By tiles of some width, or directly if that is None."""
    view_filter = ViewFilter(geometry, "ramp", grid)
    plan = width and Hierarchy.of_width(view_filter.geometry, grid, view_filter.radius, width)
    assert plan or not width
    stream = ArrayStream(projections, geometry.shape)
    return backproject_stream(stream, view_filter, grid, plan, Workers(threads), **more)


@pytest.mark.parametrize("name", SCANS)
def test_it_is_as_near_to_the_truth_as_the_direct_one(name):
    geometry = SCANS[name]
    grid, projections = geometry.default_grid(), PHANTOM.project(geometry)
    direct, fast = (reconstructed(projections, geometry, grid, width) for width in (None, 16))
    truth = PHANTOM.sample(grid, oversample=2)
    assert rms(fast - truth) < 1.03 * rms(direct - truth)
    assert rms(fast - direct) < 0.02 * rms(direct)
    assert fast.mean() == pytest.approx(direct.mean(), rel=2e-4)


@pytest.mark.parametrize("voxel", [0.3, 0.5, 0.8])
def test_a_region_with_any_voxels(voxel):
    geometry, grid = SCANS["a full turn"], hdrcore.Grid((21, 37, 45), voxel, (3, -4, 2))
    direct, fast = (reconstructed(PHANTOM.project(geometry), geometry, grid, width) for width in (None, 16))
    assert rms(fast - direct) < 0.02 * rms(direct)


@pytest.mark.parametrize("height", [0, 120])
def test_no_grid_of_tiles_shows_in_a_flat_part_or_in_its_noise(height):
    grid = hdrcore.Grid((64, 64, 64), 1.0, (9, 5, height))
    flat = Phantom([Cylinder((2, 1, 0), (120, 120, 900), 1.0)]).project(WIDE)
    direct, fast = (reconstructed(flat, WIDE, grid, width) for width in (None, 32))
    assert np.abs((fast - direct).mean(axis=0)).max() < 2e-3

    noise = np.random.default_rng(1).standard_normal(WIDE.shape, np.float32)
    direct, fast = (reconstructed(noise, WIDE, grid, width).std(axis=0) for width in (None, 32))
    _, y, x = grid.coordinates()
    ratio = np.where(np.hypot(x[0], y[0]) > 4, fast / direct, np.nan)  # On the axis, the direct one has a pattern.
    folded = np.nanmean(ratio.reshape(2, 8, 4, 2, 8, 4), axis=(0, 2, 3, 5))
    assert np.abs(folded - 1).max() < 0.03


@pytest.mark.parametrize("path", available_paths()[1:])
def test_every_path_gives_the_same(path):
    grid, noise = hdrcore.Grid((70, 40, 40), 1.0, (9, 0, 60)), RANDOM.standard_normal(WIDE.shape, np.float32)
    fastest, other = (reconstructed(noise, WIDE, grid, 32, path=name) for name in (None, path))
    np.testing.assert_allclose(other, fastest, atol=1e-4 * fastest.std())


@pytest.mark.parametrize(("depth", "rows", "memory"), [(128, 72, 1 << 30), (64, 32, 1 << 22), (45, 23, 1 << 23)])
def test_slabs_batches_and_threads_change_nothing(tmp_path, depth, rows, memory):
    grid, noise = hdrcore.Grid((150, 72, 72), 1.0, (20, 14, 70)), RANDOM.standard_normal(WIDE.shape, np.float32)
    view_filter, workers = ViewFilter(WIDE, "ramp", grid), Workers(2)
    plan = Hierarchy.of_width(view_filter.geometry, grid, view_filter.radius, 32)
    assert [plan.band(z).phases for z in (0, 149)] == [2, 2]
    job = Job(ArrayStream(noise, WIDE.shape), view_filter, grid, Checkpoint(tmp_path), memory, 1, plan)
    job.filter_views(range(len(WIDE)), workers)
    arena = Arena(memory, workers)
    for slab in job.checkpoint.missing_slabs(grid.shape, depth, rows):
        job.fill_slab(slab, workers, arena)
    whole, slabs = reconstructed(noise, WIDE, grid, 32, threads=1), Slabs(job.checkpoint, grid.shape)
    np.testing.assert_allclose([slabs[z] for z in range(150)], whole, atol=1e-4 * whole.std())


@pytest.mark.parametrize(
    ("slices", "size", "views", "faster"),
    [
        (512, 512, 720, True),
        (64, 2048, 2880, True),
        (1, 2048, 2880, False),
        (512, 512, 60, False),
        (96, 96, 180, False),
    ],
)
def test_the_cost_model_chooses(slices, size, views, faster):
    geometry = hdrcore.cone_beam(500, 1000, 102.4 / size, (slices, size), np.arange(views) * 360 / views)
    assert (Hierarchy.if_faster(geometry, geometry.default_grid(), 25.6) is not None) == faster


def test_the_report_says_which_ran_and_direct_forces_the_other(tmp_path, monkeypatch):
    monkeypatch.setattr(hierarchy, "_LEAST_UPDATES", 0)
    monkeypatch.setattr(hierarchy, "_WORTH_IT", 9)
    geometry = cone(TURN)
    scan = write_scan(tmp_path, [{"images": counts(PHANTOM.project(geometry))}], angles={"step": 1.2})
    fast, direct = hdrcore.reconstruct(scan), hdrcore.reconstruct(scan, direct=True)
    streamed = hdrcore.reconstruct(scan, tmp_path / "out", memory="16MB")
    assert [one.report["settings"]["backprojector"] for one in (fast, direct)] == ["hierarchical", "direct"]
    assert 1e-4 < rms(fast.volume - direct.volume) / rms(direct.volume) < 0.02
    assert streamed.report["settings"]["slabs"]["computed"] > 1
    np.testing.assert_allclose(streamed.volume, fast.volume, atol=1e-6)
    corrected = hdrcore.correct(scan)
    np.testing.assert_array_equal(hdrcore.fdk(corrected.projections, corrected.geometry, direct=True), direct.volume)


@given(st.integers(8, 700), st.integers(1, 3), st.integers(1, 40))
def test_rows_are_convolved_as_scipy_does(columns, views, rows):
    random, length = np.random.default_rng(columns), fft.next_fast_len(2 * columns, real=True)
    images, response = random.normal(size=(views, rows, columns)).astype("f4"), random.random(length // 2 + 1)
    by_pixel, by_column = (random.random((count, length), np.float32) for count in (rows, views))
    radices, twiddles, frequencies = plan_transform(length)
    ordered = (response[np.minimum(frequencies, length - frequencies)] / length).astype("f4")
    out = np.empty((views, rows, columns + 2), np.float32)
    filter_rows(images, 3, by_pixel, by_column, (radices, twiddles, ordered), 2, out)
    padded = np.pad(images, [(0, 0), (0, 0), (3, length - columns - 3)], "mean", stat_length=3)
    expected = fft.irfft(fft.rfft(padded * by_pixel * by_column[:, None]) * response, length)
    np.testing.assert_allclose(out, expected[..., 2 : columns + 4], atol=1e-5)
