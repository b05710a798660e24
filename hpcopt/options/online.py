"""Options of the online learners."""

from dataclasses import dataclass
from typing import Any

from hpcopt.errors import suggestion
from hpcopt.options.declare import Choice, boolean, integer, number, option, path

# In the order of the codes in solvers/online/state.py.
STEP_RULES = ("constant", "sqrt", "scale-free", "delay-adaptive", "adagrad", "full-adagrad")
LONGEST_DELAY = 1_000_000
_PATTERNS = ("fixed", "random", "heavy-tailed")


def _delay(value: Any) -> str:
    """Return PATTERN:ROUNDS. A bare number is a fixed delay."""
    pattern, colon, rounds = str(value).rpartition(":")
    pattern, most = pattern if colon else "fixed", LONGEST_DELAY // 2
    if pattern in _PATTERNS and rounds.isdecimal() and len(rounds) < 20 and int(rounds) <= most:
        return f"{pattern}:{int(rounds)}"
    hint = "" if pattern in _PATTERNS else suggestion(pattern, _PATTERNS)
    raise ValueError(
        f"fixed:N, random:N or heavy-tailed:N, with N whole and up to {most:,}; a file goes after --delay-file.{hint}"
    )


@dataclass(frozen=True, kw_only=True)
class OnlineOptions:
    regulariser: str | None = option(
        None,
        Choice("proximal", "centred", "entropic"),
        "of an online learner (default: proximal; entropic on a simplex)",
    )
    optimistic: bool | None = option(None, boolean, "expect the last gradient again")
    implicit: bool | None = option(None, boolean, "step on the row's loss itself, not on its gradient")
    svrg: bool | None = option(None, boolean, "feed an online learner variance-reduced gradients")
    delay: str | None = option(
        None, _delay, "delay feedback by N rounds on average: fixed:N, random:N or heavy-tailed:N", "PATTERN"
    )
    delay_file: str | None = option(None, path, "the delay of each round's feedback, one a line", "FILE")
    delay_bound: int | None = option(
        None, integer(0, 10**9), "for the delay-adaptive rule: the most feedbacks that arrive while one waits", "N"
    )
    gradient_bound: float | None = option(
        None, number(0, 1e100, above=True), "for the delay-adaptive rule: the largest norm of a gradient", "G"
    )
