"""Compiled code is kept on disk, and an edit to any source that went into it compiles it again."""

import shutil
import sys

import numpy as np

from hpcopt.kernels.vectors import inner
from tests.support.launch import ROOT, run

PROGRAM = """
import sys, numpy as np
from hpcopt.datasets.sharding.deal import owners
print(owners(np.arange(12), 4).tolist(), int('numba' not in sys.modules))
"""


def test_an_edit_to_a_callee_in_another_file_is_noticed(tmp_path):
    shutil.copytree(ROOT / "hpcopt", tmp_path / "hpcopt", ignore=shutil.ignore_patterns("__pycache__"))

    def owners_and_hits():
        environment = {
            "HPCOPT_CACHE_DIR": str(tmp_path / "cache"),
            "TMPDIR": str(tmp_path),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        return run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment).stdout.strip().rsplit(" ", 1)

    (cold, cold_hits), (warm, warm_hits) = owners_and_hits(), owners_and_hits()
    assert (cold, cold_hits, warm_hits) == (warm, "0", "1")
    callee = tmp_path / "hpcopt" / "kernels" / "random.py"
    callee.write_text(callee.read_text().replace("0x9E3779B97F4A7C15", "0x1E3779B97F4A7C15"))
    edited, edited_hits = owners_and_hits()
    assert edited != cold
    assert edited_hits == "0"
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert owners_and_hits() == [edited, "0"]


def test_an_edit_to_a_loss_is_noticed(tmp_path):
    shutil.copytree(ROOT / "hpcopt", tmp_path / "hpcopt", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "from ctypes import CFUNCTYPE, c_double, c_int64, c_void_p, byref\n"
        "from hpcopt.problems.loss import named_loss\n"
        "kind = CFUNCTYPE(c_double, c_double, c_void_p, c_void_p, c_int64, c_double)\n"
        "print(kind(named_loss('squared').evaluate.address)(0, byref(c_double(2)), byref(c_double()), 1, 0))"
    )
    how = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path), "HPCOPT_CACHE_DIR": str(tmp_path / "cache")}}
    assert run([sys.executable, "-B", "-c", code], **how).stdout == "2.0\n"
    loss = tmp_path / "hpcopt/problems/losses/squared.py"
    loss.write_text(loss.read_text().replace("u[0] ** 2 / 2", "u[0] ** 2"))
    assert run([sys.executable, "-B", "-c", code], **how).stdout == "4.0\n"


def test_new_code_can_call_a_kernel_that_was_loaded():
    code = (
        "import sys, numpy as np\n"
        "from hpcopt.kernels.vectors import _inner\n"
        "x = np.arange(3.0)\n"
        "loaded, hit = _inner(x, x), int('numba' not in sys.modules)\n"
        "import numba\n"
        "print(loaded, numba.njit(lambda x: 2 * _inner(x, x))(x), hit)"
    )
    inner(np.arange(3.0), np.arange(3.0))  # fills the cache
    assert run([sys.executable, "-c", code], cwd=ROOT).stdout == "5.0 10.0 1\n"
