"""Weighting a view's rows and convolving them with an even filter, by an FFT that runs 32 rows at once.

Each lane of a vector holds one row as the real part and another as the imaginary part. A real, even filter keeps the
two apart. The forward transform decimates in frequency and the inverse in time, so the spectrum is never put in order.
A signal is a flat array of `[sample, (real, imaginary), lane]`.
"""

from typing import Any

import numpy as np

from hdrcore.jit.compile import bare, inline, kernel
from hdrcore.jit.simd import SIXTEEN, load, scratch, store, transpose, vector

f32 = np.float32

_IN_CACHE = 256  # samples, which the first cache holds through all of their passes
_SIN_60 = f32(np.sqrt(0.75))
_COS_72, _COS_144 = f32(np.cos(0.4 * np.pi)), f32(np.cos(0.8 * np.pi))
_SIN_72, _SIN_144 = f32(np.sin(0.4 * np.pi)), f32(np.sin(0.8 * np.pi))

Complex = tuple[Any, Any]


def plan_transform(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the radices of a length that has no prime factor over 5, its twiddles, and the frequency at each place."""
    radices = []
    rest = length
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    assert rest == 1
    angles = -2 * np.pi * np.arange(length) / length
    frequencies = np.arange(length).reshape(radices[::-1]).T.ravel()
    return np.array(radices), np.column_stack([np.cos(angles), np.sin(angles)]).astype(f32), frequencies


@inline
def _plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def _minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@inline
def _scaled(a: Complex, factor: Any) -> Complex:
    return a[0] * factor, a[1] * factor


@inline
def _crossed(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Return a - ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _turned(a: Complex, twiddles: np.ndarray, index: int) -> Complex:
    cos, sin = twiddles[np.uint64(index), 0], twiddles[np.uint64(index), 1]
    return a[0] * cos - a[1] * sin, a[0] * sin + a[1] * cos


@inline
def _taken(signal: np.ndarray, twiddles: np.ndarray, fly: tuple, k: int) -> Complex:
    """Return a butterfly's input `k`. The inverse swaps real and imaginary parts, and turns its inputs."""
    at, apart, turn, inverse = fly
    real, imaginary = load(signal, at + k * apart, vector(SIXTEEN)), load(signal, at + k * apart + 16, vector(SIXTEEN))
    if not inverse:
        return real, imaginary
    return _turned((imaginary, real), twiddles, k * turn) if k else (imaginary, real)


@inline
def _put(signal: np.ndarray, twiddles: np.ndarray, fly: tuple, k: int, value: Complex) -> None:
    """Store a butterfly's output `k`. The forward transform turns its outputs."""
    at, apart, turn, inverse = fly
    if inverse:
        value = value[1], value[0]
    elif k:
        value = _turned(value, twiddles, k * turn)
    store(signal, at + k * apart, value[0])
    store(signal, at + k * apart + 16, value[1])


@bare
def _pass(signal: np.ndarray, twiddles: np.ndarray, start: int, end: int, span: int, radix: int, inverse: bool) -> None:
    """Run the butterflies of each block of `span` samples from `start` to `end`."""
    count = span // radix
    stride = len(twiddles) // span
    for block in range(start, end, span):
        for j in range(count):
            fly = (32 * (block + j), 32 * count, j * stride, inverse)
            a, b = _taken(signal, twiddles, fly, 0), _taken(signal, twiddles, fly, 1)
            if radix == 4:
                c, d = _taken(signal, twiddles, fly, 2), _taken(signal, twiddles, fly, 3)
                even, odd = _plus(a, c), _plus(b, d)
                a, c, (b, d) = _plus(even, odd), _minus(even, odd), _crossed(_minus(a, c), _minus(b, d))
                _put(signal, twiddles, fly, 2, c)
                _put(signal, twiddles, fly, 3, d)
            elif radix == 2:
                a, b = _plus(a, b), _minus(a, b)
            elif radix == 3:
                c = _taken(signal, twiddles, fly, 2)
                both = _plus(b, c)
                b, c = _crossed(_minus(a, _scaled(both, f32(0.5))), _scaled(_minus(b, c), _SIN_60))
                a = _plus(a, both)
                _put(signal, twiddles, fly, 2, c)
            else:
                c, d = _taken(signal, twiddles, fly, 2), _taken(signal, twiddles, fly, 3)
                e = _taken(signal, twiddles, fly, 4)
                outer, inner, outer_gap, inner_gap = _plus(b, e), _plus(c, d), _minus(b, e), _minus(c, d)
                b, e = _crossed(
                    _plus(a, _plus(_scaled(outer, _COS_72), _scaled(inner, _COS_144))),
                    _plus(_scaled(outer_gap, _SIN_72), _scaled(inner_gap, _SIN_144)),
                )
                c, d = _crossed(
                    _plus(a, _plus(_scaled(outer, _COS_144), _scaled(inner, _COS_72))),
                    _minus(_scaled(outer_gap, _SIN_144), _scaled(inner_gap, _SIN_72)),
                )
                a = _plus(a, _plus(outer, inner))
                _put(signal, twiddles, fly, 2, c)
                _put(signal, twiddles, fly, 3, d)
                _put(signal, twiddles, fly, 4, e)
            _put(signal, twiddles, fly, 0, a)
            _put(signal, twiddles, fly, 1, b)


@inline
def _convolve(signal: np.ndarray, radices: np.ndarray, twiddles: np.ndarray, response: np.ndarray) -> None:
    """Transform, multiply, and transform back. Once a block fits in the cache, all its passes are run in a row."""
    length = len(twiddles)
    span, outer = length, 0
    while span > _IN_CACHE:
        _pass(signal, twiddles, 0, length, span, radices[outer], False)
        span //= radices[outer]
        outer += 1
    for start in range(0, length, span):
        inner = span
        for radix in radices[outer:]:
            _pass(signal, twiddles, start, start + span, inner, radix, False)
            inner //= radix
        for at in range(2 * start, 2 * (start + span)):
            store(signal, 16 * at, load(signal, 16 * at, vector(SIXTEEN)) * response[at >> 1])
        for radix in radices[outer:][::-1]:
            inner *= radix
            _pass(signal, twiddles, start, start + span, inner, radix, True)
    for radix in radices[:outer][::-1]:
        span *= radix
        _pass(signal, twiddles, 0, length, span, radix, True)


@kernel
def filter_rows(
    images: np.ndarray,
    left: int,
    by_pixel: np.ndarray,
    by_column: np.ndarray,
    transform: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    out: np.ndarray,
) -> None:
    """Weight and filter the rows of `[view, row, column]` images, into `out` from sample `first` on.

    A row is laid into a longer one from sample `left` on, and beyond each end stands the mean of its last three
    pixels. `by_pixel[row]` and `by_column[view]` are weights of that length. `transform` holds the radices, the
    twiddles, and the filter's response in the transform's order, divided by the length.
    """
    views, rows, columns = images.shape
    radices, twiddles, response = transform
    length, width = len(twiddles), out.shape[2]
    pitch = (length + 15) // 16 * 16 + 16
    signal, lines = scratch(32 * (pitch + 16)), scratch(32 * pitch)
    edge = min(3, columns)
    for start in range(0, views * rows, 32):
        count = min(32, views * rows - start)
        for k in range(count):
            view, row = divmod(start + k, rows)
            source, line = images[view, row], lines[k * pitch : k * pitch + length]
            line[:left], line[left + columns :] = source[:edge].mean(), source[columns - edge :].mean()
            middle, own, shared = line[left:], by_pixel[row], by_column[view]
            for i in range(columns):
                middle[i] = source[i]
            for i in range(length):
                line[i] *= own[i] * shared[i]
        lines[count * pitch :] = 0
        for i in range(0, length, 16):
            for half in range(2):
                transpose(lines, 16 * half * pitch + i, pitch, signal, 32 * i + 16 * half, 32)
        _convolve(signal, radices, twiddles, response)
        for i in range(0, width, 16):
            for half in range(2):
                transpose(signal, 32 * (first + i) + 16 * half, 32, lines, 16 * half * pitch + i, pitch)
        for k in range(count):
            target, line = out[(start + k) // rows, (start + k) % rows], lines[k * pitch :]
            for i in range(width):
                target[i] = line[i]
