"""The negative ELBO and its Newton step, estimated on quadrature nodes."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from .._gaussian import Family, Nodes, Particles, Update
from .._target.target import Target
from ..quadrature import SphericalRadial, _Rule
from .base import Problem
from .gradient import Curvature, Gradient, Probe, estimate, probe
from .model_parameters import moves_jointly


@dataclass(frozen=True)
class Objective:
    problem: Problem
    rule: _Rule = field(default_factory=lambda: SphericalRadial(1))
    curvature: Curvature = "stein"
    #: Whether the components are one mixture. If not, each is fitted alone.
    interacting: bool = True

    @property
    def target(self) -> Target:
        return self.problem.target

    def nodes(self, q: Particles, multiple: int = 1) -> Nodes:
        """New nodes, ``multiple`` times the fewest that the family needs."""
        rule = partial(self.rule._exact_nodes, q.loc, self.problem.generator)
        return q.covariance.nodes(rule, self.problem.generator, multiple)

    def fresh(self, q: Particles, multiple: int = 1) -> Probe:
        """The target on new nodes, and a new minibatch."""
        self.target.refresh(self.problem.generator)
        return self._on(q, self.nodes(q, multiple))

    def again(self, q: Particles, nodes: Nodes) -> Probe:
        """The target on the random numbers that another state was evaluated with."""
        return self._on(q, q.covariance.follow(nodes))

    def gradient(self, q: Particles, probed: Probe) -> Gradient:
        return estimate(self.target, q, probed, self.interacting)

    def newton(self, q: Particles, gradient: Gradient, h: Tensor, tested: bool) -> Update[Family]:
        """A step that will not be ``tested`` is bounded."""
        min_factor = q.min_factor(self.target.eps) if tested else None
        return q.covariance.newton(
            gradient.mean, gradient.curvature, h, min_factor, self.target.eps
        )

    def moved(self, q: Particles, shift: Tensor, covariance: Family) -> Particles:
        return q.moved(shift, covariance)

    def _on(self, q: Particles, nodes: Nodes) -> Probe:
        return probe(self.target, q, nodes, self.curvature, moves_jointly(self.target, q))
