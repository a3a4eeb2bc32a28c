"""How the default method evaluates its target."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ...families import Nodes, Particles
from ...quadrature import SphericalRadial, _Rule
from .._base import Problem
from .._gradient import Curvature, Probe, probe
from .._model_parameters import moves_jointly


class Sampler(NamedTuple):
    rule: _Rule = SphericalRadial(1)
    curvature: Curvature = "stein"

    def nodes(self, problem: Problem, q: Particles, effort: int = 1) -> Nodes:
        rule = partial(self.rule._exact_nodes, q.loc, problem.generator)
        return q.covariance.nodes(rule, problem.generator, effort)

    def fresh(self, problem: Problem, q: Particles, effort: int = 1) -> Probe:
        """On new nodes, and a new minibatch."""
        problem.target.density.refresh(problem.generator)
        return self.on(problem, q, self.nodes(problem, q, effort))

    def again(self, problem: Problem, q: Particles, nodes: Nodes) -> Probe:
        """On the random numbers that another state was evaluated with."""
        return self.on(problem, q, q.covariance.follow(nodes))

    def on(self, problem: Problem, q: Particles, nodes: Nodes) -> Probe:
        return probe(problem.target, q, nodes, self.curvature, moves_jointly(problem.target, q))
