"""A small problem of all ranks' rows, which each rank solves alone rather than wait for messages at every step."""

import copy

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.buffering import Buffering
from hpcopt.kernels.rows import Rows
from hpcopt.problems.design import Design
from hpcopt.problems.features.census import Census, Spread, tally
from hpcopt.problems.features.layout import Layout
from hpcopt.problems.linear import LinearProblem
from hpcopt.team import Team


def gathered(problem: LinearProblem) -> LinearProblem:
    """Every rank must hold every feature. It is collective."""
    design, rows = problem.design, problem.design.rows
    lengths, indices, values = map(design.team.concatenate, (np.diff(rows.bounds[::2]), rows.indices, rows.values))
    return problem.variant(design=lone_design(design, lengths, indices, values, design.counts))


def lone_design(design: Design, lengths: Array, indices: Array, values: Array, counts: Array) -> Design:
    """Give new entries to all ranks' rows, in rank order. `counts` are the new features'. It is collective."""
    lone, of_all, first = copy.copy(design), design.team.concatenate, design.first_penalised
    bounds = np.append(np.uint64(0), np.repeat(np.cumsum(lengths, dtype=np.uint64), 2))
    by_row = design.rows.targets, design.rows.weights, design.rows.offsets
    lone.rows, lone.row_ids = Rows(bounds, indices, values, *map(of_all, by_row)), of_all(design.row_ids)
    lone.norms = np.column_stack([of_all(design.norms.sum(axis=1)), np.zeros(design.n)])
    lone.team, ids = Team(design.team.threads), np.arange(counts.size - first, dtype=np.uint32)
    lone.layout = Layout(lone.team, ids, counts, Census(tally(counts[first:]), design.n), Spread(1))
    lone.entries, lone.ranges = indices.size, [(0, design.n)]
    lone.buffering = Buffering(counts.size, design.buffering.block)
    return lone
