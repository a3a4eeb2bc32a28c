"""Which blocks may be reported, and what is wrong with the others."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._target.partition import Partition
from ..faults import SHORTER_TAIL
from ..sampled import Sampled

#: A message lists this many blocks for each trouble.
_NAMED = 8
_ALONE = "Fit such a data set alone, for a diagnosis and for stronger moves."
_TROUBLES = {
    "rounded": "is improper, or too narrow for its dtype. Centre it, or use float64.",
    "runaway": "runs away, so it may be improper. Give it a proper prior, or data that bound it.",
    "lost": f"has a long tail that is lost to rounding. {SHORTER_TAIL}",
    "modes": f"has too many modes to cover. {_ALONE}",
    "divergent": f"often diverges. {_ALONE}",
    "slow": f"mixes too slowly. {_ALONE}",
    "late": "needs more draws.",
}


def of_blocks(
    sampled: Sampled, partition: Partition, troubles: Mapping[str, Tensor], num_modes: Tensor | None
) -> Sampled:
    """``sampled`` has the verdict on the blocks that were not given up. Each block is named for the
    first of the ``troubles`` that it has."""
    count, plates = len(partition.members), " and ".join(map(repr, partition.plates))
    is_sound, words = torch.ones(count, dtype=torch.bool, device="cpu"), []
    for trouble, flags in troubles.items():
        if (flags & is_sound).any():
            words.append(
                f"In {_listed(partition, flags & is_sound)}, the posterior {_TROUBLES[trouble]}"
            )
        is_sound &= ~flags
    reason, message, sound = sampled.reason, sampled.message, int(is_sound.sum())
    if sound == count and reason == "converged":
        message += f" Each of the {count:,} rows of {plates} was sampled by itself."
    elif sound or reason == "converged":
        head = f"The chains have converged in {sound:,} of the {count:,} rows of {plates}"
        rest = message.replace("Converged.", "In the other rows, all is well.", 1)
        rest = rest.removeprefix("The chains have not converged: ")
        rest = rest[0].upper() + rest[1:]
        message = " ".join([f"{head}, which chains.converged_by_block marks.", *words, rest])
        reason = "blocks" if reason == "converged" else reason
    if num_modes is not None and (num_modes > 1).any():
        message += f" There are several modes in {_listed(partition, num_modes > 1)}."
    by_block = is_sound.view(*partition.plates.values()).to(partition.members.device)
    return sampled._replace(reason=reason, message=message, by_block=by_block)


def _listed(partition: Partition, flags: Tensor) -> str:
    blocks = flags.nonzero()[:, 0].tolist()
    more = f" and {len(blocks) - _NAMED:,} more" * (len(blocks) > _NAMED)
    return f"row{'s' * (len(blocks) > 1)} {', '.join(map(partition.label, blocks[:_NAMED]))}{more}"
