"""The stochastic gradient solvers."""

from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS: list[SolverSpec] = []
