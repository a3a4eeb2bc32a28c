"""Families of covariances, and the weighted Gaussians that hold one.

A family is one way to hold a covariance: dense, sparse, low-rank or diagonal. Each multiplies by
its root and takes Newton's step, so an algorithm is written once for all. :mod:`required` says what
a new one must write. Outside this package, only ``_fit/forms`` asks which class one has.
"""

from .base import Family
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRank
from .nodes import Nodes
from .particles import Particles, Posterior
from .required import Derivatives, Update
from .saving import FAMILIES
from .sparse import Sparse

__all__ = [
    "FAMILIES",
    "Dense",
    "Derivatives",
    "Diagonal",
    "Family",
    "LowRank",
    "Nodes",
    "Particles",
    "Posterior",
    "Update",
    "Sparse",
]
