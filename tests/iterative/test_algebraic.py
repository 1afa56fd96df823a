import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PHANTOM, TURN, cone, interior_error, rms

import hdrcore
from hdrcore import Grid, art, cgls, fan_beam, project, sart

FAN, SLICE = fan_beam(100, 150, 1.5, 56, TURN[::3]), Grid((1, 48, 48), 1)
SINOGRAM = PHANTOM.project(FAN)
SMALL = st.sampled_from(
    [
        (fan_beam(30, 45, 1.3, 13, [0, 45, 90, 101, 200]), Grid((1, 7, 10), 1)),
        (hdrcore.parallel_beam(1, 9, [0, 45, 90, 133, 180]), Grid((1, 8, 8), 1)),
        (fan_beam(3, 45, 4, 13, [0, 50, 200]), Grid((1, 9, 9), 1)),
        (cone([0, 50, 200], (9, 8), axis_tilt=3), Grid((5, 6, 7), 0.6)),
        (cone([0, 50, 200], (9, 8)), Grid((5, 6, 7), 0.6)),
    ]
)


@pytest.mark.kernels
@given(SMALL, st.floats(0.1, 1.9))
def test_art_is_equation_1(scan, relaxation):
    geometry, grid = scan
    matrix = hdrcore.projection_matrix(geometry, grid).toarray().astype(float)
    measured, x = np.random.default_rng(0).random(geometry.shape), np.zeros(matrix.shape[1])
    for ray in np.arange(measured.size).reshape(geometry.shape).transpose(0, 2, 1).ravel().tolist() * 2:
        norm = max(matrix[ray] @ matrix[ray], 0.02 * max(grid.shape) * grid.voxel**2)
        x += relaxation * matrix[ray] * (measured.flat[ray] - matrix[ray] @ x) / norm
    volume = art(measured, geometry, grid, iterations=2, relaxation=relaxation, bounds=None, order="sequential")
    np.testing.assert_allclose(volume.ravel(), x, atol=1e-4)


@pytest.mark.kernels
@given(SMALL, st.floats(0.05, 1.95), st.integers(0, 99))
def test_art_never_moves_away_from_a_consistent_solution(scan, relaxation, seed):
    solution, volume = np.random.default_rng(seed).random((2, *scan[1].shape))
    for _ in range(4):
        before = rms(volume - solution)
        volume = art(project(solution, *scan), *scan, iterations=1, relaxation=relaxation, start=volume)
        assert rms(volume - solution) <= before + 1e-6


@pytest.mark.parametrize("method", [art, sart, cgls])
@pytest.mark.parametrize("orbit", ["circle", "helix"])
def test_attenuation_is_absolute(method, orbit):
    grid = Grid((30, 44, 44), 1)
    arguments = (300, 450, 1.5, (32, 48))
    geometry = (
        hdrcore.cone_beam(*arguments, TURN[::2])
        if orbit == "circle"
        else hdrcore.helical_beam(*arguments, np.arange(0, 720, 7), pitch=12)
    )
    volume = method(PHANTOM.project(geometry), geometry, grid, iterations=12 if method is cgls else 6)
    assert interior_error(volume, grid, margin=2) < 0.05


@pytest.mark.parametrize("method", [art, sart, cgls])
def test_void_rays_are_left_out(method):
    weights = np.sign(np.random.default_rng(0).normal(1, 1, FAN.shape)).clip(0)
    clean, spoilt = (
        method(p, FAN, SLICE, iterations=3, weights=weights) for p in (SINOGRAM, np.where(weights, SINOGRAM, np.nan))
    )
    np.testing.assert_array_equal(clean, spoilt)


@pytest.mark.parametrize("method", [art, sart])
def test_bounds_hold(method):
    volume = method(SINOGRAM, FAN, SLICE, iterations=3, bounds=(0.001, 0.025))
    assert (volume.min(), volume.max()) == pytest.approx((0.001, 0.025))


@pytest.mark.parametrize("method", [art, sart, cgls])
def test_counts_are_exact_and_rules_stop_under_the_cap(method):
    noisy = SINOGRAM + np.random.default_rng(0).normal(0, 0.03, FAN.shape)

    def count(**settings):
        history = []
        method(noisy, FAN, SLICE, monitor=history.append, **settings)
        return len(history)

    assert count(iterations=70) == 70
    assert 3 <= count() < 50
    assert count(stop="deviation", max_iterations=4) == 4


def test_the_deviation_rule_returns_the_middle_sweep():
    start = np.random.default_rng(0).normal(0, 0.02, SLICE.shape)
    history = []
    volume = art(
        SINOGRAM + np.random.default_rng(1).normal(0, 0.05, FAN.shape),
        FAN,
        SLICE,
        start=start,
        bounds=None,
        stop="deviation",
        monitor=history.append,
    )
    first, middle, last = (step.deviation for step in history[-3:])
    assert middle < min(first, last)
    assert volume.std() == pytest.approx(middle, rel=1e-4)


@pytest.mark.parametrize("method", [sart, cgls])
def test_threads_change_only_rounding(method):
    one, three = (method(SINOGRAM, FAN, SLICE, iterations=3, threads=n) for n in (1, 3))
    np.testing.assert_allclose(one, three, atol=1e-6)


@pytest.mark.parametrize(
    "bad",
    [
        {"relaxation": 2},
        {"bounds": (1, 0)},
        {"iterations": -1},
        {"order": "x"},
        {"start": np.ones(3)},
        {"weights": 0 * SINOGRAM},
    ],
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(hdrcore.InputError):
        art(SINOGRAM, FAN, SLICE, **bad)
