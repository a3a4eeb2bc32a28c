"""What ``result.mcmc()`` returns."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import Refusal, require_count
from .._core.formats import Versioned
from .._core.moments import Moments
from .._core.numerics import narrow
from .._core.text import as_html
from .._gaussian import Particles
from .._gaussian.saving import load_particles, save_particles
from .._sample import errors
from .._sample.convergence import Mixing
from .._sample.draws import size_in_bytes
from .._sample.monitor import of_sites
from .._sample.sampled import Sampled
from .._sample.verdict import partly_nan
from .._target.source import Source
from .._target.space import Space
from . import arviz
from .pointwise import SiteChoice, Tables
from .samples import Deferred, Samples, require_room
from .summary import Levels, Summary, from_kept, read_levels

#: A notebook shows the table of draws up to this size, which takes a second or two.
_SHOWN_BYTES = 2**25
#: Bytes that picking a draw takes, for its indices and their sorting.
_INDEX_BYTES = 48
#: ArviZ has no diagnostics for shorter chains.
_FEWEST_DRAWS = 4


class Chains(Versioned):
    """Draws from the posterior itself, from :meth:`FitResult.mcmc`.

    Attributes:
        converged: Whether the draws may be reported. Every entry of every site then has bulk and
            tail effective sample sizes of at least ``min_ess`` and an R-hat of at most 1.01, and
            each standard deviation that :meth:`summary` shows has a Monte Carlo error of at most
            ``2 / sqrt(min_ess)`` of itself. No chain is stuck, and at most 1% of the iterations
            diverged where smaller steps would too. The shares of several modes meet the same
            limits as a latent.
        message: The worst figures and their sites, with the remedy if there is a fault.
        slices: As in :class:`FitResult`.

    >>> chains = bw.BuresWassersteinGuide(model).fit(y, progress=False).mcmc(progress=False)
    >>> chains.converged, chains.get_samples(5)["mu"].shape
    (True, torch.Size([5]))
    """

    def __init__(self, sampled: Sampled, q: Particles, space: Space, source: Source | None) -> None:
        self.converged, self.message = sampled.reason == "converged", sampled.message
        self.slices = dict(space.slices)
        self._sampled, self._draws = sampled, sampled.draws
        self._q, self._space, self._source = q, space, source

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> Samples:
        """Draws by site, as :meth:`FitResult.sample` gives them.

        Args:
            num_samples: How many to pick at random; with ``group_by_chain``, from each chain. None
                is picked twice unless there are too few. Left out, all that were kept, in order.
            group_by_chain: Give the shape ``[chains, draws, *site shape]``, and not
                ``[chains * draws, *site shape]``.
        """
        rows, index = self._draws.sites.rows, None
        if num_samples is not None:
            count, width = require_count("num_samples", num_samples), self._count
            each = size_in_bytes({name: rows[0][name] for name in self.slices})
            each = each // (1 if group_by_chain else width) + _INDEX_BYTES
            require_room(count, each, self._q.loc.device, "num_samples")
            width = 1 if group_by_chain else width
            order = torch.randperm(len(rows) * width, device="cpu")
            picked = order[torch.randperm(count, device="cpu") % len(order)]
            used, places = (picked // width).unique(return_inverse=True)
            rows = tuple(rows[i] for i in used.tolist())
            index = (slice(None) if group_by_chain else picked % width), places

        def make(name: str) -> dict[str, Tensor]:
            draws = torch.stack([row[name] for row in rows], 1)
            if index is None:
                return {name: draws if group_by_chain else draws.flatten(0, 1)}
            one = draws[:, 0] if group_by_chain else draws[0, 0]
            require_room(count, size_in_bytes({name: one}), draws.device, "num_samples")
            return {name: draws[index]}

        derived = Deferred([name for name in rows[0] if name not in self.slices], make)
        return Samples({name: make(name)[name] for name in self.slices}, derived)

    def summary(self, quantiles: Levels = (0.05, 0.5, 0.95), *, mode: int | None = None) -> Summary:
        """The table of :meth:`FitResult.summary`, and the columns "mcse_mean" and "mcse_sd", which
        are the Monte Carlo errors, "r_hat", "ess_bulk" and "ess_tail". Those are NaN for an entry
        that never changes.

        Means and standard deviations are of every iteration, and the rest of those that were kept.
        Converged chains show NaN for a moment that a heavy tail keeps them from fixing.

        With ``mode``, an index into :attr:`FitResult.modes`, it is the first table alone, of the
        kept draws that lie in that mode.
        """
        if mode is not None:
            return self._of_mode(mode, read_levels(quantiles))
        levels, sites, summary = read_levels(quantiles), self._draws.sites, Summary()
        circular, size = self._space.circular, self._sampled.min_ess
        for name, moments in self._draws.moments.items():
            blocks = (x.flatten(0, 1) for x in sites.blocks(name))
            summary[name] = columns = from_kept(moments, blocks, levels, name in circular)
            like, own = columns["sd"], self._errors[name]
            shares = errors.of_means(sites, name, circular), own.sd.maximum(own.unseen)
            for moment, share, lacks in zip(
                ("mean", "sd"), shares, (own.lacks_mean, own.lacks_sd), strict=True
            ):
                columns[f"mcse_{moment}"] = like * narrow(share, like).view_as(like)
                if size is not None:
                    unknown = lacks(size).to(like.device).view_as(like)
                    for column in (moment, f"mcse_{moment}"):
                        columns[column] = columns[column].masked_fill(unknown, math.nan)
            for column, values in self._mixing[name]._asdict().items():
                columns[column] = narrow(values, like).view_as(like)
        summary.remark(*partly_nan(self._draws), errors.remark(self._errors, size) if size else "")
        return summary

    @interruptible
    def to_arviz(
        self,
        num_draws: int | None = None,
        *,
        log_likelihood: SiteChoice = False,
        posterior_predictive: bool = False,
        coords: arviz.Coords = None,
        dims: arviz.Dims = None,
    ) -> Any:
        """The chains for ArviZ, with the options of :meth:`FitResult.to_arviz`.

        Its ``sample_stats`` are "lp", the log density of the unconstrained latents,
        "acceptance_rate", the mean over an iteration's moves, "energy", the Hamiltonian of its
        last trajectory, "diverging", and "mode" if there are several.

        Args:
            num_draws: Thin the chains evenly, to at most this many draws in all. If there are more
                than a quarter as many chains, only the first are given, since ArviZ needs four
                draws of each. Left out, all that were kept.
        """
        library, sites, tables = arviz.library(), self._draws.sites, None
        every, chains = 1, self._count
        if num_draws is not None:
            num_draws = require_count("num_draws", num_draws)
            chains = min(chains, max(num_draws // _FEWEST_DRAWS, 1))
            every = math.ceil(len(sites.rows) / (num_draws // chains))
        rows = tuple({name: x[:chains] for name, x in row.items()} for row in sites.rows[::every])
        sites = sites._replace(rows=rows, stride=sites.stride * every)
        if log_likelihood or posterior_predictive:
            if self._source is None:
                raise Refusal(
                    "log_likelihood and posterior_predictive need the model, and saved chains do "
                    "not hold it. Call to_arviz before saving, and save what it returns."
                )
            two = {name: x[:2] for name, x in self._draws.sites.rows[-1].items()}
            target, count = self._source.checked(), len(rows) * chains
            tables = Tables(target, two, count, log_likelihood, posterior_predictive)
        names = [name for name in self._draws.stats if name != "moved"]
        groups = {
            "posterior": {name: sites.stacked(name, 1) for name in sites.rows[0]},
            "sample_stats": {
                name: self._draws.stat(name)[:: sites.stride, :chains].T for name in names
            },
        }
        return arviz.export(library, groups, self._space, tables, coords, dims)

    def _of_mode(self, mode: int, levels: list[float]) -> Summary:
        draws, sites, count = self._draws, self._draws.sites, self._sampled.num_modes
        if require_count("mode", mode, minimum=0) >= count:
            raise Refusal(f"mode must be below len(result.modes), {count}, but got {mode}.")
        labels = draws.stat("mode") if count > 1 else torch.zeros_like(draws.stat("lp"))
        is_in = labels[:: sites.stride] == mode
        if is_in.sum() < _FEWEST_DRAWS:
            raise Refusal(f"Mode {mode} has too few draws for a table. Raise min_ess.")
        summary = Summary()
        for name, row in sites.rows[0].items():
            values = sites.stacked(name)[is_in.to(row.device)]
            flat, is_circular = values.reshape(len(values), -1), name in self._space.circular
            summary[name] = from_kept(Moments.of(values), [flat], levels, is_circular)
        share = float((labels == mode).float().mean())
        summary.remark(f"Mode {mode} alone, which holds {share:.1%} of the draws.")
        return summary

    def _saved(self) -> dict[str, Any]:
        """Without their model and data."""
        return {**self._sampled.saved(), "q": save_particles(self._q), "space": self._space.saved()}

    def _load(self, saved: dict[str, Any]) -> None:
        q, space = load_particles(saved["q"]), Space.load(saved["space"])
        Chains.__init__(self, Sampled.load(saved), q, space, None)

    def __repr__(self) -> str:
        draws, stride = self._draws, self._draws.sites.stride
        thinned = f", of which one in {stride} is kept" * (stride > 1)
        return "\n".join([
            f"{self._count} chains of {draws.length:,} draw{'s' * (draws.length > 1)}{thinned}",
            f"  Moves: {self._sampled.moves}",
            f"  {self.message}",
            *[f"  Evaluated {self._sampled.route}"] * bool(self._sampled.route),
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        rows = self._draws.sites.rows
        is_small = len(rows) * size_in_bytes(rows[0]) <= _SHOWN_BYTES
        return as_html(repr(self)) + (self.summary()._repr_html_() if is_small else "")

    @cached_property
    def _mixing(self) -> dict[str, Mixing]:
        return self._sampled.mixing or of_sites(self._draws.sites)

    @cached_property
    def _errors(self) -> dict[str, errors.MomentErrors]:
        return errors.of_sites(self._draws.sites, self._space.circular)

    @property
    def _count(self) -> int:
        return self._draws.num_chains
