"""Siddon's exact lengths of rays in voxels, for any geometry.

A ray is followed along the axis that it runs closest to. In each slab of voxels it then meets at most three,
so the lengths come from one loop without branches, which vectorises.

Coordinates count voxels: voxel i spans i to i + 1, and a ray along a face belongs to the upper side.
`rays` is `[view, 6, xyz]`: the start of the first pixel's ray, how that changes with row and column, and then
the same for its direction. `layout` is `[3, xyz]`: the box to trace, from and to, and the strides of the flat
volume. A ray reaches back to `behind` times its direction from its start: 0, or -infinity for a parallel beam.
"""

import numpy as np

from hdrcore.jit.compile import inline, kernel

NUDGE = 1e-7
"""Moves a ray off a face that it would otherwise cross back and forth by rounding."""


@inline
def scratch(layout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return room for the indices and lengths of one ray."""
    size = 3 * ((layout[1] - layout[0]).max() + 2)
    return np.empty(size, np.uint64), np.empty(size, np.float32)


@inline
def _side(
    start: float, slope: float, low: int, high: int, stride: int, enter: float, leave: float
) -> tuple[float, float, int, int, int, float, float]:
    """Describe a minor axis, counted from the box's face so that the ray rises, and narrow the ray's span."""
    count, base = high - low, low * stride
    start += NUDGE - low
    if slope < -1e-12:
        start, slope, base, stride = count - start, -slope, base + (count - 1) * stride, -stride
    if slope > 1e-12:
        enter, leave = max(enter, -start / slope), min(leave, (count - start) / slope)
    elif 0 <= start < count:
        slope = 0.0
    else:
        leave = enter
    return start, slope, count - 1, base, stride, enter, leave


@inline
def aim(ray: np.ndarray, row: int, column: int, behind: float, layout: np.ndarray) -> tuple:
    """Describe one pixel's ray within the box, counting slabs from the first that it meets.

    Returns the number of slabs; where the ray enters and leaves; its length in a whole slab; the first
    slab's index and the stride; and the start, slope, last voxel and stride along each of the other axes.
    """
    x = abs(ray[3, 0] + row * ray[4, 0] + column * ray[5, 0])
    y = abs(ray[3, 1] + row * ray[4, 1] + column * ray[5, 1])
    z = abs(ray[3, 2] + row * ray[4, 2] + column * ray[5, 2])
    a, b, c = (2, 0, 1) if z > max(x, y) else (1, 0, 2) if y > x else (0, 1, 2)
    along = ray[3, a] + row * ray[4, a] + column * ray[5, a]
    at = ray[0, a] + row * ray[1, a] + column * ray[2, a]
    enter, leave = float(layout[0, a]), float(layout[1, a])
    if along > 0:
        enter = max(enter, at + behind)
    else:
        leave = min(leave, at - behind)
    b_slope = (ray[3, b] + row * ray[4, b] + column * ray[5, b]) / along
    c_slope = (ray[3, c] + row * ray[4, c] + column * ray[5, c]) / along
    b_start = ray[0, b] + row * ray[1, b] + column * ray[2, b] - at * b_slope
    c_start = ray[0, c] + row * ray[1, c] + column * ray[2, c] - at * c_slope
    b_start, b_slope, b_last, b_base, b_stride, enter, leave = _side(
        b_start, b_slope, layout[0, b], layout[1, b], layout[2, b], enter, leave
    )
    c_start, c_slope, c_last, c_base, c_stride, enter, leave = _side(
        c_start, c_slope, layout[0, c], layout[1, c], layout[2, c], enter, leave
    )
    first = int(enter) if enter < leave else 0
    slabs = int(np.ceil(leave)) - first if enter < leave else 0
    unit, base = np.sqrt(1 + b_slope**2 + c_slope**2), b_base + c_base + first * layout[2, a]
    one = (b_start + first * b_slope, b_slope, b_last, b_stride)
    other = (c_start + first * c_slope, c_slope, c_last, c_stride)
    return slabs, enter - first, leave - first, unit, base, layout[2, a], one, other


@inline
def trace(
    ray: np.ndarray, row: int, column: int, behind: float, layout: np.ndarray, indices: np.ndarray, lengths: np.ndarray
) -> int:
    """Fill in the voxels that one pixel's ray meets and its lengths in them, and return how many there are.

    Some lengths are 0. No voxel comes twice with a length above 0.
    """
    n, enter, leave, unit, base, stride, one, other = aim(ray, row, column, behind, layout)
    (b_start, b_slope, b_last, b_stride), (c_start, c_slope, c_last, c_stride) = one, other
    b_run, c_run = 1 / max(b_slope, 1e-300), 1 / max(c_slope, 1e-300)
    second, third = np.uint64(n), np.uint64(2 * n)
    if c_slope == 0:
        base += int(c_start) * c_stride
        for i in range(np.uint64(n)):
            slab = float(np.int32(i))
            near, far = max(slab, enter), min(slab + 1, leave)
            j = min(np.int32(b_start + near * b_slope), np.int32(b_last))
            cross = max(min((j + 1.0 - b_start) * b_run, far), near) if j < b_last else far
            index = base + np.int64(i) * stride + j * b_stride
            indices[i], indices[second + i] = index, index + (b_stride if j < b_last else 0)
            lengths[i], lengths[second + i] = (cross - near) * unit, (far - cross) * unit
        return 2 * n
    for i in range(np.uint64(n)):
        slab = float(np.int32(i))
        near, far = max(slab, enter), min(slab + 1, leave)
        j = min(np.int32(b_start + near * b_slope), np.int32(b_last))
        k = min(np.int32(c_start + near * c_slope), np.int32(c_last))
        b_cross = max(min((j + 1.0 - b_start) * b_run, far), near) if j < b_last else far
        c_cross = max(min((k + 1.0 - c_start) * c_run, far), near) if k < c_last else far
        b_step, c_step = b_stride if j < b_last else 0, c_stride if k < c_last else 0
        index = base + np.int64(i) * stride + j * b_stride + k * c_stride
        indices[i], indices[third + i] = index, index + b_step + c_step
        indices[second + i] = index + (b_step if b_cross < c_cross else c_step)
        lengths[i] = (min(b_cross, c_cross) - near) * unit
        lengths[second + i] = abs(b_cross - c_cross) * unit
        lengths[third + i] = (far - max(b_cross, c_cross)) * unit
    return 3 * n


@inline
def dot(volume: np.ndarray, indices: np.ndarray, lengths: np.ndarray, count: int) -> np.float32:
    """Return a traced ray's sum through a volume."""
    total = np.float32(0)
    for i in range(count):
        total += volume[indices[i]] * lengths[i]
    return total


@kernel
def forward(volume: np.ndarray, rays: np.ndarray, behind: float, layout: np.ndarray, out: np.ndarray) -> None:
    """Set `out[view, row, column]` to the sums along the rays."""
    indices, lengths = scratch(layout)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(out.shape[2]):
            for row in range(out.shape[1]):
                count = trace(ray, row, column, behind, layout, indices, lengths)
                out[view, row, column] = dot(volume, indices, lengths, count)


@kernel
def adjoint(values: np.ndarray, rays: np.ndarray, behind: float, layout: np.ndarray, volume: np.ndarray) -> None:
    """Spread `values[view, row, column]` along the rays, adding to the volume."""
    indices, lengths = scratch(layout)
    for view in range(len(rays)):
        ray = rays[view]
        for column in range(values.shape[2]):
            for row in range(values.shape[1]):
                value = values[view, row, column]
                if value != 0:
                    for i in range(trace(ray, row, column, behind, layout, indices, lengths)):
                        volume[indices[i]] += value * lengths[i]
