"""Photon transport, against closed forms and conservation."""

import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st

import hdrcore
from hdrcore.physics.detector import usual_response
from hdrcore.physics.scatter import ScatterField, resized
from hdrcore.physics.transport import Medium, Transport
from hdrcore.simulate import Box, Cylinder, Detector, Phantom, Scanner, Tube
from hdrcore.simulate.scatter import medium_of

pytestmark = pytest.mark.kernels

VIEW = hdrcore.cone_beam(source_to_axis=300, source_to_detector=400, pixel=20, detector=(8, 8), angles=[30])
BLOCK = Phantom([Box((0, 0, 0), (60, 40, 50), "Al"), Cylinder((10, 0, 0), (10, 10, 50), "Fe")])


def one_energy(medium, kev):
    return Transport(medium, np.array([kev]), np.ones((1, 1)))


@pytest.mark.parametrize(("z", "density", "kev"), [(13, 2.7, 60.0), (26, 7.87, 150.0)])
def test_single_scatter_from_a_thin_plate_is_the_closed_form(z, density, kev):
    """A narrow beam crosses a plate. Depth is integrated in closed form, and the cross-sections are xraylib's own."""
    thickness, gap, pitch = 4.0, 100.0, 16.0
    steps = [[0, 0, -pitch]], [[pitch, 0, 0]]
    view = hdrcore.Geometry([[0, -1, 0]], [[0, gap, 0]], *steps, (1, 1), parallel=True)
    medium = Medium(
        np.ones((1, 100, 1, 100)),
        hdrcore.Grid((100, 1, 100), thickness),
        (f"{xraylib.AtomicNumberToSymbol(z)}:{density}",),
    )
    found = one_energy(medium, kev)(view, (1, 1), 600_000, [0], orders=1).aimed.item()

    # The beam and the detector are one square, so the offsets between their points have a triangular density.
    x = (np.arange(60) + 0.5) / 60 * pitch
    share = np.outer(pitch - x, pitch - x) / np.sum(pitch - x) ** 2
    mu, expected = np.vectorize(lambda energy: xraylib.CS_Total(z, energy) * density / 10), 0.0
    angle = np.arctan(np.hypot(x, x[:, None]) / gap)
    lower = kev / (1 + kev / 511 * (1 - np.cos(angle)))
    for section, after in ((xraylib.DCS_Compt, lower), (xraylib.DCS_Rayl, np.full_like(lower, kev))):
        chance = np.vectorize(section)(z, kev, angle) * density / 10
        excess = mu(after) / np.cos(angle) - mu(kev)
        passed = np.exp(-mu(kev) * thickness) * -np.expm1(-excess * thickness) / excess
        signal = usual_response(after.ravel()).reshape(after.shape) / usual_response(np.array([kev]))
        expected += np.sum(share * chance * passed * signal * (pitch / gap) ** 2 * np.cos(angle) ** 3)
    assert found == pytest.approx(expected, rel=0.025)


def test_energy_is_conserved_and_a_thin_plate_absorbs_what_the_tables_say():
    emitted, absorbed, escaped = one_energy(medium_of(BLOCK), 80.0)(VIEW, (4, 4), 200_000, [1]).energy
    assert absorbed > 0.02 * emitted
    assert absorbed + escaped == pytest.approx(emitted, rel=2e-4)  # Roulette conserves it in the mean.

    view = hdrcore.Geometry([[0, -1, 0]], [[0, 9, 0]], [[0, 0, -1]], [[1, 0, 0]], (1, 1), parallel=True)
    plate = Medium(np.ones((1, 3, 1, 3)), hdrcore.Grid((3, 1, 3), 0.5), ("Al:2.7",))
    emitted, absorbed, _ = one_energy(plate, 100.0)(view, (1, 1), 2_000_000, [2]).energy
    assert absorbed / emitted == pytest.approx(0.03794 * 2.7 * 0.05, rel=0.04)  # NIST's cm^2/g of energy absorption


def test_aimed_and_counted_photons_agree_and_higher_orders_add_to_them():
    transport = one_energy(medium_of(BLOCK), 100.0)
    aimed, counted, _ = transport(VIEW, (2, 2), 1_000_000, [3])
    assert np.allclose(aimed, counted, rtol=0.06) and aimed.sum() == pytest.approx(counted.sum(), rel=0.025)
    assert 0.4 < transport(VIEW, (2, 2), 100_000, [3], orders=1).aimed.sum() / aimed.sum() < 0.85


def test_the_simulator_adds_scatter_to_views_but_not_to_flats():
    clean = Detector(bits=16, air=50000, counts_per_photon=0, read_noise=0, gain_spread=0, stripes=0)
    plain, full = (Scanner(BLOCK, VIEW, [Tube(100)], clean, photons=count) for count in (0, 200_000))
    added = (full.counts(0) - plain.counts(0).astype(float)) / 50000
    assert np.array_equal(plain.flats(), full.flats())
    assert 0.002 < added.min() < added.max() < 0.03
    with pytest.raises(hdrcore.InputError, match="named materials"):
        Scanner(hdrcore.simulate.chiral(), VIEW, [Tube(100)], photons=10)
    with pytest.raises(hdrcore.InputError, match="photons"):
        Scanner(BLOCK, VIEW, [Tube(100)], photons=-1)


@given(st.integers(2, 9), st.integers(1, 40), st.floats(0, 360))
def test_a_field_keeps_a_plane_on_any_pixels_and_at_any_angle(old, new, angle):
    ramp = np.broadcast_to((np.arange(old) + 0.5) / old, (1, 3, 2, old))
    assert np.allclose(resized(ramp, (5, new)), (np.arange(new) + 0.5) / new, atol=1e-5)
    field = ScatterField(ramp * np.array([0, 1, 2.0])[:, None, None], np.array([0, 120, -120.0]))
    assert field.at(angle, (1, 1)).item() == pytest.approx(
        np.interp(angle, [0, 120, 240, 360], [0, 0.5, 1, 0]), abs=1e-5
    )
