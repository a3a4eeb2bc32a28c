"""The modes that a search has found."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from ..._core.randomness import new_generator, randn
from ..._gaussian import Particles, interaction
from ..._gaussian.saving import load_particles, save_particles
from .settings import SHARES


class Modes(NamedTuple):
    #: A Gaussian for each, the heaviest first, with their shares as weights.
    q: Particles
    #: Whether they also come with their labels in other orders, which are left out.
    is_relabelled: bool = False
    #: False if there are too many to cover.
    is_complete: bool = True

    @classmethod
    def of_fit(cls, q: Particles) -> Modes:
        """Where no other is known."""
        return cls(q.heaviest().reweighted(q.log_weights.new_zeros(1)))

    def on(self, device: torch.device) -> Modes:
        return self._replace(q=self.q.on(device))

    def are_covered_by(self, q: Particles) -> bool:
        """Whether a mixture has about their density at most draws of each. A mean would not do,
        since that of a ring or a banana lies outside it."""
        loc = self.q.loc
        z = randn((len(loc), SHARES.probes, q.dim), loc, new_generator(loc, 0))
        points = self.q.place(z).flatten(0, 1)
        lack = interaction.log_density(self.q, points) - interaction.log_density(q, points)
        typical = lack.view(len(loc), -1).median(1).values
        return bool((typical < SHARES.uncovered * (1 + q.dim**0.5)).all())

    def are_lacked_by(self, q: Particles) -> bool:
        """Whether the fit ``q`` leaves out any that are known, or that are too many to know."""
        has_all = self.q.count == 1 or (q.count > 1 and self.are_covered_by(q))
        return not (has_all and self.is_complete)

    def covering(self, q: Particles) -> Particles:
        """The fit ``q``; or these, where it lacks some and they are all."""
        return self.q if self.is_complete and self.are_lacked_by(q) else q

    def shared_among(self, count: int, generator: torch.Generator) -> Particles:
        """As a mixture of so many components, of which the heavier modes get more."""
        q = self.q
        first = torch.arange(min(count, q.count), device=q.loc.device)
        if count <= q.count:
            return q.take(first).reweighted(q.log_weights[first])
        points, more = q.sample(count - q.count, generator)
        others = q.take(more).scaled(0.75**0.5)  # with half a draw's offset, as wide as the mode
        both = q.joined(Particles(others.loc.lerp(points, 0.5), others.covariance, more.to(q.loc)))
        parents = torch.cat([first, more])
        return both.reweighted((q.weights / parents.bincount()).log()[parents])

    def saved(self) -> dict[str, Any]:
        """One mode is the fit itself."""
        return {**self._asdict(), "q": save_particles(self.q) if self.q.count > 1 else None}

    @classmethod
    def load(cls, saved: Mapping[str, Any], fit: Particles) -> Modes:
        q = load_particles(saved["q"]) if saved["q"] else cls.of_fit(fit).q
        return cls(**saved)._replace(q=q)
