"""When to record. A certificate costs up to a pass over the data, so records thin out as a run goes on.

The schedule depends on epochs and gaps, never on the clock, so that a seeded run repeats exactly.
"""

import math
from collections.abc import Sequence

_EARLY_EPOCHS = 32


def next_record(
    epochs: Sequence[float],
    gaps: Sequence[float],
    target: float,
    every: float | None,
    first_regret: float | None,
    estimated: bool,
    growth: int | None,
) -> float:
    """Return the epochs at which to record next, given the records so far and the gap at which the run stops.

    A run that records regret begins to at `first_regret` epochs.
    `estimated` says that the solver itself will tell when the gap is near the target. Then early records serve only
    those who follow the run. From one to the next the epochs grow by the factor `growth`; with None there are none.
    """
    now = epochs[-1]
    if every is not None:
        return (math.floor(now / every + 1e-9) + 1) * every
    if first_regret and now < 4:
        # Regret is read on logarithmic axes.
        return 2.0 ** ((math.floor(2 * math.log2(now) + 1e-6) + 1) / 2) if now > 0 else min(first_regret, 1.0)
    now = math.floor(now + 1e-9)
    if not target > 0:
        return now + max(now // 20, 1)
    if estimated:
        if now >= _EARLY_EPOCHS:
            return now + now // 2
        return min(max(growth * now, growth // 2), _EARLY_EPOCHS) if growth else _EARLY_EPOCHS
    interval = float(now // 4)
    if len(gaps) > 1 and 0 < gaps[-1] < gaps[-2] < math.inf and epochs[-1] > epochs[-2]:
        rate = math.log(gaps[-2] / gaps[-1]) / (epochs[-1] - epochs[-2])
        interval = min(now // 2, math.log(gaps[-1] / target) / rate)
    return now + max(math.floor(interval), 1)
