"""Split rows into folds, alike on any number of ranks."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.errors import InputError
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.random import random_below, shuffle_blocks, stream_key
from hpcopt.problems.design import Design
from hpcopt.problems.labels import encode_labels
from hpcopt.team import Team

_FOLD_STREAM, _LEAF_STREAM, _ROW_STREAM, _STRETCH_STREAM = range(2**32, 2**32 + 4)


def count_folds(folds: int | str, rows: int, source: str) -> int:
    count = max(rows, 2) if folds == "loo" else int(folds)
    if count > rows:
        raise InputError(f"{source}: {rows:,} row(s) cannot make {count:,} folds")
    return count


def strata_of(shard: Shard, loss: str, team: Team) -> Array:
    targets, labels = encode_labels(shard, loss, team)
    return np.zeros(shard.rows, np.int64) if labels is None else np.maximum(targets, 0).astype(np.int64)


def assign_folds(strata: Array, folds: int, seed: int, team: Team) -> Array:
    """Return the fold of each row, given its class number. Ranks hold consecutive runs of rows, rank 0 first.

    The rows are lined up class by class, and each run of `folds` rows goes round the folds once, from a random one.
    So folds differ by one row at most, and mirror the classes. With a fold for each row, fold i is row i.
    """
    own = np.bincount(strata)
    counts = np.zeros((team.size, max(team.gather(own.size))), np.int64)
    counts[team.rank, : own.size] = own
    sizes = team.reduce(counts).sum(axis=0)
    if folds == sizes.sum():
        return counts[: team.rank].sum() + np.arange(strata.size)
    places = np.cumsum(sizes) - sizes + counts[: team.rank].sum(axis=0)
    result = np.empty(strata.size, np.int64)
    _go_round(strata.astype(np.int64), places, folds, stream_key(seed, _FOLD_STREAM), result)
    return result


def fold_divisors(design: Design, fold_of_row: Array, folds: int, metric: str, source: str) -> Array | float:
    """Return what turns the folds' totals into scores. Refuse folds that cannot be scored."""

    def sums(weights: Array) -> Array:
        return design.team.reduce(np.bincount(fold_of_row, weights, folds).astype(np.float64))

    if metric == "auc":
        if not all(sums(design.rows.weights * (1 + sign * design.rows.targets)).all() for sign in (-1, 1)):
            raise InputError(f"{source}: AUC needs rows of both classes in every fold; use fewer folds")
        return 1.0
    if folds == design.n:
        return 1.0  # a fold of one row keeps its weight, so that the mean over the folds is the weighted mean
    if not (weights := sums(design.rows.weights)).all():
        raise InputError(f"{source}: all rows of some fold have the weight 0; use fewer --folds")
    return weights


class Lineup(NamedTuple):
    """All rows, fold by fold. The folds stand in random order, as do the rows of each, so no file's order matters."""

    order: Array  # (rows,)
    bounds: Array  # (folds + 1,): place p holds the rows order[bounds[p]:bounds[p + 1]]
    folds: Array  # (folds,): the fold at each place
    key: np.uint64  # for further shuffles


def line_up(fold_of_row: Array, folds: int, seed: int) -> Lineup:
    """No fold is empty."""
    shuffled = _permutation(folds, stream_key(seed, _LEAF_STREAM))
    bounds = np.concatenate([[0], np.cumsum(np.bincount(fold_of_row, minlength=folds)[shuffled])])
    places, order = np.empty(folds, np.int64), np.empty(fold_of_row.size, np.int64)
    places[shuffled] = bounds[:-1]
    _place_rows(_permutation(order.size, stream_key(seed, _ROW_STREAM)), fold_of_row, places, order)
    return Lineup(order, bounds, shuffled, stream_key(seed, _STRETCH_STREAM))


def _permutation(size: int, key: np.uint64) -> Array:
    order = np.empty(size, np.int64)
    shuffle_blocks(order, 1, key, 1)
    return order


@kernel
def _go_round(strata: Array, places: Array, folds: int, key: np.uint64, result: Array) -> None:
    for i in range(strata.size):
        place = places[strata[i]]
        places[strata[i]] += 1
        result[i] = (place + random_below(key, place // folds, folds)) % folds


@kernel
def _place_rows(rows: Array, fold_of_row: Array, places: Array, order: Array) -> None:
    for i in rows:
        order[places[fold_of_row[i]]] = i
        places[fold_of_row[i]] += 1
