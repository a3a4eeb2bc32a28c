"""The package's warnings and errors."""

import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from pathlib import Path
from types import FrameType

#: The packages that lie between a user's code and a tensor operation.
_LIBRARIES = ("torch_bwvi", "torch", "pyro", "contextlib", "functools", "opt_einsum", "numpy")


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


def at_users_line(text: str, lines: Iterable[tuple[FrameType, int]]) -> str:
    """``text``, with the first of these places that is in the user's own code. They are as
    ``traceback.walk_stack`` gives them."""
    for frame, number in lines:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            name, file = frame.f_code.co_name, Path(frame.f_code.co_filename).name
            return f"{text} (in {name}, at line {number} of {file})"
    return text


def first_line(error: BaseException) -> str:
    sentence = re.split(r"\n|\. ", str(error).strip())[0].rstrip(".")
    return f"{type(error).__name__}: {sentence}"


@contextmanager
def ignoring(start: str, category: type[Warning] = UserWarning) -> Iterator[None]:
    """Hide the warnings whose beginning matches. ``catch_warnings`` would undo the filters of other
    threads, so one is added and taken out."""
    own = ("ignore", re.compile(start), category, None, 0)
    warnings.filters.insert(0, own)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(own)  # type: ignore[attr-defined]


def step_too_large(step_size: float, symptom: str) -> Refusal:
    """The error of a method that may not shorten its own step."""
    return Refusal(
        f"step_size={step_size:g} is too large: {symptom}. Lower step_size, or use the default "
        "method, Whitened, which picks its own step."
    )


def require_positive(name: str, value: object) -> float:
    """A finite number above zero, as Python's own. Anything else is refused."""
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise Refusal(f"{name} must be a positive, finite number, but got {value!r}.")
    return float(value)


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """An integer of at least ``minimum``, as Python's own. Anything else is refused."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise Refusal(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def require_field(record: object, name: str, require: Callable[..., object], *limits: int) -> None:
    """Check a field of a frozen dataclass, and keep it as Python's own number. One of NumPy's would
    reach saved files, which ``torch.load`` then refuses."""
    object.__setattr__(record, name, require(name, getattr(record, name), *limits))
