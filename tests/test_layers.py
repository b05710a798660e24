"""Imports run downward, and never in a circle."""

from graphlib import TopologicalSorter

import grimp

LAYERS = (
    "cli analysis selection api online driver results runtime solvers problems datasets kernels options team helpers"
)
GRAPH = grimp.build_graph("hpcopt", include_external_packages=True, cache_dir=None)


def test_imports_run_down_the_layers():
    assert not GRAPH.find_illegal_dependencies_for_layers(LAYERS.split(), containers={"hpcopt"})


def test_no_modules_import_one_another_in_a_circle():
    imports = {module: GRAPH.find_modules_directly_imported_by(module) for module in GRAPH.modules}
    assert set(TopologicalSorter(imports).static_order()) == GRAPH.modules


def test_only_the_runtime_speaks_mpi_and_no_solver_speaks_hdf5():
    assert all(name.startswith("hpcopt.runtime.") for name in GRAPH.find_modules_that_directly_import("mpi4py"))
    assert not any(name.startswith("hpcopt.solvers.") for name in GRAPH.find_modules_that_directly_import("h5py"))
