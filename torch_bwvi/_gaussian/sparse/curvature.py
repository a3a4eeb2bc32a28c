"""The expected Hessian on a sparse pattern, from coloured products or differences of gradients."""

from __future__ import annotations

import torch
from torch import Tensor

from ..nodes import Nodes, symmetrised
from ..required import Derivatives
from .root import SparseRoot
from .sums import strength as strength_of

#: From this many colours on, the Hessian at the mean may stand in for its average.
_MANY_COLOURS = 8
#: It does if that loses fewer nats than this, or a like share of the predicted decrease.
_CENTRAL_LOSS = 0.02
#: Failing that, one pair of nodes does if it is off by less than this, most of which is noise.
_PAIR_LOSS = 0.2
#: Estimates of the globals' own block that differ by fewer nats differ by the noise of Stein's.
_CORNER_NOISE = 0.03
#: From this many globals on, their products take most of a step, and are averaged over one pair of
#: nodes. Each is a sum over many locals, in which the noise of that cancels.
MANY_GLOBALS = 24


def measure(family: SparseRoot, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
    """The locals' Hessian on the pattern; the Hessian times the globals' whitened directions,
    which float32 resolves where it would not the plain axes; and the other components' pull."""
    colours, rows, columns, _ = family.structure.readings
    masks = colours == torch.arange(family.structure.colour_count, device=rows.device)[:, None]
    units = family.conditional_scales * family.structure.signs
    probes = masks * units.unsqueeze(1)
    directions = family.join(-family.coupling @ family.globals_.root, family.globals_.root)
    others = torch.cat([directions, _anchor_probes(family)], 1) if family.sums else directions
    products = _products(family, nodes, grads, potential, probes, others)
    strength = strength_of(family.log_strength) if family.sums else family.log_strength
    if products is None:
        entries = _by_differences(family, nodes, masks, potential)
        images = _images_by_differences(family, nodes, directions, potential)
    else:
        ends = [len(masks), len(masks) + directions.shape[1]]
        products, images, anchored = products.tensor_split(ends, 1)
        if family.sums:
            _, chosen, left, right = family.structure.sum_tensors(products.dtype)
            anchored = anchored / family.conditional_scales[:, chosen, None]
            strength = left @ anchored @ right
            products = products - probes @ family.sum_weights.T @ strength @ family.sum_weights
        entries = products[:, colours[columns], rows] / units[:, columns]
        if directions.shape[1] and potential.overlap is None:
            images = _with_corner_from_gradients(family, nodes, directions, images, potential)
    parts = [entries, strength.flatten(1), images.flatten(1)]
    if potential.overlap is not None:
        parts.append(_pathwise(family, nodes, potential.overlap))
    return torch.cat(parts, 1)


def _with_corner_from_gradients(
    family: SparseRoot, nodes: Nodes, directions: Tensor, images: Tensor, potential: Derivatives
) -> Tensor:
    """With the globals' own block by Stein's identity on all nodes, where the products' differs.

    A term that is not centred multiplies a scale with effects that are globals too. The products'
    few nodes then give those false covariances, and a step nats of noise.
    """
    entries = family.global_entries
    z = nodes.z[..., entries] * nodes.weights.unsqueeze(-1)
    change = symmetrised(directions @ (potential.at_nodes.mT @ z)) - images @ directions.mT
    nats = change.square().sum((1, 2), keepdim=True) / 4
    change = change.where((nats > _CORNER_NOISE) & nats.isfinite(), 0.0)
    return images.index_add(2, entries, family.globals_.unwhiten_gradient(change))


def _anchor_probes(family: SparseRoot) -> Tensor:
    chosen = family.structure.sum_tensors(family.tensors[0].dtype)[1]
    index = torch.arange(family.dim, device=chosen.device)
    return (index == chosen[:, None]) * family.conditional_scales.unsqueeze(1)


def _products(
    family: SparseRoot,
    nodes: Nodes,
    grads: Tensor,
    potential: Derivatives,
    probes: Tensor,
    others: Tensor,
) -> Tensor | None:
    """The mean Hessian times the colours' ``probes``, and then the ``others``. Many probes are
    taken at the mean alone if one random one shows that to be as good, as it is in a linear
    mixed model."""
    few = family.unwhiten(nodes.extra.z), nodes.extra.weights.expand(family.count, -1)
    if others.shape[1] >= MANY_GLOBALS:
        own = _products(family, nodes, grads, potential, probes, others[:, :0])
        shared = potential.products(*_one_pair(family, nodes), others)
        return None if own is None or shared is None else torch.cat([own, shared], 1)
    if probes.shape[1] < _MANY_COLOURS:
        return potential.products(*few, torch.cat([probes, others], 1))
    trial = probes.sum(1, keepdim=True) * nodes.z[:, :1].sign()
    if (whole := potential.products(*few, torch.cat([trial, others], 1))) is None:
        return None
    far = 1 + grads.mean(1).square().sum(-1) / 10
    centre = few[0][:, -1:], torch.ones_like(few[1][:, :1])
    for cheaper, loss in (centre, _CENTRAL_LOSS), (_one_pair(family, nodes), _PAIR_LOSS):
        if (found := potential.products(*cheaper, trial)) is None:
            return None
        missed = family.split((whole[:, :1] - found) * family.conditional_scales[:, None])[0]
        if (missed.square().sum((1, 2)) / 4 < loss * far).all():
            few = cheaper
            break
    own = potential.products(*few, probes)
    return None if own is None else torch.cat([own, whole[:, 1:]], 1)


def _one_pair(family: SparseRoot, nodes: Nodes) -> tuple[Tensor, Tensor]:
    """Offsets and weights that have the right variances, and random covariances."""
    half = family.unwhiten(nodes.z[:, :1].sign())
    pair = torch.cat([half, -half], 1)
    return pair, torch.full_like(pair[..., 0], 0.5)


def _by_differences(
    family: SparseRoot, nodes: Nodes, masks: Tensor, potential: Derivatives
) -> Tensor:
    """The Hessian's entries from gradients alone, which also see a kink.

    Latents of one colour are independent given the rest, so mirroring them about their
    conditional means leaves the Gaussian as it is. Stein's identity then holds for each.
    """
    _, rows, columns, _ = family.structure.readings
    diagonals = torch.cat([family.precision[:, : family.structure.size], family.globals_.scales], 1)
    deviations = family.unwhiten_gradient(nodes.z) / diagonals[:, None, family.structure.position]
    offsets, weighted = family.unwhiten(nodes.z), deviations * nodes.weights.unsqueeze(-1)
    entries = offsets.new_zeros(family.count, len(rows))
    for mask, own in zip(masks, family.structure.readings_by_colour, strict=True):
        change = _change(family, potential, offsets, 2 * deviations * mask)
        entries[:, own] = (change[..., rows[own]] * weighted[..., columns[own]]).sum(1)
    return entries / (2 * (weighted * deviations).sum(1)[:, columns])


def _images_by_differences(
    family: SparseRoot, nodes: Nodes, directions: Tensor, potential: Derivatives
) -> Tensor:
    """Likewise for the globals' whitened ``directions``, by mirroring each in turn."""
    offsets, images = family.unwhiten(nodes.z), torch.empty_like(directions)
    for index, z in enumerate(nodes.z[..., family.global_entries, None].unbind(2)):
        change = _change(family, potential, offsets, 2 * z * directions[:, index, None])
        images[:, index] = (z * nodes.weights.unsqueeze(-1) * change).sum(1) / 2
    return images


def _change(family: SparseRoot, potential: Derivatives, offsets: Tensor, moves: Tensor) -> Tensor:
    """How much larger the gradient is at the nodes than ``moves`` back from them. Where that is
    not finite, this Gaussian's own stands in, which asks for no step."""
    change = potential.at_nodes - potential.gradients(offsets - moves)
    if change.sum().isfinite():
        return change
    return change.where(change.isfinite(), family.unwhiten_gradient(family.whiten(moves)))


def _pathwise(family: SparseRoot, nodes: Nodes, grads: Tensor) -> Tensor:
    """The tangent of the mean over the nodes of a function with these gradients."""
    with torch.enable_grad():
        leaves = family.map(lambda x: x.detach().requires_grad_())
        total = (leaves.unwhiten(nodes.z) * grads * nodes.weights.unsqueeze(-1)).sum()
        return family.tangent(torch.autograd.grad(total, leaves.tensors, materialize_grads=True))
