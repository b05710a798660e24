"""Options that define the objective."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpcopt.errors import InputError, suggestion
from hpcopt.options.by_feature import ByFeature, by_feature, loaded
from hpcopt.options.declare import Choice, boolean, flag_of, number, option

LOG_LINK_LOSSES = ("poisson", "gamma", "tweedie")
LOSSES = (
    "logistic",
    "hinge",
    "squared-hinge",
    "squared",
    "huber",
    "multinomial",
    "portfolio",
    *LOG_LINK_LOSSES,
    "quantile",
)
RESIDUAL_LOSSES = ("squared", "huber", "quantile")  # functions of the margin less the target
CORNERED_LOSSES = ("hinge", "quantile")
_PARAMETERS = {"tweedie": ("P", 1, 2), "quantile": ("Q", 0, 1)}  # each lies strictly between its two numbers
_SPELT = [f"{name}:{_PARAMETERS[name][0]}" if name in _PARAMETERS else name for name in LOSSES]
_FOR_EACH_FEATURE = ("penalty_factors", "lower_bounds", "upper_bounds")
CONSTRAINTS = ("l2-ball", "l1-ball", "box", "nonnegative", "simplex")


@dataclass(frozen=True)
class Loss:
    """Your own smooth convex loss, for `loss=`. numba compiles the functions.

    `value(y, m)` and `derivative(y, m)` take a label, as given, and a margin. `curvature` bounds the second
    derivative. `lower_bound` bounds the values from below; without it some problems get no certificate.
    """

    value: Callable[[float, float], float]
    derivative: Callable[[float, float], float]
    curvature: float
    lower_bound: float | None = None

    def __post_init__(self) -> None:
        if not (callable(self.value) and callable(self.derivative) and 0 < self.curvature < math.inf):
            raise InputError("a Loss needs two functions and a positive curvature")


@dataclass(frozen=True)
class Prox:
    """Your own convex constraint or penalty h, for `constraint=`. numba compiles the functions.

    `apply(w, step)` overwrites the vector w with argmin over x of step·h(x) + ‖x − w‖²/2. For a constraint that is
    the projection, whatever the step. `value(w)` returns h(w), and is left out for a constraint.
    """

    apply: Callable[..., Any]
    value: Callable[..., float] | None = None

    def __str__(self) -> str:
        return "custom"


@dataclass(frozen=True)
class Constraint:
    kind: str
    low: float = -math.inf
    high: float = math.inf
    radius: float = 1.0

    @property
    def holds_zero(self) -> bool:
        return self.kind != "simplex" and self.low <= 0 <= self.high

    def __str__(self) -> str:
        if self.kind == "box":
            return f"box:{self.low!r},{self.high!r}"
        return f"{self.kind}:{self.radius!r}" if self.kind.endswith("ball") else self.kind


def _constraint(value: Any) -> Constraint | Prox:
    if isinstance(value, Constraint | Prox):
        return value
    kind, _, rest = str(value).partition(":")
    try:
        numbers = [float(word) for word in rest.split(",")] if rest else []
    except ValueError:
        numbers = [math.nan]
    if kind in ("l2-ball", "l1-ball") and len(numbers) == 1 and 0 < numbers[0] < math.inf:
        return Constraint(kind, radius=numbers[0])
    if kind == "box" and len(numbers) == 2 and numbers[1] - numbers[0] >= 0:
        return Constraint(kind, *numbers)
    if kind in ("nonnegative", "simplex") and not numbers:
        return Constraint(kind, low=0.0 if kind == "nonnegative" else -math.inf)
    hint = "" if kind in CONSTRAINTS else suggestion(kind, CONSTRAINTS)
    raise ValueError(f"l2-ball:R or l1-ball:R with R > 0, box:LO,HI with LO <= HI, nonnegative or simplex.{hint}")


def _loss(value: Any) -> str | Loss:
    name, _, rest = str(value).partition(":")
    if isinstance(value, Loss) or (value in LOSSES and name not in _PARAMETERS):
        return value
    if name not in _PARAMETERS:
        raise ValueError(f"one of {', '.join(_SPELT)}.{suggestion(name, LOSSES)}")
    letter, low, high = _PARAMETERS[name]
    with suppress(ValueError):
        if low < float(rest) < high:
            return f"{name}:{float(rest)!r}"
    raise ValueError(f"{name}:{letter} with {low} < {letter} < {high}, such as {name}:{(low + high) / 2}")


@dataclass(frozen=True, kw_only=True)
class ObjectiveOptions:
    problem: str = option("linear", Choice("linear", "completion", "nuclear", "cut", "kernel"), "what to solve")
    loss: str | Loss = option("logistic", _loss, ", ".join(_SPELT), "NAME")
    l1: float = option(0.0, number(), "weight of the L1 penalty", "X")
    l2: float | None = option(
        None, number(), "weight of the L2 penalty (default: 1/rows if there is no other penalty or constraint)", "X"
    )
    constraint: Constraint | Prox | None = option(
        None, _constraint, "l2-ball:R, l1-ball:R, box:LO,HI, nonnegative or simplex", "SET"
    )
    intercept: bool = option(False, boolean, "fit a free, unpenalised intercept")
    huber_threshold: float = option(1.0, number(above=True), "where Huber's loss turns linear", "X")
    scale: bool = option(False, boolean, "divide each feature by its largest magnitude; coefficients keep their units")
    standardize: bool = option(False, boolean, "as --scale, by each feature's standard deviation")
    penalty_factors: str | ByFeature | None = option(
        None, by_feature, "a factor of each feature's penalty, in order or as name,value; 0 frees it", "FILE"
    )
    lower_bounds: str | ByFeature | None = option(None, by_feature, "each coefficient's least value, likewise", "FILE")
    upper_bounds: str | ByFeature | None = option(None, by_feature, "and its greatest", "FILE")

    @property
    def loss_name(self) -> str:
        """Without any parameter."""
        return self.loss.partition(":")[0] if isinstance(self.loss, str) else "custom"

    @cached_property
    def for_each_feature(self) -> dict[str, ByFeature]:
        """The factors and bounds that were given, read and checked."""
        given = {name: loaded(value, name) for name in _FOR_EACH_FEATURE if (value := getattr(self, name)) is not None}
        for name, numbers in given.items():
            if name == "penalty_factors":
                numbers.refuse(
                    ~((numbers.values >= 0) & (numbers.values < math.inf)), "a factor is finite and at least 0"
                )
            else:
                inward = numbers.values if name == "lower_bounds" else -numbers.values
                numbers.refuse(~(inward < math.inf), "a bound must leave the coefficient some value")
        return given

    @property
    def rescales(self) -> bool:
        """Whether the solvers' weights are in other units than the coefficients."""
        return self.scale or self.standardize or self.penalty_factors is not None

    @property
    def unevenness(self) -> str | None:
        """Say what makes the penalty differ between features, in a way that no scaling of the columns undoes."""
        given = self.for_each_feature
        if given.keys() - {"penalty_factors"}:
            return "bounds for each feature"
        if self.rescales and self.constraint_kind == "box":
            return "a box beside --standardize or --penalty-factors"
        if given and not given["penalty_factors"].values.all():
            return "a penalty factor of 0"
        return "penalty factors with an L1 penalty" if given and self.l1 > 0 else None

    @property
    def constraint_set(self) -> Constraint | Prox | None:
        return Constraint("simplex") if self.loss == "portfolio" else self.constraint

    @property
    def constraint_kind(self) -> str | None:
        constraint = self.constraint_set
        return None if constraint is None else "custom" if isinstance(constraint, Prox) else constraint.kind

    @property
    def data_kind(self) -> str:
        """Return the `kind` of `datasets.read.read_shard`."""
        linear = "prices" if self.loss == "portfolio" else "labelled"
        return {"completion": "ratings", "nuclear": "ratings", "cut": "edges"}.get(self.problem, linear)

    def l2_for(self, rows: int) -> float:
        if self.l2 is not None:
            return self.l2
        return 1 / rows if self.l1 == 0 and self.constraint_set is None else 0.0

    def check_objective(self) -> None:
        if self.loss == "portfolio":
            if self.constraint not in (None, Constraint("simplex")):
                raise InputError("the portfolio loss lives on the simplex, and takes no other --constraint")
            if self.intercept or self.scale:
                raise InputError("the portfolio loss takes neither --intercept nor --scale")
        if self.scale and self.standardize:
            raise InputError("--scale and --standardize contradict each other; give one")
        for name in ("standardize", *_FOR_EACH_FEATURE):
            if getattr(self, name) and self.constraint_kind not in (None, "box", "nonnegative"):
                raise InputError(f"{flag_of(name)} does not go with the {self.constraint_kind} constraint")
        if self.scale and self.constraint is not None and self.constraint_kind != "nonnegative":
            raise InputError("--scale would change the meaning of this --constraint; scale the data beforehand")
