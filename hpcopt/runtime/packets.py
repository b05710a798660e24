"""Sparse rows of a state table, as they travel between ranks."""

from typing import NamedTuple, Self

import numpy as np

from hpcopt.arrays import Array


class Packet(NamedTuple):
    """Going up a topology it holds changes; coming down, the master's values."""

    clock: Array  # int64, (ranks,): how many exchanges of each rank it accounts for
    features: Array  # uint32, increasing
    values: Array  # float64, (features, columns)

    @property
    def reach(self) -> int:
        """One past its last feature."""
        return int(self.features[-1]) + 1 if self.features.size else 0

    def parts(self) -> list[Array]:
        count = self.features.size
        last = np.append(self.features[count - count % 2 :], np.zeros(count % 2, np.uint32))  # pads to 8 bytes
        return [np.array([count], np.int64), self.clock, self.values, self.features[: count - count % 2], last]

    @classmethod
    def of_bytes(cls, message: Array, ranks: int, columns: int) -> Self:
        header = message[: 8 * (1 + ranks)].view(np.int64)
        count = int(header[0])
        features_at = header.nbytes + 8 * count * columns
        values = message[header.nbytes : features_at].view(np.float64).reshape(count, columns)
        return cls(header[1:], message[features_at : features_at + 4 * count].view(np.uint32), values)
