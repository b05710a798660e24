"""Shift and scale the columns of a rank's copy of the rows. Nothing here adds an entry to the matrix."""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_kernel, kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.features.layout import Layout
from hpcopt.team import Team

_SAMPLE_ROWS = 63
# Numbers are centred once they lie this many times their spread from zero.
_FAR = 10.0


def largest_magnitudes(rows: Rows, layout: Layout) -> Array:
    """Return each feature's over all ranks, or 1 where that is 0."""
    largest = np.zeros(layout.counts.size)
    _largest(rows.indices, rows.values, largest)
    layout.total(largest, "max")
    return np.where(largest > 0, largest, 1.0)


def vary_in_last_digits(rows: Rows, layout: Layout) -> bool:
    """Say whether some feature's non-zero values differ, but only in their last four digits."""
    ends = np.full((layout.counts.size, 2), -np.inf)
    _ends(rows.indices, rows.values, ends)
    highest, negated_lowest = layout.total(ends, "max").T
    spans = highest + negated_lowest
    return bool(layout.team.combined(bool(np.any((spans > 0) & (spans < 1e-12 * np.abs(highest))))))


def deviations(rows: Rows, layout: Layout, n: int) -> Array:
    """Return each feature's weighted standard deviation over all ranks' rows, or 1 where that is 0."""
    units = np.ldexp(0.5, np.frexp(largest_magnitudes(rows, layout))[1])  # squares neither overflow nor vanish in these

    def moments(about: Array) -> Array:
        sums = np.zeros((units.size, 3))
        _add_moments(rows, units, about, sums)
        return layout.total(sums).T / n

    means = np.ascontiguousarray(moments(np.zeros(units.size))[1])
    present, first, second = moments(means)
    absent = np.where((layout.counts < n) & (present < 1 - 1e-11), 1 - present, 0.0)
    first, second = first - absent * means, second + absent * means**2
    variances = second - first**2
    # About a mean that is only rounded, a constant column has a second moment but no variance.
    return np.where(variances > 1e-6 * second, np.sqrt(np.abs(variances)) * units, 1.0)


class Sample:
    """A few rows with weight, the same however the rows are spread over ranks."""

    def __init__(self, rows: Rows, row_ids: Array, n: int, team: Team) -> None:
        self._team = team
        wanted = np.array(sorted(set(np.linspace(0, n - 1, _SAMPLE_ROWS).astype(np.int64).tolist())))
        places = np.full(wanted.size, -1)
        _find_rows(row_ids, rows.weights, wanted, places)
        self._own = places >= 0
        self._places = places[self._own]
        self._used = team.reduce(1.0 * self._own) > 0

    def centre(self, per_row: Array) -> float:
        """Return a typical one of some numbers if they lie far from 0, and otherwise 0."""
        return float(_centres(*self._middles(per_row[self._places, None]))[0])

    def column_centres(self, rows: Rows, columns: int) -> Array:
        """Return the `centre` of each of the first features, which all rows hold."""
        return _centres(*self._middles(self._columns(rows, columns)))

    def loses_digits(self, rows: Rows, columns: int) -> bool:
        """Say whether one of the first features varies in no more than the last half of its digits."""
        middles, spreads = self._middles(self._columns(rows, columns))
        return bool(np.any((spreads > 0) & (spreads < 1e-8 * np.abs(middles))))

    def _columns(self, rows: Rows, columns: int) -> Array:
        own = np.zeros((self._places.size, columns))
        for line, i in zip(own, self._places, strict=True):
            indices, values = (
                part[rows.bounds[2 * i] : rows.bounds[2 * i + 2]] for part in (rows.indices, rows.values)
            )
            wanted = slice(None) if indices.size == columns else indices < columns
            line[indices[wanted]] = values[wanted]
        return own

    def _middles(self, own: Array) -> tuple[Array, Array]:
        """Return each column's median and spread. They are order statistics, so that outliers hide no offset."""
        table = own
        if self._team.size > 1:
            table = np.zeros((self._own.size, own.shape[1]))
            table[self._own] = own
            table = self._team.reduce(table)[self._used]
        table.sort(axis=0)
        if len(table) < 2:
            return np.zeros(own.shape[1]), np.zeros(own.shape[1])
        middle, low, high = table[len(table) // 2], table[len(table) // 8], table[-1 - len(table) // 8]
        return middle, high / 2 - low / 2


def _centres(middles: Array, spreads: Array) -> Array:
    return np.where(np.abs(middles) / _FAR > spreads, middles, 0.0)


def exact_sum(terms: list[float], left: Array, right: Array) -> float:
    """Return Σ terms + left·right, rounded only once. Halves of the factors multiply exactly."""
    products = [a * b for a in _halves(left) for b in _halves(right)]
    numbers = np.concatenate([terms, *products])
    return math.fsum(numbers.tolist()) if np.abs(numbers).max() < 1e300 else float(numbers.sum())


def _halves(numbers: Array) -> tuple[Array, Array]:
    fractions, exponents = np.frexp(numbers)
    leading = np.ldexp(np.round(np.ldexp(fractions, 26)), exponents - 26)
    return leading, numbers - leading


@exact_kernel
def shift_and_scale(rows: Rows, centres: Array, scales: Array, first: int, last: int, norms: Array) -> None:
    """Subtract the `centres` of the first features, divide by any `scales`, and take the rows' squared norms again."""
    for i in range(first, last):
        for part in range(2):
            squares = 0.0
            for p in range(rows.bounds[2 * i + part], rows.bounds[2 * i + part + 1]):
                j = rows.indices[p]
                value = rows.values[p] - (centres[j] if j < centres.size else 0.0)
                rows.values[p] = value / scales[j] if scales.size else value
                squares += np.float64(rows.values[p]) ** 2
            norms[i, part] = squares


@kernel
def _find_rows(row_ids: Array, weights: Array, wanted: Array, places: Array) -> None:
    """Note the place of each wanted row that has weight. They are evenly spaced, so an id is compared with three."""
    scale = (wanted.size - 1) / max(wanted[-1], 1)
    for i in range(row_ids.size):
        nearest = int(row_ids[i] * scale + 0.5)
        for k in range(max(nearest - 1, 0), min(nearest + 2, wanted.size)):
            if wanted[k] == row_ids[i] and weights[i] > 0:
                places[k] = i


@kernel
def _largest(indices: Array, values: Array, largest: Array) -> None:
    for p in range(indices.size):
        largest[indices[p]] = max(largest[indices[p]], abs(values[p]))


@exact_kernel
def _ends(indices: Array, values: Array, ends: Array) -> None:
    for p in range(indices.size):
        if values[p] != 0:
            ends[indices[p], 0] = max(ends[indices[p], 0], values[p])
            ends[indices[p], 1] = max(ends[indices[p], 1], -values[p])


@exact_kernel
def _add_moments(rows: Rows, units: Array, about: Array, sums: Array) -> None:
    for i in range(rows.targets.size):
        weight = rows.weights[i]
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 2]):
            j = rows.indices[p]
            value = rows.values[p] / units[j] - about[j]
            sums[j, 0] += weight
            sums[j, 1] += weight * value
            sums[j, 2] += weight * value * value
