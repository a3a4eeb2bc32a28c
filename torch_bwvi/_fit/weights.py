"""The Fisher-Rao step on a mixture's weights."""

from __future__ import annotations

from torch import Tensor

from .._gaussian import Particles


def weight_step(
    q: Particles, energy: Tensor, step_size: Tensor | float, limit: float = 1.0
) -> tuple[Particles, Tensor]:
    """Move log weights against their energies by at most ``limit``. Gives the squared length."""
    # Measured from the heaviest, a hopeless component's energy cannot swamp the others'.
    excess = energy - energy[q.log_weights.argmax()[None]]
    moved = q.reweighted(q.log_weights - (step_size * excess).clamp(-limit, limit))
    return moved, q.weights @ (moved.log_weights - q.log_weights).square()
