"""SuperLU's fill-reducing order. Run as a script, it reads a graph and writes the order.

It imports nothing of the package, so that the script starts without torch.
"""

from __future__ import annotations

import pickle
import sys

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu


def find_order(graph: sparse.csr_array) -> NDArray[np.int64]:
    """From an incomplete factorisation that keeps no fill."""
    matrix = sparse.diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(np.float64)
    factor = spilu(
        sparse.csc_matrix(matrix),
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


if __name__ == "__main__":
    pickle.dump(find_order(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
