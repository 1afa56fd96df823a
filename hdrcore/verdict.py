"""Checks, and the verdict that they add up to."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

VERDICTS = ("good", "doubtful", "bad")


class Check(NamedTuple):
    """What was looked at, the figure found, its verdict; and any likely cause of a fault, with the remedy."""

    name: str
    figure: float | None
    verdict: str = "good"
    advice: str | None = None


def judged(name: str, figure: float, limits: tuple[float, float], advice: str) -> Check:
    """Return a check that is doubtful where its figure passes the first limit, and bad past the second."""
    if math.isnan(figure):  # What was not measured never passes.
        return Check(name, None, "doubtful", f"the {name} check cannot be made on these data")
    passed = [limit for limit in limits if figure > limit]
    verdict = VERDICTS[len(passed)]
    return Check(name, float(f"{figure:.4g}"), verdict, None if verdict == "good" else advice)


def worst(checks: Iterable[Check]) -> str:
    """Return the verdict of some checks together."""
    return max((check.verdict for check in checks), key=VERDICTS.index, default="good")


def in_words(checks: Sequence[Check]) -> str:
    """Return the verdict, and under it the advice of each check that failed, the worst first."""
    failed = [check for check in checks if check.verdict != "good"]
    failed.sort(key=lambda check: check.verdict)  # "bad" comes before "doubtful" in the alphabet.
    lines = [f"  {check.name} ({check.verdict}): {check.advice}" for check in failed]
    return "\n".join([f"Verdict: {worst(checks)}", *lines])
