"""Apply a stored model to rows."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.errors import InputError
from hpcopt.results.result import Result


def check_predictable(result: Result, name: str, probabilities: bool) -> None:
    if "model/coef" not in result.datasets:
        raise InputError(f"{name} holds no model")
    if result.status == "diverged":
        raise InputError(f"{name} is from a run that diverged, and its model is no solution")
    loss = result.attributes["objective"].get("loss")
    if probabilities and loss not in ("logistic", "multinomial"):
        raise InputError(f"{name}: only the logistic and multinomial losses give probabilities")


def data_kind(result: Result) -> str:
    """Return the `kind` in which to read data for this model."""
    return "prices" if result.attributes["objective"].get("loss") == "portfolio" else "labelled"


def margins_of(result: Result, shard: Shard) -> Array:
    """Return a_i·w + b: (rows,), or (rows, classes) for the multinomial loss."""
    from scipy.sparse import csr_array

    matrix = csr_array((shard.values, shard.indices.view(np.int32), shard.indptr), (shard.rows, len(result.coef)))
    return matrix @ result.coef + result.intercept


def predictions_of(margins: Array, classes: Array | None) -> Array:
    """Return labels for a classifier, else the margins."""
    if classes is None:
        return margins
    return classes[margins.argmax(axis=1) if margins.ndim == 2 else (margins > 0).astype(np.intp)]


def probabilities_of(margins: Array) -> Array:
    """Return (rows, classes) for the logistic or multinomial loss."""
    from scipy.special import softmax

    return softmax(margins if margins.ndim == 2 else np.stack([np.zeros_like(margins), margins], axis=1), axis=1)
