"""Put the way a run ended into words and an exit status."""

import math

from hpcopt.results.result import Result

EXIT_STATUS = {"converged": 0, "budget": 0, "diverged": 1, "interrupted": 75}


def outcome_warning(result: Result, one_pass_suffices: bool = True) -> str | None:
    """Return what the user must know about a run that did not converge."""
    reason = result.attributes["stop_reason"]
    if result.status == "diverged":
        return f"{result.solver} diverged: {reason}. The stored model is the last finite one, and is no solution"
    if result.status == "interrupted":
        return f"interrupted, since {reason}. A checkpoint is written; --resume continues from it"
    if result.status != "budget" or (one_pass_suffices and _made_its_one_pass(result)):
        return None
    if math.isnan(result.gap):
        return f"stopped without a certificate: {reason}"
    relative = result.gap / abs(result.objective) if result.objective else math.inf
    return f"stopped at a relative gap of {relative:.2g}, short of convergence: {reason}"


def _made_its_one_pass(result: Result) -> bool:
    """Say whether a single-pass learner ran to the end of its default budget, which is all that it was asked for."""
    spent = result.attributes["stop_reason"].startswith("--max-epochs")
    return spent and result.attributes["options"]["max_epochs"] is None and result.trace.epochs[-1] == 1
