"""The error that reaches a person as one sentence, without a traceback."""

from collections.abc import Iterator

from pydantic import ValidationError


class UserError(Exception):
    """The message names the cause and, where there is one, the remedy."""


class NotReady(UserError):
    """A server cannot be used yet, but waiting may help."""

    def __init__(self, awaited: str, remedy: str) -> None:
        super().__init__(f"cannot reach {awaited}: {remedy}")
        self.awaited, self.remedy = awaited, remedy


def causes_of(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and each one that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def describe_validation_errors(error: ValidationError, prefix: str = "") -> str:
    """Pydantic's faults as 'field: what is wrong', without their values, which may be secrets."""
    faults = []
    for fault in error.errors(include_url=False, include_input=False)[:5]:
        field = ".".join(str(part) for part in fault["loc"])
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if field:
            message = f"{prefix + field.upper() if prefix else field}: {message}"
        faults.append(message)
    return "; ".join(faults)
