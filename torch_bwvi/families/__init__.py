"""Families of covariances, and the weighted Gaussians that hold one.

Nothing outside this package looks at a family's tensors, apart from ``geometry`` and the paper's
fixed-step methods, which work on dense factors. :mod:`required` says what a new one must write.
"""

from .base import Family
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRank
from .nodes import Nodes
from .particles import Particles, Posterior
from .required import Derivatives, Proposal
from .sparse import Sparse

#: The values of ``covariance=``, besides "auto".
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Dense,
        Sparse,
        LowRank,
        Diagonal,
    )
}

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
    "Proposal",
    "Sparse",
]
