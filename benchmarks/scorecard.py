"""Count the verdict's mistakes on a seeded population of scans, and list it for every measured scan.

    python benchmarks/scorecard.py [FIRST_SEED COUNT [ROWS.json]]

Thresholds were set on seeds under 1000. The default range lies above those, and set none.
"""

import json
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from common import DATA, THREADS
from population import Case, with_fault

import hdrcore

SPOILT = 2.0  # times the sound twin's error
HARMED = 1.05  # times the error without any correction

CAUSES = {
    "axis": {"axis_offset"},
    "tilt": {"axis_tilt"},
    "step": {"step", "closure", "pitch", "seams"},
    "sense": {"sense", "pitch", "seams"},
    "motion": {"motion", "closure"},
    "deformation": {"motion", "closure", "deformation"},
    "rings": {"rings", "columns"},
    "hardening": {"cupping", "metal", "starved"},
    "metal": {"metal", "cupping", "starved"},
    "starved": {"starved"},
    "truncation": {"truncation"},
    "few views": {"streaks"},
    "arc": {"arc"},
    "saturation": {"saturation", "air"},
    "flat": {"air"},
    "lost views": {"sequence", "step", "closure"},
    "other part": {"exposures"},
    "damage": {"volume"},
}
"""The checks that name each fault rightly."""

SYMPTOMS = {"residual", "streaks", "axis_uncertainty"}
"""The checks that say only what is wrong, and so name no cause, rightly or wrongly."""

SPOILT_SCANS = {"block", "pins", "rock", "casting", "pellet", "fuse", "tetrahedron", "cylinder", "pepper"}
"""The measured scans that plainly have a fault when reconstructed with no flags. These are model-labelled, from their
slices and from the notes that come with them."""


def _row(case, fault, error, judged, **more):
    checks = judged.checks
    return {
        "seed": case.seed,
        "kind": case.kind,
        "layout": case.layout,
        "fault": fault,
        "error": error,
        "verdict": judged.verdict,
        "failed": [check.name for check in checks if check.verdict != "good"],
        "figures": {check.name: check.figure for check in checks},
    } | more


def _run(case, fault, **settings):
    try:
        result = hdrcore.reconstruct(case.scan(), threads=1, **settings)
    except hdrcore.HdrcoreError as refusal:
        row = {"seed": case.seed, "kind": case.kind, "layout": case.layout, "fault": fault, "error": np.inf}
        return None, row | {"verdict": "refused", "failed": [], "figures": {}, "why": str(refusal)}
    return result, _row(case, fault, case.error(result.volume, result.grid), result, quality=result.report["quality"])


def _damaged(case, result, random):
    """Return the row of a sound scan whose volume is spoilt afterwards, and given to `check`."""
    volume, rows = result.volume.copy(), result.grid.shape[1]
    way = random.integers(3)
    if way == 0:
        volume[:, rows // 3 : rows // 3 + round(rows * random.uniform(0.1, 0.4))] = 0
    elif way == 1:
        volume = volume[:, ::-1] if random.integers(2) else np.roll(volume, rows // 10, 2)
    else:
        volume = random.normal(volume.mean(), volume.std(), volume.shape).astype(np.float32)
    corrected = hdrcore.correct(case.scan(), threads=1)
    judged = hdrcore.check(
        corrected.projections, corrected.geometry, volume, result.grid, weights=corrected.weights, threads=1
    )
    return _row(case, "damage", case.error(volume, result.grid), judged)


def score_seed(seed, faults=2):
    """Return the rows of one part: scanned soundly, and with some faults."""
    case, random = Case.draw(seed), np.random.default_rng([seed, 2])
    result, sound = _run(case, None)
    if result is None:
        return [sound]
    if case.layout in ("circle", "fan", "parallel", "short", "displaced"):
        _, true, _ = case.geometries()
        (exposure,) = case.scan().exposures
        plain = hdrcore.fdk(-np.log(np.maximum(exposure.images, 1) / exposure.flat), true, result.grid, threads=1)
        sound["uncorrected"] = case.error(plain, result.grid)
    rows = [sound]
    order = ["other part"] * bool(random.integers(2)) + list(random.permutation([*CAUSES]))
    for fault in dict.fromkeys(map(str, order)):
        if fault == "damage":
            rows.append(_damaged(case, result, random) | {"twin": sound["error"]})
        elif faulty := with_fault(case, fault, random):
            twin = sound["error"]
            if faulty.solids != case.solids:  # Inserts raise the error of a sound scan too, by their edges.
                weak = [replace(s, material=s.material and min(s.material, 3 / case.level / 5)) for s in faulty.solids]
                ideal = replace(faulty, hardening=0.0, photons=1e9, solids=tuple(weak))
                twin = max(twin, _run(ideal, None)[1]["error"])
            rows.append(_run(faulty, fault)[1] | {"twin": twin})
        if len(rows) > faults:
            break
    return rows


def mistakes(rows):
    """Return, for each kind of mistake, the rows that make it and the rows that could."""
    sound = [row for row in rows if row["fault"] is None]
    spoilt = [row for row in rows if row["fault"] and row["error"] > SPOILT * row["twin"]]
    named = [row for row in rows if row["fault"] and set(row["failed"]) - SYMPTOMS]
    compared = [row for row in sound if "uncorrected" in row]
    return {
        "Misses": ([row for row in spoilt if row["verdict"] == "good"], spoilt),
        "False alarms": ([row for row in sound if row["verdict"] != "good"], sound),
        "Wrong causes": ([row for row in named if not CAUSES[row["fault"]] & set(row["failed"])], named),
        "Harm by a default correction": (
            [row for row in compared if row["error"] > HARMED * row["uncorrected"]],
            compared,
        ),
    }


def show_population(rows):
    print(f"{len(rows)} simulated scans\n\n| Mistake | Rate | Which |\n|---|---|---|")
    for name, (wrong, among) in mistakes(rows).items():
        which = Counter(row["fault"] or ", ".join(row["failed"]) or row["layout"] for row in wrong)
        listed = "; ".join(f"{what} {count}" for what, count in which.most_common())
        print(f"| {name} | {len(wrong)} of {len(among)} ({len(wrong) / max(len(among), 1):.1%}) | {listed} |")


def show_measured():
    print("\n| Measured scan | Spoilt | Verdict | Failed |\n|---|---|---|---|")
    for path in sorted([*DATA.glob("*/scan.toml"), *DATA.glob("discs/*/scan.toml"), *DATA.glob("*/*.h5")]):
        result, name = hdrcore.reconstruct(path), path.parent.name
        failed = ", ".join(check.name for check in result.checks if check.verdict != "good")
        print(f"| {name} | {'yes' if name in SPOILT_SCANS else 'no'} | {result.verdict} | {failed} |", flush=True)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3] or (1000, 120))
    with ProcessPoolExecutor(THREADS) as pool:
        scored = [row for rows in pool.map(score_seed, range(first, first + count)) for row in rows]
    if sys.argv[3:]:
        with open(sys.argv[3], "w") as file:  # noqa: PTH123
            json.dump(scored, file)
    show_population(scored)
    if DATA.is_dir():
        show_measured()
