"""Choose a model: cross-validation, grids and sweeps."""
