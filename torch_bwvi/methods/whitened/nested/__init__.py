"""The first phase for many locals under a few globals: a search over the globals alone."""

from .outer import step, suits

__all__ = ["step", "suits"]
