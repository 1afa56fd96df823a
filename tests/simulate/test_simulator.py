import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cone

from hdrcore import Grid, InputError, cone_beam, parallel_beam
from hdrcore.physics.materials import attenuation
from hdrcore.simulate import Box, Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube


@pytest.mark.kernels
@given(st.sampled_from([(Ellipsoid, np.pi / 6), (Cylinder, np.pi / 4), (Box, 1)]), st.tuples(*[st.floats(5, 85)] * 3))
def test_projections_and_samples_hold_a_solids_volume(kind, rotation):
    phantom = Phantom([kind[0]((1, -1, 0.5), (10, 6, 8), 1.0, rotation)])
    projected = phantom.project(parallel_beam(0.1, (200, 200), [17])).sum() * 0.01
    assert projected == pytest.approx(480 * kind[1], rel=3e-3)
    assert phantom.sample(Grid((50, 50, 50), 0.4)).sum() * 0.4**3 == pytest.approx(projected, rel=0.02)


def test_later_solids_replace_earlier_ones():
    solids = [Box((0, 0, 0), (4, 10, 4), 1.0), Ellipsoid((0, 5, 0), (2, 6, 2), None), Box((0, 2, 0), (1, 2, 1), 10.0)]
    assert Phantom(solids).project(cone_beam(50, 80, 1, (1, 1), [0])).item() == pytest.approx(6 + 20)


def test_attenuation_matches_the_nist_tables():
    assert attenuation("Al", np.array([60.0])) == pytest.approx(0.2778 * 0.2699, rel=0.01)
    assert attenuation("steel", np.array([100.0])) == pytest.approx(0.3717 * 0.785, rel=0.01)
    with pytest.raises(InputError, match="unknown material 'cheese'"):
        attenuation("cheese", np.array([60.0]))


def test_the_beam_hardens():
    slabs = [Phantom([Box((0, 0, 0), (9, mm, 9), "Al")]) for mm in (5, 50)]
    thin, thick = (Scanner(slab, cone([0], (1, 1)), [Tube(60), Tube(100)]).ideal(0).ravel() for slab in slabs)
    assert (thick < 9.5 * thin).all()
    assert thick[1] < thick[0]


def test_the_detector_has_noise_saturation_and_stripes():
    scanner = Scanner(
        Phantom([Box((90, 0, 0), (1, 1, 1), "Al")]), cone([0]), [Tube(60), Tube(100)], Detector(gain_spread=0)
    )
    dim, bright = scanner.counts(0).astype(float)
    assert dim.mean() == pytest.approx(3500, abs=2)
    assert 14 < dim.std() < 19
    assert bright.max() == 4095
    assert not bright.std(axis=0).any()
    assert bright.std(axis=1).min() > 50
