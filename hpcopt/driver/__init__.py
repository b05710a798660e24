"""Options become a problem, a solver and a runtime, and those become a result."""
