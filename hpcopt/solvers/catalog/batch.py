"""The full-gradient solvers."""

from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS: list[SolverSpec] = []
