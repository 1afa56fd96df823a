"""Pores: closed dips that stand out from the local noise, sized from the attenuation that they lack."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import ndimage, special

from hdrcore.inspection.blocks import VoxelBox, Voxels, variance_of
from hdrcore.inspection.levels import FAINTEST, MARGIN, MaterialLevels, smallest_ball
from hdrcore.inspection.regions import Regions, label
from hdrcore.inspection.surface import SurfaceMesh

_LARGEST = 120_000  # voxels in a pore's box, up to which it is read whole. A larger one is sized by its surface.
_SHELL = 3  # voxels of material around a pore that give its level
_FLOOR_DOUBT = 0.1, 0.02  # Of the air in a pore, as shares of the material: in any scan, and beside the others of one.
_WIDE = 5, 0.2  # A dip over so many blurs wide, whose edges are less than such a step, is a streak.
_SHADE = 0.75  # So may one be where the material reads under this share of its usual level;
_DEEP = 0.3  # but none that falls to this share.
_SURE = 1.64  # deviations by which a pore must pass the bar to be found 19 times in 20


@dataclass
class Pore:
    """A pore, in voxels.

    Attributes
    ----------
    centre
        x, y, z.
    lack, level
        The sum of the attenuation that is missing, and that of the material around, over air's.
    floor, doubt
        The air in its core as a share of that level, and the variance of that, which is infinite without a core.
    score
        Its deepest dip, in deviations of the noise.
    pockets
        The regions of air in it. A faint one has none.
    """

    centre: np.ndarray
    lack: float
    level: float
    floor: float
    doubt: float
    score: float
    sphericity: float | None
    pockets: list[int] = field(default_factory=list)
    volume: float = 0.0


def diameter_of(volume: float, dimensions: int) -> float:
    """Return that of a ball, or of a disc, with so many voxels."""
    return (6 * volume / np.pi) ** (1 / 3) if dimensions == 3 else math.sqrt(4 * volume / np.pi)


def confidence(score: float, trials: float) -> float:
    """Return the chance that noise alone dips less deep in all of so many voxels."""
    return math.exp(-trials * special.ndtr(-score / MARGIN))


def smallest_pore(levels: MaterialLevels, skin: SurfaceMesh, blur: float, noisier: float, dimensions: int) -> float:
    """Return the diameter of the smallest ball of air that is found 19 times in 20, in nine tenths of the part.

    The volume is known to be `noisier` by a factor than its levels say.
    """
    inside = skin.points[:: 1 + len(skin.points) // 50_000]
    inside = np.concatenate([inside - depth * skin.normals[:: 1 + len(skin.points) // 50_000] for depth in (4, 16, 48)])
    level = np.maximum(levels.at(inside, levels.solid) - levels.gray.air, 1e-30)
    dips = {rung: float(np.quantile(levels.at(inside, noise) / level, 0.9)) for rung, noise in levels.noise.items()}
    bars = {rung: max(levels.deviations * dip, FAINTEST) + _SURE * noisier * dip for rung, dip in dips.items()}
    return min(smallest_ball(bar, blur, rung, dimensions) for rung, bar in bars.items())


def find_pores(
    voxels: Voxels, levels: MaterialLevels, skin: SurfaceMesh, air: Regions, dips: Regions, meant: np.ndarray
) -> list[Pore]:
    """Return the pores, the largest first. The pockets of air that are `meant` to be there are none."""
    pockets = {VoxelBox(*air.boxes[k]).key: int(k) for k in np.flatnonzero(air.closed)}
    measure = partial(_in_box, voxels, levels, skin.blur, pockets)

    def small(regions: Regions) -> np.ndarray:
        return regions.closed & (np.prod(np.diff(regions.boxes, axis=1)[:, 0], axis=1) <= _LARGEST)

    found = voxels.workers.map(partial(measure, True), list(dips.boxes[small(dips)]), "Sizing pores")
    pores, left = [pore for some in found for pore in some], air.closed.copy()
    left[[k for pore in pores for k in pore.pockets]] = False
    # What is left lies too near the surface to have a dip of its own, or is too large to read.
    pores += [
        p for some in voxels.workers.map(partial(measure, False), list(air.boxes[left & small(air)])) for p in some
    ]
    _size(pores)

    walls = np.flatnonzero(np.append(air.closed, False)[skin.air])
    areas, lifts = (np.bincount(skin.air[walls], skin.areas(walls) * by, len(left)) for by in (1, skin.lift[walls]))
    for k in np.flatnonzero(left & ~small(air)).tolist():
        # Blur draws a curved edge toward its centre.
        bent = skin.blur**2 * (math.sqrt(4 * np.pi * areas[k]) if voxels.dimensions == 3 else np.pi)
        pores.append(Pore(air.centres[k, ::-1], 0, 1, 0, np.inf, np.inf, None, [k], air.counts[k] - lifts[k] + bent))
    for pore in pores:
        if pore.sphericity is None:
            count, area = air.counts[pore.pockets].sum(), areas[pore.pockets].sum()
            pore.sphericity = _sphericity(count, area, voxels.dimensions)
    kept = (p for p in pores if p.score >= levels.deviations and p.volume > 0 and not meant[p.pockets].any())
    return sorted(kept, key=lambda pore: -pore.volume)


def _sphericity(count: float, area: float, dimensions: int) -> float:
    return min(1.0, float(np.pi * diameter_of(count, dimensions) ** (dimensions - 1) / max(area, 1e-9)))


def _size(pores: list[Pore]) -> None:
    """Set each volume. Hardening and scatter lift the air in pores: the larger show by how much, for the smaller."""
    floors, doubts = (np.array([getattr(pore, name) for pore in pores]) for name in ("floor", "doubt"))
    weights = 1 / (doubts + _FLOOR_DOUBT[1] ** 2)
    common = weights @ floors / (weights.sum() + _FLOOR_DOUBT[0] ** -2)
    prior = _FLOOR_DOUBT[1] ** 2 + 1 / (weights.sum() + _FLOOR_DOUBT[0] ** -2)
    for pore in pores:
        floor = common + (pore.floor - common) * prior / (prior + pore.doubt)
        pore.volume = pore.lack / (pore.level * (1 - floor))


def _own(mask: np.ndarray, box: VoxelBox, outer: VoxelBox) -> np.ndarray:
    """Return the region of a mask that fills a box."""
    labels, _ = label(mask)
    return labels == 1 + ndimage.find_objects(labels).index(box.within(outer))


def _sealed(voxels: Voxels, levels: MaterialLevels, values: np.ndarray, pocket: np.ndarray, box: VoxelBox) -> bool:
    """Whether a significant ridge parts a pocket from the air outside. In a soft edge, noise makes many without."""
    noise = float(levels.over(box, levels.noise[max(levels.noise)])[pocket].mean())
    ridge = max(levels.deviations * noise, FAINTEST * levels.gray.contrast)
    lowest = np.unravel_index(np.where(pocket, values, np.inf).argmin(), values.shape)
    labels, _ = label(values < values[lowest] + ridge)
    return not any((labels.take([0, -1], axis) == labels[lowest]).any() for axis in np.flatnonzero(voxels.axes))


def _in_box(
    voxels: Voxels,
    levels: MaterialLevels,
    blur: float,
    pockets: dict[tuple[int, ...], int],
    dipped: bool,
    ends: np.ndarray,
) -> list[Pore]:
    """Return the pores in the region that fills a box: a region that has `dipped`, or else one of air."""
    box, rim, dimensions = VoxelBox(*ends), 2 * blur + 0.7, voxels.dimensions
    outer = voxels.clipped(box.grown(math.ceil(rim + _SHELL) * voxels.axes))
    rungs = voxels.rungs(outer, {0, *levels.rungs})
    air, solid = levels.margin(outer, rungs) <= 0, levels.over(outer, levels.solid)
    low = air | levels.dips(outer, rungs) if dipped else air
    region, lack = _own(low, box, outer), solid - rungs[0]
    others = low & ~region | (levels.margin(outer, rungs, 1) > 0 if levels.denser else False)
    clear = ndimage.distance_transform_edt(~others) if others.any() else np.full(air.shape, np.inf)
    if not dipped and not _sealed(voxels, levels, rungs[max(levels.noise)], region, outer):
        return []
    labels, count = label(air & region)
    held = ndimage.distance_transform_edt(~(air & region)) <= rim if count else region
    distance = ndimage.distance_transform_edt(~(region | held))
    # A faint pore's blur reaches a little beyond its dip.
    own = (distance <= (0 if count else blur + 0.5)) & (region | (clear > (ndimage.distance_transform_edt(~region))))
    shell = ~own & (distance > 0) & (distance <= _SHELL + blur) & (clear > rim)
    offset = float(lack[shell].mean()) if np.count_nonzero(shell) > 20 else 0.0
    lack, level = lack - offset, float(solid[region].mean()) - offset - levels.gray.air
    if level <= 0:
        return []
    solid, fine = solid - offset, min(levels.noise)
    steps = np.linalg.norm(np.gradient(rungs[fine], axis=tuple(np.flatnonzero(voxels.axes))), axis=0)
    steps = ndimage.maximum_filter(steps, 3) * math.sqrt(2 * np.pi * (blur**2 + variance_of(fine)))
    scores = np.max(
        [(solid - rungs[r]) / (levels.over(outer, n) + 1e-6 * level) for r, n in levels.noise.items()], axis=0
    )

    # Pockets that are clearly apart are pores of their own. Each takes what lies nearest.
    sizes, places = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
    large = np.flatnonzero(sizes >= 3**dimensions) + 1
    owners = np.zeros_like(labels)
    if len(large) > 1:
        owners = labels[tuple(ndimage.distance_transform_edt(~np.isin(labels, large), None, False, True))]
    core = ndimage.distance_transform_edt(air.squeeze(0) if dimensions == 2 else air).reshape(air.shape) > rim + 0.3
    pores = []
    for owner in np.unique(owners[region]):
        mine = own & (owners == owner)
        body, inner = region & mine, rungs[0][core & mine]
        width = diameter_of(body.sum(), dimensions) / math.sqrt(blur**2 + variance_of(max(levels.noise)))
        hollow = body & air if np.isin(labels[body], large).any() else body
        edge = hollow & ~ndimage.minimum_filter(hollow, 3)
        soft = width > _WIDE[0] and np.quantile(steps[edge], 0.25) < _WIDE[1] * level
        lowest = rungs[max(levels.noise)][body].min() / levels.usual
        # Dense inserts cast shadows. And hardening fills a surface's bays with haze, which may close them in.
        shaded = bool(levels.denser) and level < _SHADE * (levels.usual - levels.gray.air)
        hazy = not dipped and (width > _WIDE[0] or rungs[levels.first][body].min() > levels.usual / 2)
        if ((soft or shaded or hazy) and lowest > _DEEP) or (solid - rungs[fine])[body].max() < FAINTEST * level:
            continue
        weights = np.maximum(lack, 0)[body] + 1e-9 * level
        centre = (weights @ np.argwhere(body) / weights.sum() + outer.low)[::-1]
        floor = (float(inner.mean()) - levels.gray.air) / level if inner.size else 0.0
        doubt = (2 * levels.roughness**2 / inner.size + 1e-5) if inner.size else np.inf
        pore = Pore(centre, float(lack[mine].sum()), level, min(floor, 0.6), doubt, float(scores[body].max()), None)
        for number in np.unique(labels[mine & air & region]):
            first, last = np.array([(part.start, part.stop) for part in places[number - 1]]).T + outer.low
            pore.pockets.append(pockets[VoxelBox(first, last).key])
        if not len(large):  # Its surface is too coarse to tell the area by. A plane crosses so many faces of voxels.
            faces = sum(np.count_nonzero(np.diff(body, axis=axis)) for axis in range(3))
            area = faces * (2 / 3 if dimensions == 3 else np.pi / 4)
            pore.sphericity = _sphericity(body.sum(), area, dimensions)
        pores.append(pore)
    return pores
