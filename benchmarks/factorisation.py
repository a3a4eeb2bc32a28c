"""SciPy's SuperLU beside two sparse Cholesky factorisations that ship wheels, on square maps.

Each time is that of a new matrix on a known pattern, with its factor read out as a step needs it.
The rivals keep their symbolic factorisation, which SuperLU cannot.
"""

import timeit

import cvxopt
import numpy as np
import qdldl
from common import header, parse, parser, row
from cvxopt import cholmod
from scipy import sparse
from scipy.sparse.linalg import splu

_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def precision(side):
    line = sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (side, side))
    return sparse.kronsum(line, line, format="csc")


def by_superlu(matrix):
    order = np.argsort(splu(matrix, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c)
    ordered = matrix[order][:, order].tocsc()
    return lambda: splu(ordered, "NATURAL", **_SYMMETRIC).L


def by_qdldl(matrix):
    upper = sparse.triu(matrix, format="csc")
    solver = qdldl.Solver(upper, upper=True)
    return lambda: (solver.update(upper, upper=True), solver.factors())


def by_cholmod(matrix):
    lower = sparse.tril(matrix, format="coo")
    given = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())

    def factorise():  # reading a factor out spoils it, so each time has its own
        factor = factors.pop()
        cholmod.numeric(given, factor)
        return cholmod.getfactor(factor)

    factors = [cholmod.symbolic(given) for _ in range(3)]
    return factorise


if __name__ == "__main__":
    parse(parser(__doc__.splitlines()[0]))
    header("cells", "SuperLU (ms)", "QDLDL, times as quick", "CHOLMOD, times as quick")
    for side in (63, 200, 632):
        ways = (way(precision(side)) for way in (by_superlu, by_qdldl, by_cholmod))
        ours, *others = (min(timeit.repeat(way, number=1, repeat=3)) for way in ways)
        row(f"{side**2:,}", f"{1e3 * ours:.0f}", *(f"{ours / other:.1f}" for other in others))
