"""The command's threads keep no freed memory from the slabs."""

import os
import platform
import subprocess
import sys

import pytest

KEPT = """
import os, sys, threading
from hdrcore.commands import main
from hdrcore.memory import give_back

def resident():
    give_back()
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

def work():
    images = [b"x" * (10_000_000 + k) for k in range(4)]

main(["--version"] if sys.argv.pop() == "True" else None)
len(bytearray(30_000_000))  # Freeing a large block makes glibc keep smaller ones.
before, thread = resident(), threading.Thread(target=work)
thread.start()
thread.join()
print(resident() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heaps are glibc's")
def test_the_command_shares_one_heap_and_a_host_keeps_its_own():
    def kept(embedded):
        words = [sys.executable, "-c", KEPT, "--version", str(embedded)]
        plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
        return int(subprocess.check_output(words, env=plain).split()[-1])

    assert kept(embedded=False) < 5e6 < 30e6 < kept(embedded=True)
