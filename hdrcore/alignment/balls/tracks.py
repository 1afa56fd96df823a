"""Linking the shadows of many views into one track for each ball."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from hdrcore.alignment.balls.bundle import Bundle, Rig, Sightings, adjust

_ROW_WEIGHT = 4.0  # A ball moves mostly sideways, so a step up or down counts so many times as much.
_LEAST_VIEWS = 5  # A piece of a track with fewer does not say where its ball is,
_LEAST_ARC = 30.0  # nor does one of fewer degrees.
_MOST_PIECES = 150  # The longest are enough to find every ball, and keep the fit small.
_NEAR = 0.5  # A shadow within so many radii of where a ball should be is that ball's.
_LEAST_SEEN = 0.4  # A ball shows in at least this share of the views that hold it; a holder's corner does not.


def find_tracks(
    rig: Rig, angles: np.ndarray, shadows: Sequence[np.ndarray], radius: float
) -> tuple[Bundle, int] | None:
    """Return a rough fit to the balls, from the top one down, and the sign that the angles need; None without balls.

    `angles` rise, and `shadows` holds `[shadow, (column, row)]` for each of them.
    """
    pieces = _link_pieces(angles, shadows, radius, rig.detector[1])
    if not pieces:
        return None
    fits = {}
    for sense in (1, -1):
        seen = _sightings([np.column_stack([sense * piece[:, 0], piece[:, 1:]]) for piece in pieces])
        balls = np.array([rig.triangulate(sense * piece[:, 0], piece[:, 1:]) for piece in pieces])
        fits[sense] = adjust(rig, balls, seen, rounds=12)
    sense = min(fits, key=lambda sense: fits[sense].scatter)
    bundle = fits[sense]
    for _ in range(2):  # The second round sees whole tracks.
        balls, tracks = _assign_shadows(bundle, sense * angles, shadows, radius)
        if not tracks:
            return None
        bundle = adjust(bundle.rig, balls, _sightings(tracks), rounds=12)
    return bundle, sense


def _link_pieces(angles: np.ndarray, shadows: Sequence[np.ndarray], radius: float, width: int) -> list[np.ndarray]:
    """Return runs of shadows that follow each other from view to view, each as `[view, (angle, column, row)]`."""
    pieces: list[list[np.ndarray]] = []
    live: list[list[np.ndarray]] = []
    for angle, in_view in zip(angles, shadows, strict=True):
        continued = _continued_pieces(live, angle, in_view, radius, width)
        live = []
        for shadow, pixel in enumerate(in_view):
            piece = continued.get(shadow, [])
            if not piece:
                pieces.append(piece)
            piece.append(np.append(angle, pixel))
            live.append(piece)
    long_pieces = [np.array(piece) for piece in pieces if _is_long_enough(piece)]
    return sorted(long_pieces, key=len, reverse=True)[:_MOST_PIECES]


def _continued_pieces(
    live: list[list[np.ndarray]], angle: float, shadows: np.ndarray, radius: float, width: int
) -> dict[int, list[np.ndarray]]:
    """Return the piece that each of a view's shadows continues, if any. Each must be the other's nearest."""
    if not live or not len(shadows):
        return {}
    expected, tolerances = zip(*(_predict(piece, angle, radius, width) for piece in live), strict=True)
    apart = cdist(np.multiply(expected, (1, _ROW_WEIGHT)), shadows * (1, _ROW_WEIGHT))
    continued = {}
    for piece, shadow in enumerate(apart.argmin(axis=1)):
        if apart[:, shadow].argmin() == piece and apart[piece, shadow] < tolerances[piece]:
            continued[shadow] = live[piece]
    return continued


def _is_long_enough(piece: list[np.ndarray]) -> bool:
    arc = piece[-1][0] - piece[0][0]
    return len(piece) >= _LEAST_VIEWS and arc >= _LEAST_ARC


def _predict(piece: list[np.ndarray], angle: float, radius: float, width: int) -> tuple[np.ndarray, float]:
    """Return where a piece should go on, and how far off that may be for a ball that circles the whole detector."""
    last = piece[-1]
    turn = np.radians(angle - last[0])
    if len(piece) == 1:
        return last[1:], radius + width * turn
    before = piece[-3:][0]  # Two steps back, as one may be too short to show a speed.
    speed = (last - before)[1:] / np.radians(last[0] - before[0])
    return last[1:] + speed * turn, radius + width * turn**2


def _assign_shadows(
    bundle: Bundle, angles: np.ndarray, shadows: Sequence[np.ndarray], radius: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give each ball the shadows along its path. One that gets few is another's double, or no ball."""
    paths = bundle.rig.project(bundle.balls[:, None], angles)
    padded = np.full((len(shadows), max(map(len, shadows)), 2), np.inf)
    for row, in_view in zip(padded, shadows, strict=True):
        row[: len(in_view)] = in_view

    def hits(ball: int) -> tuple[np.ndarray, np.ndarray]:
        apart = np.linalg.norm(padded - paths[ball, :, None], axis=2)
        views = np.flatnonzero(apart.min(axis=1) < _NEAR * radius)
        return views, apart.argmin(axis=1)[views]

    last_pixel = np.array(bundle.rig.detector[::-1]) - 1
    on_detector = ((paths > radius) & (paths < last_pixel - radius)).all(axis=2)
    possible_views = on_detector.sum(axis=1)
    tracks = {}
    for ball in sorted(range(len(paths)), key=lambda ball: -len(hits(ball)[0])):
        views, which = hits(ball)
        if len(views) >= max(_LEAST_SEEN * possible_views[ball], 2 * _LEAST_VIEWS):
            tracks[ball] = np.column_stack([angles[views], padded[views, which]])
            padded[views, which] = np.inf  # No other ball can have them.
    top_down = sorted(tracks, key=lambda ball: -bundle.balls[ball, 2])
    return bundle.balls[top_down], [tracks[ball] for ball in top_down]


def _sightings(tracks: Sequence[np.ndarray]) -> Sightings:
    """Return tracks of `[view, (angle, column, row)]` as sightings, all with the same error."""
    rows = np.concatenate(tracks)
    ball = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
    return Sightings(ball, rows[:, 0], rows[:, 1:], np.ones(len(rows)))
