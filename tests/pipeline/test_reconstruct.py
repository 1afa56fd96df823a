import json

import numpy as np
import pytest
import tifffile
from support import PHANTOM, TURN, cone, counts, interior_error, through_pixels, write_scan, write_series

import hdrcore
from hdrcore import InputError, OutputError

SMALL = counts(PHANTOM.project(cone()))


def test_a_chiral_phantom_keeps_its_hand_from_raw_files_to_the_volume_file(tmp_path):
    random = np.random.default_rng(0)
    flat, dark = random.uniform(40000, 60000, (64, 96)), random.uniform(200, 400, (64, 96))
    geometry = cone(np.arange(360), axis_offset=4.3, axis_tilt=-0.8)
    write_series(tmp_path / "views", counts(through_pixels(PHANTOM, geometry), flat - dark, dark))
    scan = write_scan(tmp_path, [{"images": "views", "flat": flat, "dark": dark}], angles={"step": 1})
    result = hdrcore.reconstruct(scan, tmp_path / "out")
    with tifffile.TiffFile(tmp_path / "out" / "volume.tif") as tiff:
        volume, tags = tiff.asarray(), tiff.imagej_metadata
        assert tiff.pages.first.resolution == pytest.approx((2, 2))
    assert (tags["spacing"], tags["unit"], tags["hdrcore_format"]) == (pytest.approx(0.5), "mm", 1)
    assert interior_error(volume, result.grid) < 0.01
    assert all(interior_error(np.flip(volume, axis), result.grid) > 0.03 for axis in range(3))
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report == result.report
    assert report["geometry"]["axis_offset"] == pytest.approx(4.3, abs=0.1)
    assert report["warnings"] == []


def test_rotated_images_are_turned_back(tmp_path):
    upright = hdrcore.reconstruct(write_scan(tmp_path / "a", [{"images": SMALL}]))
    lying = write_scan(tmp_path / "b", [{"images": np.rot90(SMALL, -1, (1, 2))}], rotate_images=90)
    np.testing.assert_array_equal(hdrcore.reconstruct(lying).volume, upright.volume)


def test_zero_counts_give_a_finite_volume_and_are_reported(tmp_path):
    raw = SMALL.copy()
    raw[5, 20:23, 40:50] = 0
    result = hdrcore.reconstruct(write_scan(tmp_path, [{"images": raw, "dark": 10}]))
    assert np.isfinite(result.volume).all()
    assert result.report["fits"]["void_pixels"]["starved"] == 30


def test_a_wrong_sense_of_rotation_is_named(tmp_path):
    result = hdrcore.reconstruct(write_scan(tmp_path, [{"images": SMALL}], angles={"step": -2}))
    assert "sense of rotation" in result.report["warnings"][0]
    np.testing.assert_array_equal(result.volume, hdrcore.reconstruct(write_scan(tmp_path, [{"images": SMALL}])).volume)


def test_an_axis_that_cannot_be_found_is_zero_and_said_so(tmp_path):
    report = hdrcore.reconstruct(write_scan(tmp_path, [{"images": SMALL[:20]}])).report
    assert report["geometry"]["axis_offset"] == 0
    assert any("axis_offset cannot be determined" in warning for warning in report["warnings"])


@pytest.mark.parametrize(
    ("exposure", "geometry", "cause"),
    [
        ({"images": "nowhere/*.tif"}, {}, "nowhere.*no images"),
        ({}, {"angles": TURN[1:].tolist()}, "180 images, but there are 179 angles"),
        ({}, {"angles": np.radians(TURN).tolist()}, "look like radians"),
        ({"flat": np.ones((5, 5))}, {}, "flat0.npy: the flat has the shape"),
        ({"dark": 60000}, {}, "no pixel is brighter"),
    ],
)
def test_bad_scans_are_refused_and_leave_nothing(tmp_path, exposure, geometry, cause):
    with pytest.raises(InputError, match=cause):
        hdrcore.reconstruct(write_scan(tmp_path, [{"images": SMALL} | exposure], **geometry), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_gap_in_the_series_is_named(tmp_path):
    write_series(tmp_path / "views", SMALL[:20])
    (tmp_path / "views" / "view_11.tif").unlink()
    with pytest.raises(InputError, match="lacks number 11"):
        hdrcore.reconstruct(write_scan(tmp_path, [{"images": "views"}]))


def test_earlier_results_are_replaced_only_on_request_and_only_by_whole_ones(tmp_path):
    scan, out = write_scan(tmp_path, [{"images": SMALL}]), tmp_path / "out"
    hdrcore.reconstruct(scan, out, shape=(2, 8, 8))
    (out / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in out.iterdir()}

    def cancel(stage, done, total):
        if stage == "Reconstructing" and done:
            raise KeyboardInterrupt

    with pytest.raises(OutputError, match="--overwrite"):
        hdrcore.reconstruct(scan, out)
    with pytest.raises(KeyboardInterrupt):
        hdrcore.reconstruct(scan, out, overwrite=True, progress=cancel)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    hdrcore.reconstruct(scan, out, shape=(3, 8, 8), overwrite=True)
    assert tifffile.imread(out / "volume.tif").shape == (3, 8, 8)
    assert (out / "notes.txt").read_text() == "mine"
