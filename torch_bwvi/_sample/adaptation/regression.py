"""Fit a flow to weighted draws, by least squares on random features. That takes milliseconds, where
gradient descent would take as long as the whole run."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numerics import eye
from ..._core.randomness import randn
from ..kernels.flow import Autoregression, features, with_constant
from ..kernels.state import uniform
from . import proposal

#: A latent has at most this many kinks, and one for each this many effective draws.
_MAX_KINKS, _DRAWS_A_KINK = 80, 8
#: With few latents before it, it needs only this many times their number squared.
_KINKS_A_SQUARE = 10
#: A latent is predicted well if that leaves no more than this share of its variance unexplained.
_UNEXPLAINED = 0.3
#: The sharpness of the kinks lies between these, in standard deviations. They are nearly parabolas.
_BLUNTEST, _SHARPEST = 0.1, 0.6
#: Ridge penalties on the kinks' weights, for the mean and for the log scale. The latter is
#: far noisier, and so reads only this share of the kinks.
_MEAN_RIDGE, _SCALE_RIDGE, _SCALE_SHARE = 1e-4, 2.0, 0.25
#: Steps of Fisher's scoring for the log scale. A residual counts as at most this many scales.
_SCORING_STEPS, _MAX_RESIDUAL = 3, 6.0
#: The mean is fitted this often, and from the second time on weighted by the scale's inverse
#: square, up to this many times its usual weight. A neck needs a mean that is exact.
_PASSES, _MAX_PRECISION = 3, 1e4
#: The log scale is held within this of the range that it has on the draws.
_REACH = 3.0
#: The residuals' mixture is fitted to this many, with a component for each this many effective
#: draws of each latent.
_RESIDUALS, _DRAWS_A_COMPONENT, _MAX_COMPONENTS = 1024, 20, 5


def fit(
    points: Tensor, weights: Tensor, grads: Tensor, generator: torch.Generator
) -> Autoregression:
    """To ``points [n, d]``, whose weights add up to the number of draws that they are worth.
    ``grads`` are the log density's at some others, and so mostly point across a thin ridge."""
    worth, dim = float(weights.sum()), points.shape[1]
    mean = weights @ points / worth
    sd = (weights @ (points - mean).square() / worth).sqrt()
    z = (points - mean) / sd
    order = _order(z, weights, grads)
    normals = torch.nn.functional.normalize(grads * sd)[:, order]
    z, most = with_constant(z[:, order]), min(_MAX_KINKS, int(worth / _DRAWS_A_KINK))
    kinks, found, bounds, residuals = [], [], z.new_zeros(dim, 2), []
    for j in range(dim):
        count, before = min(most, _KINKS_A_SQUARE * j**2), z[:, : 1 + j]
        kinks.append(_kinks(before, weights, normals[:, : 1 + j], count, generator))
        inputs = torch.cat([before, features(before, kinks[j])], 1)
        found.append(_regress(inputs, z[:, 1 + j], weights, 1 + j))
        means, logs = (inputs @ found[j]).T
        bounds[j] = torch.stack([logs.min() - _REACH, logs.max() + _REACH])
        residuals.append((z[:, 1 + j] - means) / logs.exp())
    values = torch.stack(residuals, 1)[resampled(weights, _RESIDUALS, generator)]
    size = min(1 + int(worth) // (_DRAWS_A_COMPONENT * dim), _MAX_COMPONENTS)
    base = proposal.fitted(
        values, proposal.spread(values, eye(values)), size, min(worth, _RESIDUALS)
    )
    return Autoregression(order, mean, sd, tuple(kinks), tuple(found), bounds, base)


def resampled(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.multinomial(weights, count, replacement=True, generator=generator)


def _order(z: Tensor, weights: Tensor, grads: Tensor) -> Tensor:
    """Latents that a quadratic in the others predicts well come last, since the other way round a
    curved ridge would have two values. Of those, one whose gradient varies little in size is
    preferred, since its width then does. The rest keep the model's order, which has scales first.
    """
    z, dim = with_constant(z), z.shape[1]
    pairs = torch.triu_indices(1 + dim, 1 + dim, device=z.device)  # the first are 1 and each latent
    terms = z[:, pairs[0]] * z[:, pairs[1]]
    gram = (terms.T * weights) @ terms + _MEAN_RIDGE * eye(terms)
    rest, order = list(range(1, 1 + dim)), list[int]()

    def explained(j: int) -> float:
        others = pairs.new_tensor([0, *(i for i in rest if i != j)])
        used = torch.isin(pairs, others).all(0).nonzero()[:, 0]
        return float(
            gram[j, used] @ torch.linalg.solve_ex(gram[used][:, used], gram[used, j]).result
        )

    logs = grads.abs().log()
    unevenness = (logs - logs.mean(0)).square().mean(0).exp().nan_to_num(1.0).tolist()
    while rest:
        left = {j: 1 - explained(j) / float(weights.sum()) for j in rest}
        scores = [(x * unevenness[j - 1], j) for j, x in left.items() if x < _UNEXPLAINED]
        order.insert(0, min(scores)[1] if scores else rest[-1])
        rest.remove(order[0])
    return pairs.new_tensor(order) - 1


def _kinks(
    before: Tensor, weights: Tensor, normals: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Each through a draw, of which the tails get more than their share. Half face as ridges do
    that tie this latent, the last of the ``normals``, to those before it. Random directions would
    need far more kinks for a sum of several."""
    slopes = randn((before.shape[1] - 1, count), before, generator)
    if count > 1 and (ties := normals[:, -1].square() * normals[:, :-1].any(1)).sum() > 0:
        slopes[:, : count // 2] = normals[resampled(ties, count // 2, generator), :-1].T
    sharpness = _BLUNTEST + (_SHARPEST - _BLUNTEST) * uniform(
        before[0, :1].expand(count), generator
    )
    slopes *= sharpness / slopes.norm(dim=0)
    places = before[resampled(weights.sqrt(), count + 1, generator)[1:], 1:]
    return torch.cat([-(places.T * slopes).sum(0, keepdim=True), slopes])


def _regress(inputs: Tensor, values: Tensor, weights: Tensor, linear: int) -> Tensor:
    """Coefficients ``[inputs, 2]`` of the mean, and of the log of the mean absolute residual. The
    first ``linear`` inputs have next to no penalty."""
    size, worth = inputs.shape[1], weights.sum()
    ridge = torch.ones_like(inputs[0])
    ridge[:linear] = 1e-6
    few = linear + int(_SCALE_SHARE * (size - linear))
    own, penalty = inputs[:, :few], _SCALE_RIDGE * ridge[:few]
    information = torch.linalg.inv_ex((own.T * weights) @ own + penalty.diag()).inverse
    by_log, precisions = torch.zeros_like(penalty), weights
    for number in range(_PASSES):
        weighted = inputs.T * precisions
        gram = weighted @ inputs + _MEAN_RIDGE * ridge.diag()
        by_mean = torch.linalg.solve_ex(gram, weighted @ values).result
        sizes = (values - inputs @ by_mean).abs() * (1 + size / worth)  # as at new draws
        if not number:
            by_log[0] = (weights @ sizes / worth).log()
        for _ in range(_SCORING_STEPS):
            excess = (sizes / (own @ by_log).exp()).clamp(max=_MAX_RESIDUAL) - 1
            by_log += information @ (own.T @ (weights * excess) - penalty * by_log)
        logs = own @ by_log
        precisions = weights * (2 * (weights @ logs / worth - logs)).exp().clamp(max=_MAX_PRECISION)
    return torch.stack([by_mean, torch.nn.functional.pad(by_log, [0, size - few])], 1)
