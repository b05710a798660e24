"""Asynchronous sparse optimisation on threads and MPI ranks."""
