"""Photons on their way through voxels of mixed materials: absorbed, or scattered by Compton's or Rayleigh's effect.

Lengths are in voxels, from the corner of the grid. A photon is never ended by absorption: it loses that share of its
weight, and plays roulette once it is light.
"""

import math

import numpy as np

from hdrcore.jit.compile import inline, kernel

PHOTO, COMPTON, RAYLEIGH = 0, 1, 2
EMITTED, ABSORBED, ESCAPED = 0, 1, 2
ELECTRON_KEV = 510.999
_SPLITS = 16  # the most directions that a collision is followed in, where little lies between it and the detector
_STEPS = np.sqrt(np.array([2.0, 3, 5, 7, 11, 13, 17])) % 1  # of a lattice, which spreads first collisions evenly
_LIGHT = 0.1  # the weight under which a photon plays roulette

Vector = tuple[float, float, float]


@inline
def _along(point: Vector, step: float, way: Vector) -> Vector:
    return point[0] + step * way[0], point[1] + step * way[1], point[2] + step * way[2]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _row(vectors: np.ndarray, k: int) -> Vector:
    return vectors[k, 0], vectors[k, 1], vectors[k, 2]


@inline
def _towards(start: Vector, end: Vector) -> tuple[Vector, float]:
    """Return the unit vector from one point to another, and their distance."""
    way = _along(end, -1.0, start)
    distance = math.sqrt(_dot(way, way)) + 1e-12
    return _along((0.0, 0.0, 0.0), 1 / distance, way), distance


@inline
def _turned(way: Vector, cosine: float, turn: float) -> Vector:
    """Return a unit vector at an angle to another, and so many whole turns about it."""
    turn *= 2 * math.pi
    sign = math.copysign(1.0, way[2])
    a = -1 / (sign + way[2])
    b = way[0] * way[1] * a
    first, second = (1 + sign * way[0] ** 2 * a, sign * b, -sign * way[0]), (b, sign + way[1] ** 2 * a, -way[1])
    sine, ahead = math.sqrt(max(1 - cosine**2, 0.0)), _along((0.0, 0.0, 0.0), cosine, way)
    return _along(_along(ahead, sine * math.cos(turn), first), sine * math.sin(turn), second)


@inline
def _slab(start: float, way: float, size: int) -> tuple[float, float, float]:
    """Return 1 / way, and the distances at which a ray enters and leaves the grid's extent along one axis."""
    rate = 1 / (way if abs(way) > 1e-12 else 1e-12)
    return rate, min(-start * rate, (size - start) * rate), max(-start * rate, (size - start) * rate)


@inline
def _cell(start: float, way: float, rate: float, at: float, size: int) -> tuple[int, int, float]:
    """Return the index at a distance along a ray, its step, and the distance at which that is taken."""
    index = min(max(int(start + at * way), 0), size - 1)
    return index, 1 if rate > 0 else -1, (index + (rate > 0) - start) * rate


@inline
def _march(
    shares: np.ndarray, start: Vector, way: Vector, total: np.ndarray, node: int, most: float
) -> tuple[float, float, int, int, int]:
    """Follow a ray until its optical depth at an energy is `most`.

    Return the distance, or -1 if it left the grid; the depth; and the voxel's x, y and z.
    """
    nz, ny, nx, materials = shares.shape
    (rx, x0, x1), (ry, y0, y1) = _slab(start[0], way[0], nx), _slab(start[1], way[1], ny)
    rz, z0, z1 = _slab(start[2], way[2], nz)
    at, depth = max(x0, y0, z0, 0.0), 0.0
    if not at < min(x1, y1, z1):
        return -1.0, 0.0, 0, 0, 0
    (i, di, tx), (j, dj, ty) = _cell(start[0], way[0], rx, at, nx), _cell(start[1], way[1], ry, at, ny)
    k, dk, tz = _cell(start[2], way[2], rz, at, nz)
    while 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
        mu = 0.0
        for m in range(materials):
            mu += shares[k, j, i, m] * total[node, m]
        end = min(tx, ty, tz)
        if mu > 0 and depth + mu * (end - at) > most:
            return max(at + (most - depth) / mu, 0.0), most, i, j, k
        depth, at = depth + mu * (end - at), end
        if end == tx:
            i, tx = i + di, tx + abs(rx)
        elif end == ty:
            j, ty = j + dj, ty + abs(ry)
        else:
            k, tz = k + dk, tz + abs(rz)
    return -1.0, depth, 0, 0, 0


@inline
def _node(kev: float, nodes: np.ndarray) -> int:
    """Return the nearest of energies that are evenly spaced in their logarithm."""
    last = len(nodes) - 1
    return min(max(int(math.log(kev / nodes[0]) / math.log(nodes[last] / nodes[0]) * last + 0.5), 0), last)


@inline
def _after_compton(kev: float, cosine: float) -> float:
    return kev / (1 + kev / ELECTRON_KEV * (1 - cosine))


@inline
def _cosine(cumulative: np.ndarray, chance: float) -> float:
    """Return the cosine of the angle within which that share of the photons is scattered."""
    bins = len(cumulative)
    cell = min(int(np.searchsorted(cumulative, chance)), bins - 1)
    before, low, high = cumulative[cell - 1] if cell else 0.0, (cell / bins) ** 4, ((cell + 1) / bins) ** 4
    return 1 - 2 * (low + (high - low) * min((chance - before) / (cumulative[cell] - before + 1e-300), 1.0))


@inline
def _landing(at: Vector, way: Vector, view: np.ndarray, normal: Vector) -> tuple[float, float]:
    """Return where a ray meets the detector's plane, in shares of its height and width; -1 if it runs away."""
    offset, slope = _along(at, -1.0, _row(view, 1)), _dot(way, normal)
    if not slope * _dot(offset, normal) < 0:
        return -1.0, -1.0
    hit = _along(offset, -_dot(offset, normal) / slope, way)
    return _dot(hit, _row(view, 4)), _dot(hit, _row(view, 5))


@kernel
def transport(
    shares: np.ndarray,
    view: np.ndarray,
    parallel: bool,
    starts: np.ndarray,
    tables: tuple,
    most_orders: int,
    random: np.random.Generator,
    tallies: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Send a photon of each energy node in `starts` toward a random point of the detector.

    Parameters
    ----------
    shares
        `[z, y, x, material]`.
    view
        The source, the detector's outer corner, its whole edges down and across, and the duals of those two.
    tables
        The nodes' energies and signals; the attenuation `[node, material]` and its parts `[effect, node, material]`;
        and `[effect, node, material, bin]`, the chance per steradian and the cumulative chance of each angle.
        Bins are even in ((1 - cos) / 2) ** (1 / 4).
    tallies
        `[2, start, row, column]`: two independent tallies of the scattered signal. The first takes each collision's
        chance of reaching the detector. The second counts the photons that do.
    energy
        Gains what was emitted, absorbed, and escaped.
    """
    nodes, signal, total, parts, density, cumulative = tables
    aimed, counted = tallies[0], tallies[1]
    (_, rows, columns), bins, materials = aimed.shape, density.shape[3], shares.shape[3]
    source, corner, down, across = _row(view, 0), _row(view, 1), _row(view, 2), _row(view, 3)
    area = (
        down[1] * across[2] - down[2] * across[1],
        down[2] * across[0] - down[0] * across[2],
        down[0] * across[1] - down[1] * across[0],
    )
    even = random.random(len(_STEPS))
    for first in starts:
        for n in range(len(even)):
            even[n] += _STEPS[n] - (even[n] + _STEPS[n] >= 1)
        point = _along(_along(corner, even[0], down), even[1], across)
        if parallel:
            way, flux = _along((0.0, 0.0, 0.0), -1.0, source), 1.0
            at = _along(point, 1e6, source)
        else:
            (way, distance), at = _towards(source, point), source
            flux = abs(_dot(way, area)) / distance**2
        kev, node, weight, order = nodes[first], first, 1.0, 0
        energy[EMITTED] += kev
        while True:
            depth = -math.log(1 + 1e-12 - (random.random() if order else even[2]))
            distance, _, i, j, k = _march(shares, at, way, total, node, depth)
            if distance < 0:
                energy[ESCAPED] += weight * kev
                v, u = _landing(at, way, view, area)
                if order and 0 <= v < 1 and 0 <= u < 1:
                    counted[first, int(v * rows), int(u * columns)] += flux * weight * signal[node]
                break
            if order == most_orders:
                energy[ABSORBED] += weight * kev
                break
            at, order, mu = _along(at, distance, way), order + 1, 0.0
            for m in range(materials):
                mu += shares[k, j, i, m] * total[node, m]
            pick, m = random.random() * mu, 0
            while m < materials - 1 and pick >= shares[k, j, i, m] * total[node, m]:
                pick, m = pick - shares[k, j, i, m] * total[node, m], m + 1
            compton, rayleigh = parts[COMPTON, node, m] / total[node, m], parts[RAYLEIGH, node, m] / total[node, m]

            # Compton's effect spreads widely, so a point of the detector is drawn. Rayleigh's is narrow: an angle is.
            v, u = (random.random(), random.random()) if order > 1 else (even[3], even[4])
            out, distance = _towards(at, _along(_along(corner, v, down), u, across))
            cosine, solid_angle = _dot(way, out), abs(_dot(out, area)) / distance**2
            cell = min(int(math.sqrt(math.sqrt(max(1 - cosine, 0.0) / 2)) * bins), bins - 1)
            lower = _node(_after_compton(kev, cosine), nodes)
            passed = math.exp(-_march(shares, at, out, total, lower, math.inf)[1])
            chance = compton * density[COMPTON, node, m, cell] * solid_angle * passed
            aimed[first, min(int(v * rows), rows - 1), min(int(u * columns), columns - 1)] += (
                flux * weight * chance * signal[lower]
            )
            splits = 1 + int(_SPLITS * math.sqrt(weight * passed) * min(8 * rayleigh, 1.0) * max(cosine, 0.0) ** 2)
            drawn, turn = (random.random(), random.random()) if order > 1 else (even[5], even[6])
            for n in range(splits):
                out = _turned(way, _cosine(cumulative[RAYLEIGH, node, m], (n + drawn) / splits), turn + 0.382 * n)
                v, u = _landing(at, out, view, area)
                if 0 <= v < 1 and 0 <= u < 1:
                    chance = rayleigh / splits * math.exp(-_march(shares, at, out, total, node, math.inf)[1])
                    aimed[first, int(v * rows), int(u * columns)] += flux * weight * chance * signal[node]

            energy[ABSORBED] += weight * kev * parts[PHOTO, node, m] / total[node, m]
            weight *= compton + rayleigh
            effect = COMPTON if random.random() * (compton + rayleigh) < compton else RAYLEIGH
            cosine = _cosine(cumulative[effect, node, m], random.random())
            way = _turned(way, cosine, random.random())
            if effect == COMPTON:
                energy[ABSORBED] += weight * (kev - _after_compton(kev, cosine))
                kev = _after_compton(kev, cosine)
                node = _node(kev, nodes)
            if weight < _LIGHT:
                if random.random() * 3 * _LIGHT > weight:
                    break
                weight = 3 * _LIGHT
