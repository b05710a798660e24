"""The single-pass learners."""

from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS: list[SolverSpec] = []
