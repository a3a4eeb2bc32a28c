"""A sparse precision: its pattern, its order of elimination, its factor, and the family."""

from . import groups
from .family import Sparse
from .pattern import Pattern
from .structure import Structure

__all__ = ["Pattern", "Sparse", "Structure", "groups"]
