"""A slow LIBSVM reader, written apart from the package, and helpers to write and compare files."""

import math
import re

import numpy as np
from scipy import sparse

from hpcopt.datasets.read import read_shard
from hpcopt.options.declare import build
from hpcopt.options.reading import ReadOptions
from hpcopt.team import Team


def write(folder, content, name="data"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return str(folder / name)


def read(paths, kind="labelled", coding=None, team=None, **options):
    paths = [paths] if isinstance(paths, str) else paths
    return read_shard(paths, build(ReadOptions, options), team or Team(), kind=kind, coding=coding)


def matrix(shard):
    return sparse.csr_matrix((shard.values, shard.indices.view(np.int32), shard.indptr), (shard.rows, shard.features))


def dense(shard):
    return matrix(shard).toarray().tolist()


def labels(shard):
    return (shard.labels if shard.label_words is None else shard.label_words[shard.labels.astype(int)]).tolist()


def random_rows(seed, rows, features=40, density=0.2):
    """Return (X, y), with some empty rows and with the last feature in use."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, features)) * (random.random((rows, features)) < density)
    X[random.random(rows) < 0.1] = 0
    X[0, -1] = 1
    return X, random.choice([-1.0, 1.0], rows)


def libsvm_text(X, y, base=1):
    rows = (" ".join(f"{k + base}:{value!r}" for k, value in enumerate(row) if value) for row in X.tolist())
    return "".join(f"{label} {row}\n" for label, row in zip(np.asarray(y).tolist(), rows, strict=True))


def slow_libsvm(data):
    """Return [(label, weight, {index: value})], or raise ValueError."""
    rows = []
    for line in data.decode(errors="surrogateescape").replace("−", "-").split("\n" if b"\n" in data else "\r"):
        tokens = line.lstrip("\ufeff").rstrip("\r\x1a").split("#")[0].split()
        if not tokens:
            continue
        label, colon, weight = tokens[0].partition(":")
        has_qid = len(tokens) > 1 and tokens[1].lower().startswith("qid:")
        pairs = [token.split(":") for token in tokens[1 + has_qid :]]
        entries = {_whole(index): _finite(value) for index, value in pairs}
        if len(entries) < len(pairs) or (colon and _finite(weight) < 0):
            raise ValueError(line)
        rows.append((_finite(label), _finite(weight) if colon else 1.0, entries))
    return rows


def shard_rows(shard):
    """Return a shard as `slow_libsvm` would."""
    indices = (shard.indices.astype(np.int64) + shard.coding.settings["index_base"]).tolist()
    weights = np.ones(shard.rows) if shard.weights is None else shard.weights
    spans = zip(shard.indptr[:-1], shard.indptr[1:], strict=True)
    entries = [dict(zip(indices[a:b], shard.values[a:b].tolist(), strict=True)) for a, b in spans]
    return list(zip(shard.labels.tolist(), weights.tolist(), entries, strict=True))


def mutated(data, random, alphabet=b'0123456789.:-+eE #\t\r\n,|qna\x00\xff"'):
    """Return the bytes with a few of them changed, added, removed or cut off."""
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at, byte = random.integers(len(data) + 1), bytes([alphabet[random.integers(len(alphabet))]])
        start, stop, new = [(at, at + 1, byte), (at, at, byte), (at, at + 1, b""), (at, None, b"")][
            random.choice(4, p=[0.35, 0.35, 0.25, 0.05])
        ]
        data[start:stop] = new
    return bytes(data)


def _whole(text):
    if not re.fullmatch(r"\+?[0-9]+", text):
        raise ValueError(text)
    return int(text)


def _finite(text):
    if "_" in text or not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)
