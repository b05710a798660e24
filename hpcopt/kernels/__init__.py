"""Compilation, atomics, random numbers and sparse row operations."""
