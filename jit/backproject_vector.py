"""The back-projector for AVX-512 and AVX2, which picks rows from registers. The arrays are as in `backproject`."""

from typing import Any

import numpy as np

from hdrcore.jit.backproject import ONE, PAD, TILE, line_places, locate
from hdrcore.jit.compile import inline, kernel
from hdrcore.jit.simd import interpolate, load, prefetch, store, vector

f32 = np.float32

_VIEWS_A_PASS = 8
_SHARED = (0.68, 1.19)  # The rows a voxel may span for four vectors of voxels to fit in five of rows.

# A plan says how a view meets each line of a tile, and where the rows of each block of four vectors begin, or -1.
# Its size is a constant, so that one pointer reaches all its fields.
_LINES, _BLOCKS = TILE[1] * TILE[2] + 16, TILE[0] // 32
_COLUMN, _ROW, _WINDOW = range(3)
_LEFT, _RIGHT, _STEP, _FRACTION, _LAG, _OFFSET = range(6)


@inline
def _plan(
    matrix: np.ndarray,
    places: np.ndarray,
    z: int,
    shape: tuple,
    n: int,
    blocks: int,
    whole: np.ndarray,
    real: np.ndarray,
) -> bool:
    """Fill the two halves of one view's plan, and return whether blocks can share their rows."""
    (_, columns, rows), size, apart = shape, places.shape[1], np.int32(0)
    for line in range(size):
        column, row, step, weight = locate(matrix, places[0, line], places[1, line], z)
        left, low = np.floor(min(max(column, 0.0), columns - 2.0)), np.floor(min(max(row, -1e9), 1e9))
        share = f32(column - left)
        gain = f32(weight) if (share >= 0) & (share <= 1) else f32(0)
        whole[_COLUMN, line], whole[_ROW, line] = np.int32(left * rows), np.int32(low)
        real[_LEFT, line], real[_RIGHT, line] = gain - gain * share, gain * share
        real[_STEP, line], real[_FRACTION, line], real[_LAG, line] = step, row - low, n * (step - 1)
        apart |= np.int32((step < _SHARED[0]) | (step > _SHARED[1]))
    for block in range(0 if apart else blocks):
        for line in range(size):
            rise = real[_FRACTION, line] + f32(4 * n * block) * real[_STEP, line]
            # Where voxels fall behind the rows, the shared rows must start that much lower.
            low = np.floor(rise + min(f32(3) * real[_LAG, line], f32(0)) - f32(1e-3))
            index = np.int32(whole[_ROW, line] + np.int32(low))
            inside = (index >= 0) & (index <= np.int32(rows - 5 * n))
            whole[_WINDOW + block, line] = np.int32(whole[_COLUMN, line] + index) if inside else np.int32(-1)
            real[_OFFSET + block, line] = rise - low
    return not apart


@inline
def _ahead(
    matrices: np.ndarray, first: int, places: np.ndarray, z: int, depth: int, shape: tuple, starts: np.ndarray
) -> tuple[int, int]:
    """List the runs of rows that the pass from view `first` will read. Return their number, and their length."""
    (count, columns, rows), runs, length = shape, 0, 0
    for view in range(first, min(first + _VIEWS_A_PASS, count)):
        left, right, low, high = columns - 1.0, 0.0, rows - 1.0, 0.0
        for x in (places[0, 0], places[0, -1]):
            for y in (places[1, 0], places[1, -1]):
                column, row, step, _ = locate(matrices[view], x, y, z)
                left, right = min(left, max(column, 0)), max(right, column + 2)
                low, high = min(low, max(row - 4, 0)), max(high, row + depth * step + PAD)
        length = max(length, int(min(high, rows) - low))
        for column in range(int(left), min(int(min(right, columns)), int(left) + len(starts) // _VIEWS_A_PASS)):
            starts[runs] = (view * columns + column) * rows + int(low)
            runs += 1
    return runs, length


@inline
def _blend(views: np.ndarray, at: int, rows: int, shares: tuple, like: Any) -> Any:
    """Return a vector of rows, mixed from a column and the next."""
    return load(views, at, like) * shares[0] + load(views, at + rows, like) * shares[1]


@inline
def _add_alone(
    views: np.ndarray,
    view: int,
    whole: np.ndarray,
    real: np.ndarray,
    line: int,
    first: int,
    last: int,
    sums: np.ndarray,
    lanes: tuple,
    z: int,
) -> None:
    """Add one view to a stretch of a line, counted from `z`, each vector of voxels from two vectors of rows."""
    (_, columns, rows), n, step = views.shape, len(lanes), real[_STEP, line]
    base, shares = view * columns * rows + whole[_COLUMN, line], (real[_LEFT, line], real[_RIGHT, line])
    offsets, stride = vector(lanes) * step, int(step * ONE)
    position = whole[_ROW, line] * ONE + int(real[_FRACTION, line] * ONE) + first * stride
    for at in range(line * sums.shape[2] + z + first, line * sums.shape[2] + z + last, n):
        index = position >> 32
        if 0 <= index <= rows - 2 * n:
            low = _blend(views, base + index, rows, shares, offsets)
            high = _blend(views, base + index + n, rows, shares, offsets)
            where = offsets + f32(position & (ONE - 1)) * f32(1 / ONE)
            store(sums, at, load(sums, at, offsets) + interpolate(low, high, where))
        position += n * stride


@inline
def _add_block(
    views: np.ndarray,
    start: int,
    whole: np.ndarray,
    real: np.ndarray,
    line: int,
    block: int,
    sums: np.ndarray,
    lanes: tuple,
    z: int,
) -> bool:
    """Add the pass from view `start` to one block of a line, counted from `z`. Return whether a view was left out."""
    (count, columns, rows), n, ramp, left_out = views.shape, len(lanes), vector(lanes), False
    at = line * sums.shape[2] + z + 4 * n * block
    s0, s1 = load(sums, at, ramp), load(sums, at + n, ramp)
    s2, s3 = load(sums, at + 2 * n, ramp), load(sums, at + 3 * n, ramp)
    for k in range(min(_VIEWS_A_PASS, count - start)):
        if whole[k, _WINDOW + block, line] < 0:
            left_out = True
            continue
        base = (start + k) * columns * rows + whole[k, _WINDOW + block, line]
        shares, lag = (real[k, _LEFT, line], real[k, _RIGHT, line]), real[k, _LAG, line]
        where = ramp * real[k, _STEP, line] + real[k, _OFFSET + block, line]
        w0, w1 = _blend(views, base, rows, shares, ramp), _blend(views, base + n, rows, shares, ramp)
        w2, w3 = _blend(views, base + 2 * n, rows, shares, ramp), _blend(views, base + 3 * n, rows, shares, ramp)
        w4 = _blend(views, base + 4 * n, rows, shares, ramp)
        s0, s1 = s0 + interpolate(w0, w1, where), s1 + interpolate(w1, w2, where + lag)
        s2, s3 = s2 + interpolate(w2, w3, where + lag + lag), s3 + interpolate(w3, w4, where + lag + lag + lag)
    store(sums, at, s0)
    store(sums, at + n, s1)
    store(sums, at + 2 * n, s2)
    store(sums, at + 3 * n, s3)
    return left_out


@kernel
def backproject_vector(
    views: np.ndarray,
    matrices: np.ndarray,
    corner: tuple[int, int, int],
    sums: np.ndarray,
    seen: np.ndarray,
    lanes: tuple,
) -> None:
    """Add all views to the `seen` lines of a tile no larger than `TILE`. A voxel must span under two rows.

    Where a voxel spans about one row, a block of four vectors of voxels stays in registers over a pass of several
    views, and shares five vectors of rows in place of eight. Meanwhile the next pass's rows are fetched.
    """
    (height, width, depth), span = sums.shape, 4 * len(lanes)
    places, wanted = line_places(corner, height, width), np.flatnonzero(seen[corner[1] :, corner[0] :][:height, :width])
    whole = np.empty((_VIEWS_A_PASS, _WINDOW + _BLOCKS, _LINES), np.int32)
    real = np.empty((_VIEWS_A_PASS, _OFFSET + _BLOCKS, _LINES), f32)
    starts = np.zeros(_VIEWS_A_PASS * 2 * (height + width), np.int64)
    for start in range(0, len(views), _VIEWS_A_PASS):
        batch, blocks = min(_VIEWS_A_PASS, len(views) - start), depth // span
        for k in range(batch):
            if not _plan(matrices[start + k], places, corner[2], views.shape, len(lanes), blocks, whole[k], real[k]):
                blocks = 0
        runs, length = _ahead(matrices, start + _VIEWS_A_PASS, places, corner[2], depth, views.shape, starts)
        pieces = max(1, len(wanted) * max(blocks, 1) // max(runs, 1))
        piece, run, done = (length // (16 * pieces) + 1) * 16, 0, 0
        for number in range(len(wanted)):
            line = wanted[number]
            for block in range(max(blocks, 1)):
                if run < runs:
                    for at in range(starts[run] + done, starts[run] + done + piece, 16):
                        prefetch(views, at)
                    run, done = (run, done + piece) if done + piece < length else (run + 1, 0)
                if blocks and _add_block(views, start, whole, real, line, block, sums, lanes, 0):
                    first = span * block
                    for k in range(batch):
                        if whole[k, _WINDOW + block, line] < 0:
                            _add_alone(views, start + k, whole[k], real[k], line, first, first + span, sums, lanes, 0)
            for k in range(batch if span * blocks < depth else 0):
                _add_alone(views, start + k, whole[k], real[k], line, span * blocks, depth, sums, lanes, 0)


@inline
def _stretch(matrices: np.ndarray, edges: np.ndarray, places: np.ndarray, z: int, depth: int) -> tuple[int, int]:
    """Return the first slice of a tile, and the one past the last, that falls between the `edges` of some views."""
    first, last, columns = float(depth), 0.0, edges.shape[1]
    for view in range(len(matrices)):
        left, right, low, high = columns - 1.0, 0.0, np.inf, -np.inf
        for x in (places[0, 0], places[0, -1]):
            for y in (places[1, 0], places[1, -1]):
                column = locate(matrices[view], x, y, z)[0]
                left, right = min(left, max(column, 0)), max(right, min(column + 1, columns - 1))
        for column in range(int(left), int(right) + 1):
            low, high = min(low, edges[0, column]), max(high, edges[1, column])
        for x in (places[0, 0], places[0, -1]):
            for y in (places[1, 0], places[1, -1]):
                _, row, step, _ = locate(matrices[view], x, y, z)
                first, last = min(first, (low - row) / step), max(last, (high - row) / step)
    return int(np.ceil(max(first, 0))), int(np.ceil(min(last, depth)))


@inline
def _add_pair(
    views: np.ndarray,
    start: int,
    whole: np.ndarray,
    real: np.ndarray,
    line: int,
    block: int,
    sums: np.ndarray,
    lanes: tuple,
    z: int,
) -> bool:
    """Do as `_add_block`, for the lower half of the block."""
    (count, columns, rows), n, ramp, left_out = views.shape, len(lanes), vector(lanes), False
    at = line * sums.shape[2] + z + 4 * n * block
    s0, s1 = load(sums, at, ramp), load(sums, at + n, ramp)
    for k in range(min(_VIEWS_A_PASS, count - start)):
        if whole[k, _WINDOW + block, line] < 0:
            left_out = True
            continue
        base = (start + k) * columns * rows + whole[k, _WINDOW + block, line]
        shares = (real[k, _LEFT, line], real[k, _RIGHT, line])
        where = ramp * real[k, _STEP, line] + real[k, _OFFSET + block, line]
        w0, w1 = _blend(views, base, rows, shares, ramp), _blend(views, base + n, rows, shares, ramp)
        w2 = _blend(views, base + 2 * n, rows, shares, ramp)
        s0, s1 = s0 + interpolate(w0, w1, where), s1 + interpolate(w1, w2, where + real[k, _LAG, line])
    store(sums, at, s0)
    store(sums, at + n, s1)
    return left_out


@kernel
def backproject_helix(
    views: np.ndarray,
    matrices: np.ndarray,
    edges: np.ndarray,
    corner: tuple[int, int, int],
    sums: np.ndarray,
    seen: np.ndarray,
    lanes: tuple,
) -> None:
    """Do as `backproject_vector`, but weight by 1 / w in place of 1 / w². The tile is a multiple of 32 deep.

    The views are 0 outside the rows `edges[(low, high), column]`, and each pass visits only the slices between them.
    """
    (height, width, depth), n = sums.shape, len(lanes)
    places, wanted = line_places(corner, height, width), np.flatnonzero(seen[corner[1] :, corner[0] :][:height, :width])
    whole = np.empty((_VIEWS_A_PASS, _WINDOW + _BLOCKS, _LINES), np.int32)
    real = np.empty((_VIEWS_A_PASS, _OFFSET + _BLOCKS, _LINES), f32)
    starts = np.zeros(_VIEWS_A_PASS * 2 * (height + width), np.int64)
    for start in range(0, len(views), _VIEWS_A_PASS):
        batch, shared = min(_VIEWS_A_PASS, len(views) - start), True
        z, last = _stretch(matrices[start : start + batch], edges, places, corner[2], depth)
        if z >= last:
            continue
        count = (last - z + 2 * n - 1) // (2 * n) * 2 * n
        z, blocks = min(z, depth - count), (count + 2 * n) // (4 * n)
        for k in range(batch):
            shared &= _plan(matrices[start + k], places, corner[2] + z, views.shape, n, blocks, whole[k], real[k])
            rows_a_slice = f32(matrices[start + k, 1, 2])
            for line in range(height * width):
                w = rows_a_slice / real[k, _STEP, line]
                real[k, _LEFT, line] *= w
                real[k, _RIGHT, line] *= w
        runs, length = _ahead(matrices, start + _VIEWS_A_PASS, places, corner[2] + z, count, views.shape, starts)
        each, run = runs // max(len(wanted), 1) + 1, 0
        for number in range(len(wanted)):
            line = wanted[number]
            for ahead in range(run, min(run + each, runs)):
                for at in range(starts[ahead], starts[ahead] + length, 16):
                    prefetch(views, at)
            run += each
            for block in range(blocks if shared else 0):
                first, stop = 4 * n * block, min(4 * n * (block + 1), count)
                if stop - first == 4 * n:
                    left_out = _add_block(views, start, whole, real, line, block, sums, lanes, z)
                else:
                    left_out = _add_pair(views, start, whole, real, line, block, sums, lanes, z)
                for k in range(batch if left_out else 0):
                    if whole[k, _WINDOW + block, line] < 0:
                        _add_alone(views, start + k, whole[k], real[k], line, first, stop, sums, lanes, z)
            for k in range(0 if shared else batch):
                _add_alone(views, start + k, whole[k], real[k], line, 0, count, sums, lanes, z)
