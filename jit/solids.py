"""Exact path lengths through analytic solids."""

import numpy as np

from hdrcore.jit.compile import inline, kernel

ELLIPSOID, CYLINDER, BOX = range(3)


@inline
def _slab(start: float, step: float, enter: float, leave: float) -> tuple[float, float]:
    """Narrow an interval of t to where |start + t step| <= 1."""
    if step == 0:
        return (enter, leave) if abs(start) <= 1 else (0.0, 0.0)
    one, other = (-1 - start) / step, (1 - start) / step
    return max(enter, min(one, other)), min(leave, max(one, other))


@inline
def _ball(x: float, y: float, z: float, dx: float, dy: float, dz: float) -> tuple[float, float]:
    """Return the interval of t in which |p + t d| <= 1."""
    speed = dx * dx + dy * dy + dz * dz
    if speed == 0:
        return (-1e300, 1e300) if x * x + y * y + z * z <= 1 else (0.0, 0.0)
    middle = -(x * dx + y * dy + z * dz) / speed
    miss = (x + middle * dx) ** 2 + (y + middle * dy) ** 2 + (z + middle * dz) ** 2
    half = np.sqrt(max(1 - miss, 0.0) / speed)
    return middle - half, middle + half


@kernel
def trace_solids(
    rays: np.ndarray, parallel: bool, kinds: np.ndarray, frames: np.ndarray, owners: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out[material, row, column]` each ray's length in each material. Later solids replace earlier.

    `rays` holds one view's source, first pixel, row step and column step. `frames` are `[solid, 3, 4]` maps
    onto the unit shapes. `owners` are the solids' materials, with -1 for a hole.
    """
    count = len(kinds)
    local = np.empty((count, 4, 3))
    for solid in range(count):
        for k in range(4):
            for axis in range(3):
                f = frames[solid, axis]
                is_point = k == 1 or (k == 0 and not parallel)
                local[solid, k, axis] = f[0] * rays[k, 0] + f[1] * rays[k, 1] + f[2] * rays[k, 2] + f[3] * is_point
    enters, leaves, hits = np.empty(count), np.empty(count), np.empty(count, np.int64)
    reach = 0.0 if parallel else 1.0
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            found = 0
            for solid in range(count):
                x = local[solid, 1, 0] + row * local[solid, 2, 0] + column * local[solid, 3, 0]
                y = local[solid, 1, 1] + row * local[solid, 2, 1] + column * local[solid, 3, 1]
                z = local[solid, 1, 2] + row * local[solid, 2, 2] + column * local[solid, 3, 2]
                dx, dy = reach * x - local[solid, 0, 0], reach * y - local[solid, 0, 1]
                dz = reach * z - local[solid, 0, 2]
                if kinds[solid] == ELLIPSOID:
                    enter, leave = _ball(x, y, z, dx, dy, dz)
                else:
                    if kinds[solid] == CYLINDER:
                        enter, leave = _ball(x, y, 0.0, dx, dy, 0.0)
                    else:
                        enter, leave = _slab(x, dx, -1e300, 1e300)
                        enter, leave = _slab(y, dy, enter, leave)
                    enter, leave = _slab(z, dz, enter, leave)
                if leave > enter:
                    enters[found], leaves[found], hits[found] = enter, leave, owners[solid]
                    found += 1
            if found == 0:
                continue
            norm = 0.0
            for axis in range(3):
                norm += (reach * (rays[1, axis] + row * rays[2, axis] + column * rays[3, axis]) - rays[0, axis]) ** 2
            # Walk from boundary to boundary; each stretch belongs to the last solid that holds it.
            at = -1e300 if parallel else -1.0
            while True:
                ahead, owner = 1e300, -1
                for k in range(found):
                    if enters[k] > at:
                        ahead = min(ahead, enters[k])
                    elif leaves[k] > at:
                        ahead, owner = min(ahead, leaves[k]), hits[k]
                if ahead == 1e300:
                    break
                if owner >= 0:
                    out[owner, row, column] += (ahead - at) * np.sqrt(norm)
                at = ahead
