"""The phase for locals under a few globals: a search over the globals alone."""

from .outer import entered, step
from .scope import comes_first, suits

__all__ = ["comes_first", "entered", "step", "suits"]
