import numpy as np
import pytest
from support import PHANTOM, TURN, cone, rms, write_scan

import hdrcore


@pytest.mark.parametrize("clipped", [False, True])
def test_flats_and_darks_are_blended_over_the_scan(tmp_path, clipped):
    geometry, time = cone(TURN, (1, 96)), np.linspace(0, 1, 180)[:, None, None]
    beams = 50000 * (1 + np.random.default_rng(0).normal(0, 0.02, (2, 1, 96)))
    raw = (beams[0] + time * (beams[1] - beams[0])) * np.exp(-PHANTOM.project(geometry)) + 300 + 2000 * time
    exposure = {
        "images": np.minimum(raw, 51000 if clipped else 1e9).astype(np.uint16),
        "saturation": 51000 if clipped else None,
    }
    exposure |= {"flat": beams[0] + 300, "flat_after": beams[1] + 2300, "dark": 300, "dark_after": 2300}
    scan, truth = write_scan(tmp_path, [exposure], axis_offset=0), hdrcore.fdk(PHANTOM.project(geometry), geometry)
    others = ["rings", "bad-pixels", "zingers", "flux-drift", "air", "drift"]
    blended, averaged = (hdrcore.reconstruct(scan, skip=others + more) for more in ([], ["blend"]))
    if clipped:
        assert blended.report["fits"]["void_pixels"]["saturated"] == np.count_nonzero(exposure["images"] == 51000) > 500
    else:
        assert rms(blended.volume - truth) < 0.02 * rms(averaged.volume - truth)
        assert blended.report["fits"]["exposures"][0]["blended"] == pytest.approx(
            {"flat": 0.028, "dark": 2000}, rel=0.2
        )
