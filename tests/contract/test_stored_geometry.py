"""A calibration of the geometry, as version 1 wrote it. The file must never be written anew."""

from pathlib import Path

import pytest

from hdrcore.io.geometryfile import read_geometry


def test_a_calibration_of_the_geometry():
    stored = read_geometry(Path(__file__).parent / "stored" / "geometry.json")
    assert (stored.detector.shape, stored.detector.pixel) == ((160, 160), (1, 1))
    assert stored.geometry.model_dump() == pytest.approx(
        {
            "source_to_axis": 204.0375,
            "source_to_detector": 391.8662,
            "axis_offset": -3.2288,
            "row_offset": -2.2287,
            "axis_tilt": -2.0005,
            "detector_slant": 1.9855,
            "detector_lean": -2.0746,
        },
        abs=1e-4,
    )
