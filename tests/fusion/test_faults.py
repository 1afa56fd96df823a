"""Fusing is never worse than the best exposure."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import TURN, cone, counts, rms, through_pixels, write_scan

import hdrcore
from hdrcore.simulate import Box, Cylinder, Phantom

BODY = Phantom(
    [Cylinder((1, 0, 0), (40, 32, 99), 1.0), Cylinder((9, 3, 0), (9, 9, 99), None), Box((-8, -5, 0), (7, 10, 99), None)]
)
PINS = Phantom([Cylinder((-4, 8, 0), (7, 7, 99), 1.0), Cylinder((5, -9, 0), (5, 5, 99), 1.0)])


@cache
def lengths(turn=0.0, views=180):
    return [through_pixels(part, cone(np.arange(views) * 360 / views + turn, (1, 96))) for part in (BODY, PINS)]


@pytest.mark.study
@settings(max_examples=12, phases=[Phase.generate])
@given(
    mu=st.floats(0.04, 0.11),
    pins=st.booleans(),
    softer=st.sampled_from([1, 1.4]),
    air=st.sampled_from([300, 3000]),
    ratio=st.sampled_from([1.5, 4, 10]),
    floor=st.sampled_from([0, 0.005, 0.03]),
    knee=st.sampled_from([0.999, 0.8, 0.5]),
    turn=st.sampled_from([0, 0.7, -8.3]),
    views=st.sampled_from([180, 120]),
    drift=st.sampled_from([0, 0.02]),
)
def test_a_stack_with_random_faults(tmp_path_factory, mu, pins, softer, air, ratio, floor, knee, turn, views, drift):
    def passed(softer, *where):
        body, dense = lengths(*where)
        depth = softer * mu * (body + pins * dense * softer**2)
        return (np.exp(-1.3 * depth) + np.exp(-0.7 * depth)) / 2

    random, flux = np.random.default_rng(0), 1 + drift * np.sin(np.arange(views) / 9)[:, None, None]
    dim = random.poisson(10 * air * flux * (passed(softer, turn, views) + floor)) / 10
    bright, bend = random.poisson(10 * air * ratio * passed(1)) / 10, 4095 * knee
    bright = np.where(bright > bend, bend + (4095 - bend) * np.tanh((bright - bend) / (4095 - bend)), bright)
    high = {"images": np.rint(bright).astype(np.uint16), "kv": 100}
    low = {"images": np.rint(dim).astype(np.uint16), "kv": 100 / softer, "angles": {"step": 360 / views}}
    truth = hdrcore.fdk(-np.log(passed(1)), cone(TURN, (1, 96)))

    def error(*exposures):
        volume = hdrcore.reconstruct(write_scan(tmp_path_factory.mktemp("scan"), exposures, axis_offset=0)).volume
        return rms(volume * np.vdot(volume, truth) / np.vdot(volume, volume) - truth)

    # Where the high voltage saturates on thin sections, only the link carries its scale there. A second material
    # in the thick ones bends that link, which docs/thick-parts.md gives as a limit.
    allowed = 1.35 if pins and softer > 1 and air * ratio > 2 * 4095 else 1
    assert error(high, low) <= allowed * min(error(high), error(low | {"angles": {"start": turn, "step": 360 / views}}))


@pytest.mark.parametrize("turn", [0, 0.5, -7.3, 130])
def test_a_turn_is_found_to_a_tenth_of_a_view_and_the_first_exposure_sets_the_frame(tmp_path, turn):
    random = np.random.default_rng(0)
    exposures = [
        {"images": random.poisson(counts(0.05 * lengths(by)[0], air))} for by, air in [(0, 5000), (turn, 30000)]
    ]
    result = hdrcore.reconstruct(write_scan(tmp_path, exposures))
    assert result.report["fits"]["fusion"]["turns"] == pytest.approx([0, turn], abs=0.2 * bool(turn))
    truth = BODY.sample(result.grid, oversample=3)
    assert rms(result.volume / 0.05 - truth) < 1.15 * rms(hdrcore.fdk(lengths()[0], cone(TURN, (1, 96))) - truth)


def test_exposures_with_too_little_arc_in_common_are_named(tmp_path):
    exposures = [{"images": counts(0.05 * lengths()[0][:60]), "angles": {"start": at, "step": 2}} for at in (0, 90)]
    with pytest.raises(hdrcore.InputError, match=r"exposure 1.*under half of their arcs"):
        hdrcore.reconstruct(write_scan(tmp_path, exposures), skip=["turns"])


def test_without_voltages_the_harder_exposure_sets_the_scale_though_it_is_dimmer():
    depth = 0.03 * lengths()[0]
    values = hdrcore.fuse([counts(depth, 9000), counts(1.5 * depth, 60000)], flat=[9000, 60000]).values
    np.testing.assert_allclose(values, depth, atol=0.005)


def each_and_both(folder, tmp_path):
    head, *exposures = re.sub('images = "', f'images = "{folder}/', (folder / "scan.toml").read_text()).split(
        "[[exposure]]"
    )
    for k, exposure in enumerate(exposures):
        (tmp_path / f"{k}.toml").write_text(f"{head}[[exposure]]{exposure}")
    return [hdrcore.reconstruct(scan) for scan in (tmp_path / "0.toml", tmp_path / "1.toml", folder)]


@pytest.mark.study
@pytest.mark.real_data
def test_the_chalk_keeps_the_high_voltages_hardening_and_gains_the_low_ones_quiet(data, tmp_path):
    low, high, fused = (result.volume[0] for result in each_and_both(data / "chalk", tmp_path))
    rods = ndimage.binary_erosion(high > 0.6 * high.max(), iterations=3)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(high > 0.01))[:135]

    def figures(image):
        core = image[:135][depth > 70].mean()
        cupping, band = (
            image[:135][(depth > 4) & (depth < 12)].mean() / core - 1,
            image[160:178, 115:155].mean() / core - 1,
        )
        return cupping, band, (image[rods].mean() - core) / image[50:110, 100:180].std()

    print([figures(image) for image in (low, high, fused)])
    (cupping, band, contrast), (fused_cupping, fused_band, fused_contrast) = figures(high), figures(fused)
    assert (fused_cupping, fused_band) == pytest.approx((cupping, band), abs=0.005)
    assert fused_contrast > 1.2 * contrast


@pytest.mark.study
@pytest.mark.real_data
def test_the_pepper_is_as_sharp_as_either_scan_and_quieter_than_both(data, tmp_path):
    results = each_and_both(data / "pepper", tmp_path)

    def figures(volume):
        smooth = ndimage.gaussian_filter(volume, 1.5)
        inside = np.hypot(*np.indices(volume.shape[1:]) - 69.5) < 40
        air, wall = (ndimage.binary_erosion(mask, iterations=2) for mask in (inside & (smooth < 0.01), smooth > 0.07))
        edges = np.quantile(ndimage.gaussian_gradient_magnitude(volume, 0.7), 0.97)
        return edges / volume[wall].mean(), np.diff(volume, axis=0)[air[1:]].std()

    sharpness, noise = np.array([figures(result.volume[50:110]) for result in results]).T
    print(sharpness, noise)
    assert sharpness[2] > 0.995 * min(sharpness[:2])
    assert noise[2] < min(noise[:2])
    assert results[2].report["fits"]["fusion"]["turns"] == pytest.approx([3.9, 0], abs=0.15)
    assert [exposure["saturation"] for exposure in results[2].report["fits"]["exposures"]] == [None, None]
