"""Cached code runs without numba, gives what numba's would, and is kept apart for each kind of argument."""

import platform
import sys

import numpy as np
import pytest

from hpcopt.kernels import jit
from hpcopt.kernels.linking import Code, link
from hpcopt.kernels.vectors import _inner
from tests.support.launch import ROOT, run

_RUN = """
import sys
from hpcopt.cli.main import main
{before}
assert main() == 0
print(sorted({{"numba", "llvmlite"}} & sys.modules.keys()))
"""


def train(folder, before=""):
    flags = ["run", "--data", ROOT / "data/binary.train.svm", "--solver=dual-cd", "--threads=1", "--overwrite"]
    printed = run([sys.executable, "-c", _RUN.format(before=before), *flags, "--out", folder / "run.h5"]).stdout
    headline, loaded = printed.splitlines()[-2:]
    return headline.partition(" epochs")[0], loaded


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors' code is linked by LLVM")
def test_a_run_with_a_warm_cache_loads_no_compiler(tmp_path):
    first, second = train(tmp_path), train(tmp_path)
    assert second == (first[0], "[]")


def test_llvm_links_the_same_code_where_we_cannot(tmp_path):
    refuse = "import hpcopt.kernels.jit; hpcopt.kernels.jit.link = lambda code: None"
    ours, llvms = train(tmp_path), train(tmp_path, refuse)
    assert ours[0].startswith("converged: objective 0.")
    assert llvms == (ours[0], "['llvmlite', 'numba']")


def test_code_with_an_unknown_symbol_or_for_another_processor_is_not_linked():
    code, _ = jit._compiler().kernel_code(_inner._numba_type_, (np.ones(2), np.ones(2)))
    assert link(code) or platform.machine() != "x86_64"
    assert link(code._replace(binary=code.binary.replace(b"PyFloat_FromDouble", b"PyFloat_FromDoubts"))) is None
    assert link(Code(code.binary[:18] + bytes([183, 0]) + code.binary[20:], *code[1:])) is None


def test_each_type_and_layout_of_array_gets_its_own_code():
    numbers, locked = np.arange(8.0), np.arange(8.0)
    locked.flags.writeable = False
    repeated = np.broadcast_to(3.0, 4)
    for left in (numbers[:4], numbers[::2], numbers[:4].astype(np.float32), np.arange(4), locked[4:], repeated) * 2:
        assert _inner(left, numbers[4:]) == np.dot(left, numbers[4:])


def test_an_error_in_compiled_code_becomes_an_exception():
    @jit.kernel
    def in_rows(vector):
        return vector.reshape(-1, 2)[0, 1]

    assert in_rows(np.arange(4.0)) == 1
    with pytest.raises(ValueError, match="total size"):
        in_rows(np.arange(3.0))
    with pytest.raises(TypeError, match="cannot take list"):
        in_rows([0.0, 1.0])
