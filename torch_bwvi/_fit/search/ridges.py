"""Whether a ridge joins two Gaussians. A fit comes to rest anywhere along one that is thin and
curved, since its steps along it gain next to nothing. Those are no modes."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._gaussian import Particles
from .climbs import Climbs, Landscape
from .settings import CLIMBS, RIDGES


def are_joined(landscape: Landscape, first: Particles, second: Particles) -> Tensor:
    """For each pair of components, by the profile of the density in the latent that parts them
    most. The ``landscape`` must have each latent as a coordinate of its own."""
    way = landscape.target.space.wrapped(second.loc - first.loc)
    scales = first.covariance.scale_guess.maximum(second.covariance.scale_guess)
    held = (way / scales).abs().argmax(-1, keepdim=True)
    shares = torch.linspace(0, 1, RIDGES.points, dtype=way.dtype, device=way.device).unsqueeze(-1)
    points = first.loc + shares.unsqueeze(-1) * way
    steps = torch.full_like(way, RIDGES.first_step).scatter(1, held, 0.0).expand_as(points)
    climbs = Climbs.at(landscape, points.flatten(0, 1), steps.flatten(0, 1))
    climbs = climbs.after(landscape, CLIMBS.steps)
    profile = climbs.heights.view(RIDGES.points, -1)
    if not landscape.is_smoothed:  # so that a narrow peak on the flank of a wide one stays apart
        profile = profile + first.log_det.lerp(second.log_det, shares)
    is_level = profile[1:-1].amin(0) > profile[0].minimum(profile[-1]) - RIDGES.dip
    # If many latents part two modes, each climb falls back into one, whichever latent is held.
    strides = landscape.points(climbs.best).view_as(points).diff(dim=0)
    along = (strides * way / scales.square()).sum(-1) / (way / scales).square().sum(-1)
    return is_level & (along.amax(0) < RIDGES.gap)
