from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PHANTOM, TURN, cone, rms

from hdrcore import DataError, InputError, cone_beam, fuse
from hdrcore.detector.exposure import OpenExposure
from hdrcore.fusion.curve import stiffest_curve
from hdrcore.fusion.stack import fit_stack
from hdrcore.simulate import Box, Detector, Phantom, Scanner, Tube, casting
from hdrcore.threads import Workers

pytestmark = pytest.mark.kernels

STACKS = {
    "five voltages": ("Al", [Tube(kv) for kv in range(60, 101, 10)], Detector()),
    "two soft beams, deep stripes": ("Al", [Tube(kv, {"Al": 1}) for kv in (60, 120)], Detector(stripes=0.15)),
    "iron": ("Fe:2", [Tube(kv, {"Al": 1}) for kv in (80, 110, 150, 200)], Detector(counts_per_photon=0.5)),
    "exposure times": ("Al", [Tube(70, exposure=time) for time in (1, 6, 36)], Detector()),
}


@cache
def stack(name="five voltages"):
    material, tubes, detector = STACKS[name]
    scanner = Scanner(casting(material), cone_beam(1000, 1250, 1.0, (115, 120), TURN[::15]), tubes, detector)
    ideal = np.array([scanner.ideal(view)[-1] for view in range(12)])
    return scanner.scan(), {"flat": scanner.flats(), "dark": scanner.dark()}, ideal


@pytest.mark.parametrize("name", STACKS)
def test_the_default_beats_both_methods_of_the_paper(name):
    raw, levels, ideal = stack(name)
    errors = {}
    for method in ("curve", "log", "gray"):
        values = fuse(raw, **levels, method=method).values
        assert values[ideal < 1e-5].mean() == pytest.approx(0, abs=1e-3)
        errors[method] = rms(values - ideal)
    assert errors["curve"] < min(errors["log"], errors["gray"], 0.02 * ideal.max())


def test_no_flat_is_needed():
    raw, _, ideal = stack()
    values, weights = fuse(raw, dark=100)
    assert rms(values - ideal) < 0.02
    assert (weights > 0).all()


def test_no_seam_shows():
    raw, levels, ideal = stack()
    error = fuse(raw, **levels).values - ideal
    bands = [error[np.abs(ideal - level) < 0.1].mean() for level in np.arange(0.3, 5.3, 0.2)]
    assert np.abs(np.diff(bands)).max() < 0.005


@given(st.permutations(range(3)))
def test_the_order_of_exposures_does_not_matter(order):
    raw = stack("exposure times")[0][:, :2]
    np.testing.assert_array_equal(fuse(raw[list(order)], dark=100).values, fuse(raw, dark=100).values)


def test_the_papers_fits_recover_known_coefficients():
    p = 3 * PHANTOM.project(cone(TURN[::20]))
    low = OpenExposure("low", 3000 * np.exp(-p), flat=3000.0)

    def link(high, method):
        return fit_stack([low, OpenExposure("high", np.minimum(high, 4095), saturation=4000)], method, Workers()).links[
            0
        ]

    gray = link(2.5 * low.images + 40, "gray").figures
    assert (gray["slope"], gray["intercept"]) == pytest.approx((2.5, 40), rel=1e-3)
    assert link(9000 * np.exp(-0.8 * p), "log").figures["slope"] == pytest.approx(0.8, rel=1e-3)


def test_the_scale_is_the_highest_voltage_even_if_it_is_dimmer():
    p = 3 * PHANTOM.project(cone(TURN[::20]))
    exposures = [np.minimum(20000 * np.exp(-p), 4095), 3000 * np.exp(-0.7 * p)]
    np.testing.assert_allclose(fuse(exposures, kv=[60, 120]).values, 0.7 * p, atol=2e-3)


def test_neighbours_without_overlap_are_named():
    p = np.where(PHANTOM.project(cone(TURN[::20])) > 0.3, 12.0, 0.0)
    exposures = [np.minimum(air * np.exp(-p), 4095).astype(np.uint16) for air in (3000, 3e8)]
    with pytest.raises(DataError, match=r"1 \(60 kV\) and exposure 2 \(100 kV\) have no overlap"):
        fuse(exposures, kv=[60, 100])


def test_pixels_valid_nowhere_are_bounds():
    raw, levels, _ = stack()
    raw = raw.copy()
    raw[:, 0, 50, 50], raw[:, 0, 50, 60] = 0, 4095
    values, weights = fuse(raw, **levels, saturation=4000)
    assert weights[0, 50, 50] < 0
    assert values[0, 50, 50] > 7
    assert weights[0, 50, 60] == 0
    assert np.count_nonzero(weights <= 0) == 2


def test_unequal_exposures_are_refused():
    with pytest.raises(InputError, match="exposure 2"):
        fuse([np.ones((4, 4, 4)), np.ones((4, 4, 5))])


def test_a_curve_rises_and_ignores_outliers():
    x = np.linspace(1, 6, 40)
    y = np.log1p(x)
    y[[3, 20, 21]] += 0.5
    curve = stiffest_curve(x, y, np.full(40, 1e-3))
    np.testing.assert_allclose(curve(x), np.log1p(x), atol=4e-3)
    assert (np.diff(curve(np.linspace(-50, 50, 999))) > 0).all()


def test_an_exposure_that_is_nearly_all_stripes_does_not_set_a_wrong_scale():
    block = Phantom([Box((0, 0, 0), (24, 18, 16), "Al")])
    scanner = Scanner(block, cone(TURN[::7], (40, 72)), [Tube(kv) for kv in (60, 80, 100)])
    ideal = np.array([scanner.ideal(view)[-1] for view in range(26)])
    assert rms(fuse(scanner.scan(), dark=100, saturation=4000).values - ideal) < 0.03 * ideal.max()
