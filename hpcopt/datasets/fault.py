"""An error in a data file, before its place in the whole file is known."""


class Fault(Exception):
    """Something wrong in a file.

    `line` counts from the start of the range, as only the whole team knows more. None is the line after the last
    that was read, and 0 is no line in particular.
    """

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause, line)
        self.cause, self.line = cause, line
