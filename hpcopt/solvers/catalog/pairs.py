"""The solvers of matrix completion and graph cuts."""

from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS: list[SolverSpec] = []
