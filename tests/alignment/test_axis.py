import numpy as np
import pytest
from support import PHANTOM, TURN, cone

from hdrcore import fan_beam, find_axis

pytestmark = pytest.mark.kernels


def scan(geometry):
    return PHANTOM.shifted((2, 1, 0)).project(geometry) + np.random.default_rng(0).normal(0, 0.01, geometry.shape)


@pytest.mark.parametrize(("offset", "tilt"), [(0, 0), (3.3, 0), (-5.6, 1.5), (1.2, -4), (30, 0.7)])
def test_offset_and_tilt_are_found(offset, tilt):
    axis = find_axis(scan(cone(axis_offset=offset, axis_tilt=tilt)), cone())
    assert axis.offset == pytest.approx(offset, abs=0.1)
    assert axis.tilt == pytest.approx(tilt, abs=0.1)
    assert not axis.reversed


def test_a_wrong_sense_of_rotation_is_detected():
    assert find_axis(scan(cone(axis_offset=2)), cone(-TURN)).reversed


def test_a_short_scan_gives_the_offset_alone():
    axis = find_axis(scan(cone(TURN[:105], axis_offset=-4.4)), cone(TURN[:105]))
    assert axis.offset == pytest.approx(-4.4, abs=0.2)
    assert axis.tilt is None


def test_what_the_data_do_not_hold_is_not_invented():
    assert find_axis(scan(cone(TURN[:20], axis_offset=3)), cone(TURN[:20])) == (None, None, False)
    fan = fan_beam(300, 450, 0.75, 96, TURN)
    assert find_axis(np.random.default_rng(0).random(fan.shape), fan) == (None, None, False)
    assert find_axis(np.zeros(cone().shape), cone()) == (None, None, False)
