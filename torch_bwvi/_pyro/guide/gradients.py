"""What the optimizers need of a guide: its ``.grad`` as a whitened gradient."""

from __future__ import annotations

import pyro
import torch
from torch import Tensor

from ..._core.numerics import choose, narrow, widen
from ..._fit.base import LossInfo
from ..._fit.forms.choice import Request
from ..._fit.forms.conversion import convert
from ..._fit.gradient import Gradient
from ..._gaussian import Dense, Particles
from ..._target.space import Space
from ..model.blocks import modules_of
from .parameters import LOGIT_SCALE, GuideParameters


class GuideGradients(GuideParameters):
    def gradient(self, q: Particles, rows: Tensor | None = None) -> Gradient | None:
        """The whitened gradient that ``.grad`` holds, for each unit of a component's weight."""
        leaves = self.leaves()
        if all(leaf.grad is None for leaf in leaves):
            return None
        grads = [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]
        size = 1 + len(self.kind.PARAMETERS)
        own = [x if self.is_mixture else x.unsqueeze(0) for x in grads[:size]]
        if rows is not None:
            own = [x[:, index] for x, index in zip(own, self._indices(rows), strict=True)]
        by_loc, *by_family = (widen(x) / q.weights.view(-1, *[1] * (x.dim() - 1)) for x in own)
        mean = q.covariance.whiten_gradient(by_loc.unsqueeze(1))[:, 0]
        tangent = q.covariance.tangent(by_family)
        energy = widen(grads[size]) / (LOGIT_SCALE * q.weights) if grads[size:] else 0 * q.weights
        finite = (mean.sum(-1) + tangent.flatten(1).sum(-1)).isfinite()
        mean, tangent = (choose(finite, x, torch.zeros_like(x)) for x in (mean, tangent))
        return Gradient(mean, tangent, energy.nan_to_num(0.0, 0.0, 0.0), (~finite).to(mean.dtype))

    def surrogate(self, grads: list[Tensor], by_weights: Tensor, rows: Tensor | None) -> Tensor:
        """Zero, with these gradients in the means, the family's parameters and the weights."""
        self.declare()
        leaves = self.leaves()
        own = [x if self.is_mixture else x.unsqueeze(0) for x in leaves[: len(grads)]]
        if rows is not None:
            own = [x[:, index] for x, index in zip(own, self._indices(rows), strict=True)]
        terms = [
            (narrow(grad, x).nan_to_num() * (x - x.detach())).sum()
            for x, grad in zip(own, grads, strict=True)
        ]
        if self._is_weighted():  # DistributedDataParallel wants a gradient for the baseline too
            weights = (LOGIT_SCALE * leaves[-2]).softmax(0)
            terms += [
                narrow(by_weights, weights) @ (weights - weights.detach()),
                0 * leaves[-1].sum(),
            ]
        return torch.stack(terms).sum()

    def attach(self, needs_dense: bool) -> None:
        """Note that one of our optimizers takes the steps."""
        self.log.is_ours = True
        if needs_dense and self._guide._request.covariance == "auto":
            self._guide._request = Request(Dense.name)
            if self.leaves() and not self.kind.is_matrix:
                self.write(convert(self.read(), Dense))

    def take_loss_info(self) -> LossInfo:
        leaves = self.leaves()
        return self.log.take(torch.finfo(leaves[0].dtype).eps if leaves else 0.0)

    def model_parameters(self) -> list[Tensor]:
        """Those of the model itself first, and then those of modules that it wraps."""
        model, params = self._guide._model.value, pyro.get_param_store()._params
        names = self.layout.parameter_names if self.layout else ()
        own = model.parameters() if isinstance(model, torch.nn.Module) else ()
        wrapped = (p for module in modules_of(model) for p in module.parameters())
        found = [
            *own,
            *(params[name] for name in (*names, *self._guide._seen_names) if name in params),
            *wrapped,
        ]
        return list(dict.fromkeys(found))

    def site_of(self, index: int, rows: Tensor | None) -> str:
        if rows is not None and self.layout is not None:
            index = int(self.layout.columns(rows)[index])
        sites = self.layout.sites if self.layout else {}
        return Space({name: site.span for name, site in sites.items()}).name_entry(index)

    def rows_with_gradient(self) -> tuple[Tensor, int] | None:
        """The groups that the last backward passes reached, and how many there are in all. None
        without a subsampled plate."""
        if self.layout is None or self.layout.groups is None:
            return None
        count, (loc, scale, *_) = self.layout.groups.size, self.leaves()
        reached = torch.zeros(count, dtype=torch.bool, device=loc.device)
        if loc.grad is not None and scale.grad is not None:
            first = self._guide._form.structure.on(loc.device).order[:count]
            reached = (loc.grad.flatten()[first] != 0) | (scale.grad.flatten()[:count] != 0)
        return reached.nonzero()[:, 0], count
