"""Every format gives the same rows, and the same refusals, under a real mpirun."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pytest
from scipy import sparse

from hpcopt.datasets.convert import convert
from hpcopt.datasets.text import streams
from hpcopt.errors import InputError
from hpcopt.options.reading import ReadOptions
from tests.datasets.reference import libsvm_text, matrix, random_rows, read, write
from tests.support.launch import on_ranks

CASES = [
    *((name, {}) for name in ("plain", "xz", "utf16", "part-*", "one-row", "words", "table", "data.h5", "data.npz")),
    ("xz", {"renumber": True}),
    ("plain", {"hash_bits": 4}),
    ("pairs", {"kind": "ratings"}),
    ("pairs.gz", {"kind": "edges"}),
]


def compare_with_one_process(team, folder):
    streams.CHUNK_BYTES = streams._COMPRESSED_BYTES = 700
    team.threads = 1 + team.rank % 2
    for name, options in CASES:
        shard, whole = read(f"{folder}/{name}", team=team, **options), read(f"{folder}/{name}", **options)
        assert np.concatenate(team.gather(shard.row_ids)).tolist() == list(range(whole.rows)), name
        assert (shard.total_rows, shard.features) == (whole.rows, whole.features)
        assert (matrix(shard) != matrix(whole)[shard.row_ids]).nnz == 0
        assert np.array_equal(shard.labels, whole.labels[shard.row_ids])
        assert np.array_equal(shard.weights, None if whole.weights is None else whole.weights[shard.row_ids])
        np.testing.assert_equal((vars(shard.coding), shard.label_words), (vars(whole.coding), whole.label_words))
        assert shard.rows <= 1.6 * whole.rows / team.size + 1 or name == "part-*", (name, shard.rows)
    for name, cause in [
        ("bad", "bad, line 501:"),
        ("bad.gz", "bad.gz, line 501:"),
        ("cut.xz", "cut off"),
        ("?", "no file"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(f"{folder}/{name}", team=team)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(f"{folder}/plain", team=team, coding=read(f"{folder}/one-row").coding)
    assert ["left out: 38," in str(warning.message) for warning in caught] == [True] * (team.rank == 0)


def test_five_ranks_read_what_one_process_reads(tmp_path):
    X, y = random_rows(0, 600)
    text = libsvm_text(X, y).encode()
    lines = text.splitlines(keepends=True)
    pairs = "".join(f"u{u} u{v} {u % 5}\n" for u, v in np.random.default_rng(0).integers(0, 90, (9000, 2))).encode()
    bad = b"".join([*lines[:500], b"1 2:1 2:1\n", *lines[500:], b"1 x\n"])
    files = {
        "plain": text,
        "xz": lzma.compress(text),
        "utf16": text.decode().encode("utf-16"),
        "part-0": b"".join(lines[:50]),
        "part-1": gzip.compress(b"".join(lines[50:400])),
        "part-2": b"",
        "part-3": bz2.compress(b"".join(lines[400:])),
        "part-4": b"1:2.5 0:1\n-1:1 0:1\n",
        "one-row": b"1 2:1",
        "words": libsvm_text(X, np.repeat(["c", "a", "b"], 200)),
        "table": "y;a;b\n" + "".join(f"{k % 2};{k},5;0\n" for k in range(100, 700)),
        "pairs": pairs,
        "pairs.gz": gzip.compress(pairs),
        "bad": bad,
        "bad.gz": gzip.compress(bad),
        "cut.xz": lzma.compress(text)[:-2000],
    }
    for name, content in files.items():
        write(tmp_path, content, name)
    convert([str(tmp_path / "words")], str(tmp_path / "data.h5"), ReadOptions())
    rows = sparse.csr_matrix(X)
    arrays = {"format": "csr", "shape": rows.shape, "data": rows.data, "indices": rows.indices, "indptr": rows.indptr}
    np.savez_compressed(tmp_path / "data.npz", **arrays, y=y)
    on_ranks(compare_with_one_process, str(tmp_path), ranks=5)
