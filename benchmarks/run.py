"""Run all benchmarks, or those whose names hold one of the given words, and print a Markdown table.

python benchmarks/run.py [WORD ...]
"""

import sys

import command
import hierarchy_quality
import inspection
import iterative
import release
import scale
import speed
from common import DATA, THREADS

from hdrcore.jit.simd import available_paths

if __name__ == "__main__":
    print(f"{THREADS} threads; {available_paths()[0]}\n\n| Work | Figure | Times, and accuracy |\n|---|---|---|")
    modules = (release, hierarchy_quality, speed, command, scale, iterative, inspection)
    for benchmark in (one for module in modules for one in module.ALL):
        name = benchmark.__name__
        if name.startswith(("mesh", "cylinder")) and not DATA.is_dir():
            print(f"Skipped {name}: set HDRCORE_DATA to the measured scans.", file=sys.stderr)
        elif not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            benchmark()
