"""Dual ascent penalises an intercept around a centre that follows it from pass to pass, so that at last it is free."""

import numpy as np

from hpcopt.arrays import Array

# Where features can stand in for the intercept, it moves the same way pass after pass. A secant then lengthens the
# centre's moves, by this share of what it would if there were no noise.
_TRUSTED, _LONGEST = 0.6, 4.0


def follow_intercept(state: Array, centre: Array, history: Array | None) -> None:
    """Move the `centre`, and the intercept's `state` with it.

    A `history` holds the last distance between the two for each class, and then the factor on that move.
    """
    distance, factor = state - centre, 1.0
    if history is not None:
        last = history[:-1]
        if (square := last @ last) > 0:
            factor = np.clip(history[-1] / (1 - np.clip(_TRUSTED * (distance @ last) / square, -1, 0.5)), 1, _LONGEST)
        history[:] = *distance, factor
    centre += factor * distance
    state += factor * distance
