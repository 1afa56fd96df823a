"""What the commands show: progress bars, warnings and tables."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hdrcore.threads import Workers
from hdrcore.verdict import Check, in_words

_LINE_EVERY = 10  # seconds


@contextmanager
def working(threads: int | None) -> Iterator[Workers]:
    """Yield workers that show each stage, by a bar or in a log by plain lines, and say if kernels are compiled."""
    from numba.core import event
    from tqdm import tqdm

    bars: dict[str, Any] = {}

    said: dict[str, float] = {}

    def line(stage: str, done: int, total: int) -> None:
        if (now := time.monotonic()) - said.get(stage, -math.inf) >= _LINE_EVERY:
            said[stage] = now
            print(f"{stage}: {100 * done // max(total, 1)}%" if done else stage, file=sys.stderr, flush=True)

    def bar(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            shape = "{desc:<22}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            bars[stage] = tqdm(desc=stage, total=total, bar_format=shape, ncols=80)
        bars[stage].update(done - bars[stage].n)
        if done >= total:
            bars.pop(stage).close()

    class Notice(event.Listener):
        told = False

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                tqdm.write("Compiling kernels for this CPU. They are cached for later runs.", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", Notice()):
            yield Workers.of(threads, bar if sys.stderr.isatty() else line)
    finally:
        for unfinished in bars.values():
            unfinished.close()


def conclude(report: dict[str, Any], out: Path, name: str = "report.json") -> None:
    """Show a report's warnings and scores, what was written, and last of all its verdict."""
    failed = [check for check in report.get("checks", []) if check["verdict"] != "good"]
    warn([text for text in report.get("warnings", []) if text not in [check["advice"] for check in failed]])
    if "scores" in report:
        print(tabulate(report["scores"]))
    print(f"Wrote {out}: {', '.join(report['files'])}, {name}")
    if "verdict" in report:
        print(in_words([Check(**check) for check in report["checks"]]))


def show_parts(rows: list[dict[str, Any]]) -> None:
    """Show a line for each part: its verdict, whether it meets its limits, and what failed."""
    cells = [[row["part"], row["verdict"], {None: "", True: "pass", False: "fail"}[row.get("passed")]] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for own, row in zip(cells, rows, strict=True):
        print("   ".join([*filter(None, map(str.ljust, own, widths)), row["note"]]).rstrip())


def tabulate(rows: dict[str, dict[str, float]], form: str = "{:g}") -> str:
    """Return `{row: {column: number}}` as an aligned table."""
    columns = list(dict.fromkeys(key for row in rows.values() for key in row))
    cells = [["", *columns]]
    cells += [[name, *(form.format(row[c]) if c in row else "" for c in columns)] for name, row in rows.items()]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("   ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells)


def warn(warnings: list[str]) -> None:
    """Show warnings on standard error."""
    for warning in warnings:
        print(f"hdrcore: warning: {warning}", file=sys.stderr)


def outline(tables: dict[str, Any]) -> str:
    """Return a scan's tables for reading, with long lists cut short."""
    lines = []
    for name, value in tables.items():
        for table in value if isinstance(value, list) else [value] * isinstance(value, dict):
            lines.append(name)
            for key, item in table.items():
                if isinstance(item, dict):
                    item = ", ".join(f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}" for k, v in item.items())
                elif isinstance(item, list) and len(item) > 6:
                    item = f"{len(item)} values: {item[0]:g}, {item[1]:g} ... {item[-1]:g}"
                lines.append(f"  {key:<20}{item}")
    return "\n".join(lines)
