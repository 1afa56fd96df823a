"""Primal-dual steps for a total-variation prior.

Volumes are 3-D with a contiguous last axis, of which only `span` counts. `planes` is the range of the first
axis to work on, so that threads can share a step. Borders are free.
"""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import f32


@kernel
def dual_step(
    x: np.ndarray,
    mean: np.ndarray,
    dual: np.ndarray,
    settings: np.ndarray,
    span: tuple[int, int],
    planes: tuple[int, int],
) -> None:
    """Move `dual[axis]` along the gradient of `x - mean`. `settings` holds the step, the strength and the knee."""
    step, strength = settings[0], settings[1]
    keep, one = f32(1) / (f32(1) + step * settings[2] / strength), np.uint64(1)
    first, last = np.uint64(span[0]), np.uint64(span[1])
    for a in range(planes[0], planes[1]):
        for b in range(x.shape[1]):
            ahead, aside = min(a + 1, x.shape[0] - 1), min(b + 1, x.shape[1] - 1)
            here, x_a, x_b, m, m_a, m_b = x[a, b], x[ahead, b], x[a, aside], mean[a, b], mean[ahead, b], mean[a, aside]
            q_a, q_b, q_c = dual[0, a, b], dual[1, a, b], dual[2, a, b]
            for c in range(first, last - one):
                q_c[c] += step * (here[c + one] - m[c + one] - here[c] + m[c])
            for c in range(first, last):
                q_a[c] += step * (x_a[c] - m_a[c] - here[c] + m[c])
            for c in range(first, last):
                q_b[c] += step * (x_b[c] - m_b[c] - here[c] + m[c])
            for c in range(first, last):
                shrink = min(keep, strength / np.sqrt(q_a[c] * q_a[c] + q_b[c] * q_b[c] + q_c[c] * q_c[c] + f32(1e-30)))
                q_a[c], q_b[c], q_c[c] = q_a[c] * shrink, q_b[c] * shrink, q_c[c] * shrink


@kernel
def primal_step(
    x: np.ndarray,
    dual: np.ndarray,
    pulls: np.ndarray,
    change: np.ndarray,
    steps: np.ndarray,
    settings: np.ndarray,
    span: tuple[int, int],
    planes: tuple[int, int],
) -> None:
    """Move `x` against what pulls on it, and keep it between 0 and a ceiling.

    `pulls[0]` is the rays' pull and any fixed cost, to which `change` is added; `pulls[1]` is the prior's last.
    `settings` holds the number of subsets, the ceiling, and how hard values are pushed away from one half.
    """
    subsets, ceiling, push, one = settings[0], settings[1], settings[2], np.uint64(1)
    first, last = np.uint64(span[0]), np.uint64(span[1])
    flow = np.empty(x.shape[2], f32)
    for a in range(planes[0], planes[1]):
        for b in range(x.shape[1]):
            q_a, q_b, q_c, back_a, back_b = (
                dual[0, a, b],
                dual[1, a, b],
                dual[2, a, b],
                dual[0, a - 1, b],
                dual[1, a, b - 1],
            )
            # The last plane's dual stays 0, so the first plane may wrap round to it.
            for c in range(first, last):
                flow[c] = back_a[c] + back_b[c] - q_a[c] - q_b[c] - q_c[c]
            for c in range(first + one, last):
                flow[c] += q_c[c - one]
            line, rays, prior, delta, size = x[a, b], pulls[0, a, b], pulls[1, a, b], change[a, b], steps[a, b]
            for c in range(first, last):
                rays[c] += delta[c]
                flow[c], prior[c] = flow[c] + flow[c] - prior[c] + rays[c] + subsets * delta[c], flow[c]
            for c in range(first, last):
                line[c] = min(max(line[c] - size[c] * (flow[c] - push * (line[c] - f32(0.5))), f32(0)), ceiling)
