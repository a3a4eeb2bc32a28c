"""A guide's parameters: their parameterisation, their place in the store, and their saving."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.nn import PyroModule
from torch import Tensor

from .._errors import Refusal
from .._families import Particles
from .._formats import FORMAT_VERSION, require_format
from .._gradient import Gradient
from .._numerics import choose, diagonal, eye, matvec, narrow, widen
from ..methods._base import Evidence
from . import _store
from ._latent import Tally

#: The Cholesky factor is ``scale[..., None] * scale_tril``, as in AutoMultivariateNormal.
_CONSTRAINTS = {
    "loc": constraints.real,
    "scale": constraints.positive,
    "scale_tril": constraints.unit_lower_cholesky,
    "logits": constraints.real,
    "baseline": constraints.real,
}
_SUFFIX = "_unconstrained"
#: Log weights are this multiple of ``logits``. Adam moves every parameter at one speed, and at that
#: speed the first component to arrive would take all the weight from those still on their way.
_LOGIT_SCALE = 0.5


class ParticleParameters(PyroModule):
    """Particles as Pyro parameters. A mixture's have a leading component dimension."""

    num_components: int
    learn_weights: bool | None
    _is_mixture: bool

    def _declare_parameters(self) -> None:
        self._tally = Tally()
        self._store: object = None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device="cpu"))

    def _shapes(self, dim: int) -> dict[str, tuple[int, ...]]:
        lead = (self.num_components,) if self._is_mixture else ()
        shapes = {"loc": (*lead, dim), "scale": (*lead, dim), "scale_tril": (*lead, dim, dim)}
        if self.num_components > 1 and self.learn_weights is not False:
            shapes.update(logits=lead, baseline=(2,))
        return shapes

    def _leaves(self) -> list[Tensor]:
        """The unconstrained tensors, in the order of ``_CONSTRAINTS``. Empty before set-up."""
        return [self._parameters[name + _SUFFIX] for name in self._pyro_params]  # type: ignore[misc]

    def _create(self, q: Particles, like: Tensor) -> None:
        """Make the parameters at ``q``, unless the store already has values for them."""
        shapes = self._shapes(q.dim)
        _store.claim_name(self, shapes)
        values = {**self._unconstrained(q), "baseline": q.loc.new_zeros(2)}
        for name, shape in shapes.items():
            self._pyro_params[name] = (_CONSTRAINTS[name], None)
            leaf = torch.nn.Parameter(narrow(values[name], like).reshape(shape).clone())
            self.register_parameter(name + _SUFFIX, leaf)
        try:
            self._sync()
            self._require_shapes(self._parameters, q.dim, "the param store")
        except Refusal:
            self._pyro_params.clear()
            self._parameters.clear()
            raise

    def _sync(self) -> None:
        """Enter the parameters in the store, or take over those that were loaded into it."""
        if _store.uses_store() and self._pyro_params:
            with poutine.block():
                self._factors()

    def _factors(self) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Differentiable ``loc``, Cholesky factors and log weights by component; the baseline."""
        if not self._pyro_params:
            raise Refusal(
                "The guide is not set up. Call guide.fit(...), or call it once with data."
            )
        if not torch.jit.is_tracing():
            _store.claim_name(self, self._shapes(self._leaves()[0].shape[-1]))
        with self._pyro_context:
            loc, tril = self.loc, self.scale.unsqueeze(-1) * self.scale_tril
            weighted = "logits" in self._pyro_params
            logits, baseline = (self.logits, self.baseline) if weighted else (None, None)
        _store.mark_owner(self, self._leaves()[0])
        if not self._is_mixture:
            loc, tril = loc.unsqueeze(0), tril.unsqueeze(0)
        logits = torch.zeros_like(loc[:, 0]) if logits is None else _LOGIT_SCALE * logits
        return loc, tril, logits.log_softmax(0), baseline

    def _read(self) -> Particles:
        loc, log_scale, unit, *rest = (widen(leaf) for leaf in self._leaves())
        dim = loc.shape[-1]
        tril = log_scale.exp().unsqueeze(-1) * (unit.tril(-1) + eye(unit))
        q = Particles.from_tril(loc.reshape(-1, dim).clone(), tril.reshape(-1, dim, dim))
        return q.reweighted(_LOGIT_SCALE * rest[0]) if rest else q

    @torch.no_grad()
    def _write(self, q: Particles) -> None:
        for leaf, value in zip(self._leaves(), self._unconstrained(q).values(), strict=False):
            leaf.copy_(narrow(value, leaf).reshape(leaf.shape))

    @staticmethod
    def _unconstrained(q: Particles) -> dict[str, Tensor]:
        tril = q.triangular().root
        scale = diagonal(tril)
        unit = (tril / scale.unsqueeze(-1)).tril(-1)
        return {
            "loc": q.loc,
            "scale": scale.log(),
            "scale_tril": unit,
            "logits": q.log_weights / _LOGIT_SCALE,
        }

    def _gradient(self, q: Particles) -> Gradient | None:
        """The whitened gradient that ``.grad`` holds, for each unit of a component's weight."""
        leaves = self._leaves()
        if all(leaf.grad is None for leaf in leaves):
            return None
        grads = [widen(torch.zeros_like(x) if x.grad is None else x.grad) for x in leaves]
        by_loc, by_log_scale = grads[0].reshape(q.loc.shape), grads[1].reshape(q.loc.shape)
        scale = diagonal(q.root)
        by_tril = grads[2].reshape(q.root.shape).tril(-1) / scale.unsqueeze(-1)
        by_tril = by_tril + torch.diag_embed((by_log_scale - (by_tril * q.root).sum(-1)) / scale)
        # A triangular factor shows only the lower half of the symmetric slope.
        lower = (q.root.mT @ by_tril).tril()
        mean = matvec(q.root.mT, by_loc) / q.weights[:, None]
        slope = (lower + lower.tril(-1).mT) / q.weights[:, None, None]
        energy = (
            grads[3] / (_LOGIT_SCALE * q.weights) if len(grads) > 3 else torch.zeros_like(q.weights)
        )
        finite = (mean.sum(-1) + slope.sum((1, 2))).isfinite()
        mean, slope = (choose(finite, x, torch.zeros_like(x)) for x in (mean, slope))
        return Gradient(mean, slope, energy.nan_to_num(0.0, 0.0, 0.0), (~finite).to(mean.dtype))

    def _take_evidence(self) -> Evidence:
        return self._tally.take(torch.finfo(self._leaves()[0].dtype).eps)

    def _require_shapes(self, tensors: Mapping[str, Any], dim: int, source: str) -> None:
        for name, shape in self._shapes(dim).items():
            found = tensors.get(name + _SUFFIX)
            if found is None or found.shape != shape:
                got = "none" if found is None else f"shape {tuple(found.shape)}"
                raise Refusal(
                    f"The guide needs '{name}' of shape {shape}, but {source} has {got}. It is for "
                    "another model or number of components; pyro.clear_param_store() empties the "
                    "store."
                )

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        saved = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        if saved:
            require_format(saved.get("format_version"), "state dict")
        loc = saved.get("loc" + _SUFFIX)
        if loc is not None:
            self._sync()
            dim = (self._leaves() or [loc])[0].shape[-1]
            self._require_shapes(saved, dim, "the state dict")
            if not all(value.isfinite().all() for value in saved.values()):
                raise Refusal("The state dict holds NaN or infinite numbers. Load an earlier one.")
            if not self._pyro_params:
                rows = widen(loc).reshape(-1, dim)
                self._create(
                    Particles.from_tril(rows, torch.diag_embed(torch.ones_like(rows))), loc
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if not torch.jit.is_tracing():
            self._sync()
        super()._save_to_state_dict(*args, **kwargs)
