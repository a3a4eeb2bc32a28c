"""The Laplace approximation, the paper's baseline."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._core.errors import Refusal
from .._core.numerics import eye, lower_factor, matvec, narrow, own_autograd, symmetric
from .._target.checks import open_target
from .._target.density import FunctionDensity
from .fit import read_start

#: A mode is found when Newton's step from it is shorter than this many standard deviations.
_TOLERANCE = 1e-2


@own_autograd()
def laplace(log_prob: Callable[[Tensor], Tensor], init: Tensor) -> MultivariateNormal:
    """The Gaussian at a mode, found by L-BFGS, whose precision is the negative Hessian there.

    Args:
        log_prob: Maps one point of shape ``[d]`` to a scalar, twice differentiably.
        init: The point to search from.

    >>> laplace(lambda x: -2 * (x - 3).square().sum(), torch.zeros(1)).stddev
    tensor([0.5000])
    """
    q, like = read_start(init)
    target, q = open_target(FunctionDensity(log_prob, like), q)
    point = q.loc[:1].clone()

    def closure() -> float:
        value, grad = target.values_and_grads(point)
        point.grad = -grad.nan_to_num(0.0, 0.0, 0.0)
        return -float(value.nan_to_num(-1e30, -1e30, -1e30))

    torch.optim.LBFGS(
        [point],
        max_iter=2000,
        tolerance_grad=0,
        tolerance_change=1e-14,
        line_search_fn="strong_wolfe",
    ).step(closure)
    factor, failed = torch.linalg.cholesky_ex(-symmetric(target.hessians(point)))
    root = torch.linalg.solve_triangular(factor, eye(factor), upper=False).mT
    pull = matvec(root.mT, target.values_and_grads(point)[1])
    # Where a density only levels off, as for separable data, it does not fall on both sides.
    sides = target.values(point + torch.cat([root[0].mT, -root[0].mT]))
    if failed.any() or not pull.norm() < _TOLERANCE or (sides >= target.values(point)).any():
        raise Refusal(
            "laplace found no mode with a negative definite Hessian from init. The density may "
            "have none, or be improper; try another init, or torch_bwvi.fit."
        )
    return MultivariateNormal(
        narrow(point[0], like), scale_tril=narrow(lower_factor(root)[0], like)
    )
