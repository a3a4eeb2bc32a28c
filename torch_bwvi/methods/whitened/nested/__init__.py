"""The first phase for many locals under a few globals: a search over the globals alone."""

from .outer import comes_first, step, suits

__all__ = ["comes_first", "step", "suits"]
