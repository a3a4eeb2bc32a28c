"""The form that a guide takes in a training loop, where no fit watches it."""

from __future__ import annotations

from ..._core.errors import Refusal, warn
from ..._core.randomness import new_generator, private_rng
from ..._gaussian import Dense, Particles, Sparse
from ..._target.target import Target
from .choice import MAX_DENSE_DIM, Chooser, Request, without_sparsity
from .conversion import convert

#: Under SVI a rank cannot grow freely, so a model with no sparsity stays dense up to this size.
_MAX_DENSE_SVI_DIM = 6000
#: Under SVI nothing sees where the posterior ends up, so jumps and hidden dependences are also
#: looked for this many times as far out as the start reaches.
FURTHER = 15.0


def for_training(
    request: Request,
    target: Target | None,
    q: Particles,
    sees_part: bool,
    by_our_loss: bool,
    is_new: bool,
) -> Particles:
    """``q`` in that form.

    Args:
        target: None if part of the model is hidden from the guide.
        sees_part: Whether another call may bring other rows of the data.
        by_our_loss: Whether the steps will come from a full set of nodes, in any form.
        is_new: Whether ``q`` is the guide's start, and no state that it held.
    """
    was_sparse = isinstance(q.covariance, Sparse)
    if (plain := request.without_search(q)) is not None:
        return plain
    is_blind = target is None or sees_part or target.draws_randomly
    if request.covariance == "auto" and not was_sparse:
        limit = _MAX_DENSE_SVI_DIM if is_blind else 0 if by_our_loss else MAX_DENSE_DIM
        # Optimizers and programs may hold a dense guide's tensors.
        is_held = isinstance(q.covariance, Dense) and not is_new
        if is_held or (q.dim <= limit and Dense.fits(q.count, q.dim, q.loc.device)):
            return convert(q, Dense)
    if target is not None:
        generator = new_generator(q.loc, 0)
        chooser = Chooser(request, target, generator, dense_up_to=_MAX_DENSE_SVI_DIM)
        with private_rng(target.like.device):
            q = chooser.choose(q)
            q = (chooser.recheck(q, FURTHER) if is_new else None) or q
    elif request.covariance == Sparse.name and not was_sparse:
        raise Refusal(
            'covariance="sparse" needs the whole model to find its pattern, and poutine.block '
            'hides part of it. Use "dense" or "low_rank" for this guide.'
        )
    elif not was_sparse:
        q = without_sparsity(q, request, _MAX_DENSE_SVI_DIM)
    if request.covariance == "auto" and not q.covariance.is_complete:
        warn(
            f'covariance="auto" found no sparsity in {q.dim:,} latents, and took an '
            'approximate form. Pass covariance="low_rank" to accept that.'
        )
    elif is_blind and isinstance(q.covariance, Sparse) and not by_our_loss:
        warn(
            "The sparsity pattern comes from part of the model or of its data, and the rest "
            "may couple other latents. BuresWassersteinELBO checks every batch; Pyro's losses "
            "cannot."
        )
    return q
