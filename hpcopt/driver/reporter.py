"""How a run tells its user what is going on."""

import warnings


class Reporter:
    """Python's: silent but for warnings. Only rank 0's reporter is called."""

    def notice(self, text: str) -> None:
        """Tell of a choice that was made."""

    def warning(self, text: str) -> None:
        warnings.warn(text, RuntimeWarning, stacklevel=2)

    def progress(self, record: dict[str, float], done: float) -> None:
        """Show a new record of the trace. `done` runs from 0 to 1."""


class Silence(Reporter):
    def warning(self, text: str) -> None:
        pass
