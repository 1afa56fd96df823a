"""Rasterising triangles: for path lengths, for voxels, and for pictures.

Vertices are snapped to a fine integer lattice, so that the edge tests are exact. A pixel on an edge belongs
to the triangle on one fixed side of it. So a ray through a shared edge or vertex counts once.

`points` is `[vertex, 3]`: column, row, and a depth that is linear across the image.
"""

import numpy as np

from hdrcore.jit.compile import inline, kernel

LENGTHS, INVERSE_LENGTHS, COVERAGE, NEAREST = range(4)


@inline
def _span(value: int, step: int, first: int, last: int) -> tuple[int, int]:
    """Narrow a range of k to where `value + step * k >= 0`."""
    if step > 0:
        return max(first, -(value // step)), last
    if step < 0:
        return first, min(last, value // -step)
    return (first, last) if value >= 0 else (0, -1)


@kernel
def rasterise(points: np.ndarray, faces: np.ndarray, mode: int, shades: np.ndarray, out: np.ndarray) -> None:
    """Enter all faces into the float64 `out[row, column, channel]`, with a sign for the way each one faces.

    LENGTHS adds the depth, and INVERSE_LENGTHS its reciprocal. COVERAGE takes channels as steps of depth, and
    leaves what their running sum turns into the share of each step that lies inside. NEAREST keeps the least
    depth in channel 0, and in the others that face's `shades[face, corner, channel]`, interpolated.
    """
    rows, columns, channels = out.shape
    reach = max(np.abs(points[:, :2]).max(), rows, columns)
    one = 1 << max(0, 29 - int(np.ceil(np.log2(reach))))
    xs, ys = np.rint(points[:, 0] * one).astype(np.int64), np.rint(points[:, 1] * one).astype(np.int64)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        top, bottom = max(-(-min(ys[a], ys[b], ys[c]) // one), 0), min(max(ys[a], ys[b], ys[c]) // one, rows - 1)
        if top > bottom:
            continue
        left, right = max(-(-min(xs[a], xs[b], xs[c]) // one), 0), min(max(xs[a], xs[b], xs[c]) // one, columns - 1)
        area = (xs[b] - xs[a]) * (ys[c] - ys[a]) - (ys[b] - ys[a]) * (xs[c] - xs[a])
        if left > right or area == 0:
            continue
        sign, second, third = (1.0, 1, 2) if area > 0 else (-1.0, 2, 1)
        b, c, scale = faces[face, second], faces[face, third], 1.0 / abs(area)
        # Each corner's weight is the area that the pixel spans with the opposite edge.
        ax, bx, cx = ys[b] - ys[c], ys[c] - ys[a], ys[a] - ys[b]
        ay, by, cy = xs[c] - xs[b], xs[a] - xs[c], xs[b] - xs[a]
        a_open, b_open = ax < 0 or (ax == 0 and ay < 0), bx < 0 or (bx == 0 and by < 0)
        c_open = cx < 0 or (cx == 0 and cy < 0)
        for row in range(top, bottom + 1):
            x, y = left * one, row * one
            wa, wb = ax * (x - xs[b]) + ay * (y - ys[b]), bx * (x - xs[c]) + by * (y - ys[c])
            wc = cx * (x - xs[a]) + cy * (y - ys[a])
            first, last = 0, right - left
            if last > 8:
                first, last = _span(wa - a_open, ax * one, first, last)
                first, last = _span(wb - b_open, bx * one, first, last)
                first, last = _span(wc - c_open, cx * one, first, last)
            for k in range(first, last + 1):
                u, v, w = wa + ax * one * k, wb + bx * one * k, wc + cx * one * k
                if u < a_open or v < b_open or w < c_open:
                    continue
                depth, column = (u * points[a, 2] + v * points[b, 2] + w * points[c, 2]) * scale, left + k
                if mode == LENGTHS:
                    out[row, column, 0] += sign * depth
                elif mode == INVERSE_LENGTHS:
                    out[row, column, 0] += sign / depth
                elif mode == COVERAGE:
                    depth = min(max(depth, 0.0), channels - 2.0)
                    step = int(depth)
                    out[row, column, step] -= sign * (step + 1 - depth)
                    out[row, column, step + 1] -= sign * (depth - step)
                elif depth < out[row, column, 0]:
                    out[row, column, 0] = depth
                    for j in range(channels - 1):
                        mixed = u * shades[face, 0, j] + v * shades[face, second, j] + w * shades[face, third, j]
                        out[row, column, j + 1] = mixed * scale
