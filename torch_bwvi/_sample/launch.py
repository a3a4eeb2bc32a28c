"""The way into this package: one run on a model."""

from __future__ import annotations

from .._core.errors import Refusal
from .._fit.search.modes import Modes
from .._gaussian import Particles
from .._target.source import Source
from .blocks import frame
from .blocks.run import BlockSampler
from .earlier import Earlier
from .ensemble import Job
from .joint import JointSampler
from .sampled import Sampled
from .settings import Settings


def sample(
    source: Source,
    q: Particles,
    modes: Modes,
    settings: Settings,
    earlier: Earlier | None = None,
    seed: int | None = None,
    fault: str = "",
) -> Sampled:
    """From the fit ``q``, which covers any ``modes``. A ``fault`` of its latents spoils all chains,
    unless it can be kept to some blocks."""
    with source.exactly(seed, False) as (target, generator):
        job = Job(target, q, modes, generator, settings, earlier)
        # Known modes keep their shares, and angles their one turn, only in the moves of the whole.
        found = None if modes.q.count > 1 or target.space.circular else frame.find(target, q)
        if fault and not found:
            raise Refusal(f"The fault that stopped the fit would mislead mcmc too. {fault}")
        sampled = (BlockSampler(job, found) if found else JointSampler(job)).finish()
    note = " The model's own parameters were held at their fitted values." * source.has_parameters
    return sampled._replace(message=sampled.message + note)
