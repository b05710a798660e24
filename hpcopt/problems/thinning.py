"""Samples of the rows, and a linear problem on one."""

import copy
import dataclasses
import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.random import random_below, stream_key
from hpcopt.problems.design import Design, normalised_weights
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.renumber import row_ranges

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # its multiples spread evenly, and follow no period of the file
_WORTH_A_THREAD = np.uint64(4)  # times the entries that a pass over all rows needs for one


def evenly_spread(design: Design, share: float, seed: int) -> Array:
    """Return that share of this rank's rows: one at random from each stretch."""
    own = design.rows.targets.size
    if share >= 1:
        return np.arange(own)
    sample = np.empty(math.ceil(own * share), np.int64)
    _one_from_each_stretch(own, stream_key(seed, design.team.rank), sample)
    return sample


def thinned(problem: LinearProblem, one_in: int) -> LinearProblem | None:
    """Copy about one row in so many, unless those have no weight. It is collective.

    They are the same however the rows are spread over ranks. The features keep their numbers.
    """
    design, rows, team = problem.design, problem.design.rows, problem.design.team
    kept = np.flatnonzero(design.row_ids.view(np.uint64) * _GOLDEN < 2**64 // one_in)
    starts, middles, ends = (rows.bounds[2 * kept + part].astype(np.int64) for part in range(3))
    new_ends, weights = np.cumsum(ends - starts), rows.weights[kept]
    size, entries, mass = team.reduce(np.array([kept.size, (ends - starts).sum(), weights.sum()]))
    if not (entries and mass):
        return None
    part = copy.copy(design)
    part.n, part.entries, part.row_ids, part.norms = int(size), int(entries), design.row_ids[kept], design.norms[kept]
    if design.dense is None:
        places = np.repeat(ends - new_ends, ends - starts)
        places += np.arange(places.size)
        indices = rows.indices.take(places)
        values = rows.values.take(places) if any(rows.values.strides) else rows.values[: places.size]
        counts = np.bincount(indices, minlength=design.d)
    else:
        values, counts = design.dense[kept].reshape(-1), np.full(design.d, kept.size)
        indices = part.dense_indices = rows.indices[: values.size]
    part.rows = rows._replace(
        bounds=np.append(0, np.column_stack([new_ends - (ends - middles), new_ends])).astype(np.uint64),
        indices=indices,
        values=values,
        targets=rows.targets[kept],
        weights=normalised_weights(weights, kept.size, part),
        offsets=rows.offsets[kept] if design.has_offsets else rows.offsets,
    )
    part.layout = dataclasses.replace(design.layout, counts=design.layout.total(counts))
    part.ranges = row_ranges(part.rows.bounds[::2] // _WORTH_A_THREAD, team.threads)
    return problem.variant(design=part)


@kernel
def _one_from_each_stretch(rows: int, key: np.uint64, sample: Array) -> None:
    start, length = 0, rows / max(sample.size, 1)
    for k in range(sample.size):
        end = int((k + 1) * length + 0.5)
        sample[k], start = start + random_below(key, k, end - start), end
