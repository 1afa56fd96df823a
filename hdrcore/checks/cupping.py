"""The cupping artefact: beam hardening or scatter makes a part read lower in its middle than at its rim.

It is looked for whatever was stated or corrected.
"""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.reprojection import Reprojection
from hdrcore.verdict import Check

_WORTH_TELLING = 0.07  # Of the material's value. From here on there is advice, though the verdict is good.
_DOUBTFUL = 0.2  # of the material's value
_LEAST_VOXELS = 100  # inside the part; with fewer, it is not judged
_LEFT = 0.6  # If a bent curve leaves more than this share of the variance, the part is made that way.
_ADVICE = 'to correct it, give material = "auto" or its name, under [part] in a scan file, and leave --hardening on'
_ADVICE_IF_CORRECTED = "its correction does not suit this part, so check the materials or the calibration"


def check_cupping(model: Reprojection, corrected: bool) -> Check:
    """Judge the unevenness of the part and the air around it, as far as a bent curve would remove that."""
    from skimage.filters import threshold_otsu

    volume = model.own_volume
    of_squares = model.volume(model.values**2)
    solid = volume > threshold_otsu(volume)
    inside = ndimage.minimum_filter(solid, 5)
    if np.count_nonzero(inside) < _LEAST_VOXELS:
        return Check("cupping", None)
    air_around = ndimage.maximum_filter(solid, 11) & ~ndimage.maximum_filter(solid, 5)
    used = inside | air_around

    # Fit 1 in the part and 0 in the air: first by scaling the line integrals, then by adding their squares too.
    design = np.array([volume[used], of_squares[used]], float).T
    is_material = inside[used]
    (scale,) = np.linalg.lstsq(design[:, :1], is_material)[0]
    coefficients = np.linalg.lstsq(design, is_material)[0]
    linear_misfit = scale * design[:, 0] - is_material
    bent_misfit = design @ coefficients - is_material
    if coefficients[1] <= 0 or bent_misfit @ bent_misfit > _LEFT * (linear_misfit @ linear_misfit):
        return Check("cupping", 0.0)

    removed = _spread(linear_misfit[is_material]) - _spread(bent_misfit[is_material])
    figure = round(max(removed, 0), 3)
    verdict = "doubtful" if figure > _DOUBTFUL else "good"
    remedy = _ADVICE_IF_CORRECTED if corrected else _ADVICE
    advice = f"the part is cupped by {figure:.0%} or more, from beam hardening or scatter; {remedy}"
    return Check("cupping", figure, verdict, advice if figure > _WORTH_TELLING else None)


def _spread(values: np.ndarray) -> float:
    """Return the range of some values, without the outer 2% at each end."""
    return float(np.ptp(np.quantile(values, [0.02, 0.98])))
