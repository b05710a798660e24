"""The variance-reduced, full-gradient and incremental solvers."""

from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS: list[SolverSpec] = []
