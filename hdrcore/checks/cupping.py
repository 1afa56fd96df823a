"""Whether a part is plainly cupped, whatever was stated or corrected."""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.verdict import Check

_WORTH_TELLING, _DOUBTFUL = 0.07, 0.2  # of the material's value
_LEFT = 0.6  # If a bent curve leaves more than this share of the variance, the part is made that way.
_ADVICE = 'to correct it, give material = "auto" or its name, under [part] in a scan file, and leave --hardening on'
_STILL = "its correction does not suit this part, so check the materials or the calibration"


def check_cupping(model: Reprojection, corrected: bool) -> Check:
    """Judge the unevenness of the part and the air around it, as far as a bent curve would remove that."""
    from skimage.filters import threshold_otsu

    volume = model.own_volume
    bend = model.volume(model.values**2)
    solid = volume > threshold_otsu(volume)
    inside, near, far = ndimage.minimum_filter(solid, 5), *(ndimage.maximum_filter(solid, size) for size in (5, 11))
    if np.count_nonzero(inside) < 100:
        return Check("cupping", None)
    used = inside | (far & ~near)
    design, wanted = np.array([volume[used], bend[used]], float).T, inside[used]
    (scale,), amounts = (np.linalg.lstsq(design[:, :count], wanted)[0] for count in (1, 2))
    plain, bent = scale * design[:, 0] - wanted, design @ amounts - wanted
    if amounts[1] <= 0 or bent @ bent > _LEFT * (plain @ plain):
        return Check("cupping", 0.0)
    before, after = (float(np.ptp(np.quantile(one[wanted], [0.02, 0.98]))) for one in (plain, bent))
    figure = round(max(before - after, 0), 3)
    remedy = _STILL if corrected else _ADVICE
    advice = f"the part is cupped by {figure:.0%} or more, from beam hardening or scatter; {remedy}"
    return Check(
        "cupping", figure, "doubtful" if figure > _DOUBTFUL else "good", advice if figure > _WORTH_TELLING else None
    )
