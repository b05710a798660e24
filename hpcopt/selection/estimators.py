"""Linear models as scikit-learn estimators."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_matrix

from hpcopt.arrays import Array
from hpcopt.datasets.formats.frames import holds_only_numbers
from hpcopt.datasets.memory import is_frame, shard_of
from hpcopt.datasets.shard import Coding
from hpcopt.datasets.vectors import numbers_of, refuse_masked, refuse_missing_labels
from hpcopt.driver.fit import fit
from hpcopt.driver.outcome import outcome_warning
from hpcopt.driver.prediction import predictions_of, probabilities_of
from hpcopt.driver.reporter import Reporter
from hpcopt.driver.spreading import zeros_may_stay
from hpcopt.errors import InputError, RunError
from hpcopt.options.declare import build
from hpcopt.options.objective import LOG_LINK_LOSSES, RESIDUAL_LOSSES, Loss
from hpcopt.options.reading import ReadOptions
from hpcopt.problems.labels import BINARY_LOSSES
from hpcopt.results.result import Result
from hpcopt.solvers.options import Options
from hpcopt.team import Team

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        "hpcopt.LinearClassifier and hpcopt.LinearRegressor need scikit-learn 1.6 or later; "
        "install hpcopt's `sklearn` extra"
    ) from error

_MATRIX = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_REGRESSIONS = (*RESIDUAL_LOSSES, *LOG_LINK_LOSSES)
_SAME_NAMES = ("l1", "l2", "constraint", "solver", "tol", "max_epochs", "threads", "seed")
_FOR_EACH_FEATURE = ("standardize", "penalty_factors", "lower_bounds", "upper_bounds")


@dataclass(eq=False, repr=False)
class _LinearModel(BaseEstimator):
    loss: Any
    _: KW_ONLY
    l1: float = 0.0
    l2: float | None = None
    constraint: Any = None
    fit_intercept: bool = True
    standardize: bool = False
    penalty_factors: Any = None
    lower_bounds: Any = None
    upper_bounds: Any = None
    categorical: Any = None
    interactions: Any = None
    solver: str = "auto"
    tol: float = 1e-6
    max_epochs: float | None = None
    threads: int | None = None
    seed: int = 0
    solver_options: dict[str, Any] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Array]:
        refuse_masked(X, "X")
        if y is not None:
            refuse_missing_labels(y)
        options = build(ReadOptions, {"categorical": self.categorical, "interactions": self.interactions})
        if options == ReadOptions() and (not is_frame(X) or holds_only_numbers(X)):
            X, y = validate_data(self, X, y, **_MATRIX, **checks)
            self._coding, self.coef_names_ = None, getattr(self, "feature_names_in_", None)
            return X, y
        validate_data(self, X, y, skip_check_array=True)
        X, self._coding = _coded(X, options, None)
        names = self._coding.feature_names()
        self.coef_names_ = None if names is None else names.astype(object)
        return check_X_y(X, y, estimator=self, **_MATRIX, **checks)

    def _solve(self, X: Any, y: Array, weights: Array | None, loss: Any, offset: Any, **own: Any) -> Result:
        given = {name: getattr(self, name) for name in _SAME_NAMES + _FOR_EACH_FEATURE}
        if self.l2 is None and not self.l1 and self.constraint is None and weights is not None:
            # In place of 1/rows, so that a weight of 2 means a repeated row.
            given["l2"] = 1 / weights.sum()
        given |= {"loss": loss, "intercept": self.fit_intercept, **own, **(self.solver_options or {})}
        options, team = build(Options, given), Team()
        shard = shard_of(X, y, weights, team, offset, keep_zeros=zeros_may_stay(options))
        if self.coef_names_ is not None:  # by which factors and bounds may be given
            shard.coding.tables = {"roles": np.arange(X.shape[1]), "header": self.coef_names_.astype(str)}
        result = fit(lambda: shard, options, team, Reporter())
        warning = outcome_warning(result, one_pass_suffices=False)
        if result.status == "diverged":
            raise RunError(warning)
        if warning and options.tol > 0:
            warnings.warn(warning, ConvergenceWarning, stacklevel=3)
        return result

    def _keep_figures(self, results: list[Result]) -> None:
        self.objective_ = sum(result.objective for result in results)
        self.gap_ = sum(result.gap for result in results)
        self.epochs_ = max(float(result.trace.epochs[-1]) for result in results)

    def _margins(self, X: Any, offset: Any) -> Array:
        check_is_fitted(self, "coef_")
        refuse_masked(X, "X")
        coding = getattr(self, "_coding", None)  # an older pickle has none
        if coding and is_frame(X):
            validate_data(self, X, reset=False, skip_check_array=True)
            X = _coded(X, ReadOptions(), coding)[0]
        elif coding:
            raise InputError("X must be a data frame, as the model was fitted on one with categories or missing values")
        else:
            X = validate_data(self, X, reset=False, **_MATRIX)
        margins = X @ self.coef_.T + self.intercept_
        return margins if offset is None else (margins.T + numbers_of(offset, X.shape[0], "offset", signed=True)).T


@dataclass(eq=False, repr=False)
class LinearClassifier(ClassifierMixin, _LinearModel):
    """Logistic regression, or a support vector machine with `loss="hinge"` or `"squared-hinge"`.

    It minimises the weighted mean loss plus l1·‖w‖₁ + (l2/2)·‖w‖². With no penalty or constraint given, l2 is one over
    the sum of the weights, which is scikit-learn's C = 1. Several classes are fitted together under the logistic
    loss, and each against the rest under the others. `class_weight` is a dict or "balanced". `solver_options` holds
    further options of `hpcopt.solve`, whose names the other parameters share.

    X may be a pandas or Polars frame, whose words, categories and missing numbers are coded as a table's are.
    `categorical` and `interactions` name its columns as the flags do.

    Fitting sets `classes_`, `coef_` (1 or classes, features), `coef_names_` (or None), `intercept_`, `objective_`,
    `gap_` and `epochs_`.
    """

    loss: str = "logistic"
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        if self.loss not in BINARY_LOSSES:
            raise InputError(f"loss is {self.loss!r}, but a classifier's must be one of {', '.join(BINARY_LOSSES)}")
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        weights = _row_weights(sample_weight, y.size)
        if self.class_weight is not None:
            weights = np.ones(y.size) if weights is None else weights
            weights = weights * self._class_weights(classes, y, np.bincount(numbers, weights))[numbers]
        if np.count_nonzero(np.bincount(numbers, weights)) < 2:
            raise InputError("y holds only one class whose weight is not zero, and a classifier needs two")
        if classes.size == 2:
            results = [self._solve(X, numbers, weights, self.loss, offset)]
        elif self.loss == "logistic":
            results = [self._solve(X, numbers, weights, "multinomial", offset)]
        else:
            results = [self._solve(X, numbers == number, weights, self.loss, offset) for number in range(classes.size)]
        self.classes_ = classes
        self.coef_ = np.vstack([result.coef.T for result in results])
        self.intercept_ = np.hstack([result.intercept for result in results])
        if classes.size > 2 and self.loss == "logistic":
            # The softmax ignores a common shift, which would otherwise depend on the solver's path.
            self.intercept_ -= self.intercept_.mean()
        self._keep_figures(results)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """Return (rows, classes), or for two classes (rows,), positive for the second."""
        margins = self._margins(X, offset)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Any, offset: Any = None) -> Array:
        return predictions_of(self.decision_function(X, offset), self.classes_)

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        return probabilities_of(self.decision_function(X, offset))

    def _class_weights(self, classes: Array, y: Array, totals: Array) -> Array:
        if self.class_weight == "balanced":
            return totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
        return compute_class_weight(self.class_weight, classes=classes, y=y)


@dataclass(eq=False, repr=False)
class LinearRegressor(RegressorMixin, _LinearModel):
    """Ridge regression, the lasso and the elastic net; or with another `loss`, a robust or generalised linear model.

    `loss` is "squared", "huber", "quantile:Q", "poisson", "gamma", "tweedie:P" or a `hpcopt.Loss`. Under a log link,
    `predict` gives the mean. Exposures go in as `offset=np.log(exposure)`.

    The objective and the other parameters are those of `LinearClassifier`. Fitting sets `coef_` (features,),
    `intercept_`, `objective_`, `gap_` and `epochs_`.
    """

    loss: str | Loss = "squared"
    _: KW_ONLY
    huber_threshold: float = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        if not (isinstance(self.loss, Loss) or str(self.loss).partition(":")[0] in _REGRESSIONS):
            raise InputError(
                f"loss is {self.loss!r}, but a regressor's must be {', '.join(_REGRESSIONS)} or a hpcopt.Loss"
            )
        X, y = self._training_data(X, y, y_numeric=True)
        result = self._solve(
            X, y, _row_weights(sample_weight, y.size), self.loss, offset, huber_threshold=self.huber_threshold
        )
        self.coef_, self.intercept_ = result.coef, result.intercept
        self._keep_figures([result])
        return self

    def predict(self, X: Any, offset: Any = None) -> Array:
        margins = self._margins(X, offset)
        return np.exp(margins) if str(self.loss).partition(":")[0] in LOG_LINK_LOSSES else margins


def _coded(X: Any, options: ReadOptions, coding: Coding | None) -> tuple[Any, Coding]:
    shard = shard_of(X, None, None, Team(), options=options, coding=coding)
    arrays = shard.values, shard.indices.view(np.int32), shard.indptr
    return csr_matrix(arrays, (shard.rows, shard.features)), shard.coding


def _row_weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    refuse_masked(sample_weight, "sample_weight")
    given = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if weights.min() < 0 or not weights.any():
        raise InputError("sample_weight must hold no negative weight, and not all weights may be zero")
    return weights
