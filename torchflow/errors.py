"""The failure that the numerical layers raise, and that the solver gives a time and a result."""


class Breakdown(ValueError):
    """A computation that cannot be trusted or cannot go on, with what to change."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."
