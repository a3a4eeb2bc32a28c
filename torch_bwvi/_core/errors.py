"""The package's warnings and errors."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped without converging, so its posterior may be wrong."""


class Refusal(ValueError):
    """Input that cannot be fitted. No fallback may swallow it, and it undoes the running fit."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torch_bwvi."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def step_too_large(step_size: float, symptom: str) -> Refusal:
    """The error of a method that may not shorten its own step."""
    return Refusal(
        f"step_size={step_size:g} is too large: {symptom}. Lower step_size, or use the default "
        "method, Whitened, which picks its own step."
    )


def require_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < float("inf")):
        raise Refusal(f"{name} must be a positive, finite number, but got {value!r}.")


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, int) or value < minimum:
        raise Refusal(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
