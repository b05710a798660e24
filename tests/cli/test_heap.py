"""What the command's threads free can go back to the system."""

import platform
import sys

import pytest

from tests.support.launch import run

_PROGRAM = """
import mmap, pathlib, threading
from hpcopt.arrays import trim_heap
from hpcopt.cli.main import main

def resident():
    trim_heap()
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

def fill(size):
    return len(b"x" * size)

main(["--version"])
fill(24 << 20)  # glibc now serves smaller blocks from its heaps
before = resident()
thread = threading.Thread(target=fill, args=[16 << 20])
thread.start()
thread.join()
print(resident() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heaps are glibc's")
def test_a_threads_freed_buffer_does_not_stay_resident(monkeypatch):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    assert int(run([sys.executable, "-c", _PROGRAM], timeout=60).stdout.split()[-1]) < 4 << 20
