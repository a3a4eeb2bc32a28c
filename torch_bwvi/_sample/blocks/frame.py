"""Whether a target has blocks, and its points arranged by them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, starmap

import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import eye
from ..._core.randomness import new_generator
from ..._gaussian import Particles
from ..._target.batching import agree, attempt
from ..._target.partition import Partition
from ..._target.space import Space
from ..._target.target import Evaluate, Target
from ..kernels.state import ChainState

#: A block has a dense metric, and its Hessian takes up to a gradient for each latent. Larger ones
#: are better served by the sparse fit of all.
_MAX_SIZE = 128
#: In more dimensions, few proposals of the globals are accepted.
_MAX_GLOBALS = 8
#: A constrained site is global up to this size within a block, and any other if it is one latent.
_FEW = 4


def find(target: Target, q: Particles) -> Partition | None:
    """The finest partition that is right."""

    def is_right(partition: Partition) -> bool:
        twin, two = target.by_blocks(partition), q.sample(2, new_generator(q.loc, 0))[0]
        whole, parts = (x.values_and_grads(two)[1] for x in (target, twin))
        return agree(parts, whole, target.like) and partition.holds(twin.values, two, target.eps)

    offered = (x._replace(members=x.members.to(q.loc.device)) for x in target.partitions())
    small = (x for x in offered if x.members.shape[1] <= _MAX_SIZE)
    return next((x for x in small if attempt(partial(is_right, x))), None)


def block_sites(space: Space, blocks: int) -> list[slice]:
    """The entries of each within a block."""
    sizes = ((x.stop - x.start) // blocks for x in space.slices.values())
    return [*starmap(slice, pairwise([0, *accumulate(sizes)]))]


def block_globals(space: Space, blocks: int) -> list[int]:
    """Among a block's entries: scales first, and then single latents."""
    is_free = (name not in space.constrained for name in space.slices)
    pairs = sorted(zip(is_free, block_sites(space, blocks), strict=True), key=lambda x: x[0])
    small = (x for free, x in pairs if x.stop - x.start <= (1 if free else _FEW))
    return sorted([i for x in small for i in range(x.start, x.stop)][:_MAX_GLOBALS])


@dataclass(frozen=True)
class ByBlock(Bundle):
    """As :class:`Coordinates`, with the density in them."""

    evaluate: Evaluate
    members: Tensor
    #: The place of each entry of the flat vector among those.
    places: Tensor

    @classmethod
    def of(cls, evaluate: Evaluate, partition: Partition) -> ByBlock:
        return cls(evaluate, partition.members, partition.members.flatten().argsort())

    def split(self, flat: Tensor) -> Tensor:
        index = self.members.flatten().expand(flat.shape)
        return flat.gather(-1, index).unflatten(-1, self.members.shape)

    def joined(self, parts: Tensor) -> Tensor:
        return (flat := parts.flatten(-2)).gather(-1, self.places.expand(flat.shape))

    def into(self, state: ChainState) -> ChainState:
        return ChainState(self.split(state.points), state.log_density, self.split(state.grads))

    def out_of(self, state: ChainState) -> ChainState:
        return ChainState(self.joined(state.points), state.log_density, self.joined(state.grads))

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = evaluate(self.joined(points))
        return values, self.split(grads)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.evaluated(self.evaluate, points)

    def marginals(self, q: Particles) -> tuple[Tensor, Tensor]:
        """Each block's mean under the one Gaussian ``q``, and the root of its covariance."""
        mean, family = self.split(q.loc[0]), q.covariance
        units = self.joined(eye(mean).unsqueeze(1).expand(-1, *mean.shape))
        columns = self.split(family.unwhiten(family.whiten_gradient(units[None]))[0])
        root, failed = torch.linalg.cholesky_ex(columns.transpose(0, 1))
        plain = torch.diag_embed(self.split(family.scale_guess[0]))
        return mean, root.where(failed[:, None, None] == 0, plain)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """``[..., blocks, i, j]`` times ``[..., chains, blocks, j]``."""
    return (vectors.transpose(-3, -2) @ matrices.mT).transpose(-3, -2)
