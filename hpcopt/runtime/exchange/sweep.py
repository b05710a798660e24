"""The constants of one sweep's exchanges."""

from typing import NamedTuple

from hpcopt.solvers.engine import Merge


class Sweep(NamedTuple):
    merge: Merge
    exchanges: int
    epochs: float
    max_delay: int
