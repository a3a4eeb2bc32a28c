"""What ``result.mcmc()`` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import ConvergenceWarning, Refusal, require_count, warn
from .._core.formats import Versioned
from .._core.text import as_html
from .._fit.search.modes import Modes
from .._gaussian import Particles
from .._gaussian.saving import load_particles, save_particles
from .._sample.draws import size_in_bytes
from .._sample.earlier import Earlier
from .._sample.launch import sample
from .._sample.sampled import Sampled
from .._sample.settings import MIN_ESS, Settings
from .._target.growth import Growth
from .._target.source import Source
from .._target.space import Space
from . import arviz
from .chain_tables import FEWEST_DRAWS, ChainTables
from .pointwise import SiteChoice, Tables
from .samples import Deferred, Samples, require_room, with_decoded
from .summary import Levels, SiteNames, Summary, read_levels, read_sites

#: A notebook shows the table of draws up to this size, which takes a second or two.
_SHOWN_BYTES = 2**25
#: Bytes that picking a draw takes, for its indices and their sorting.
_INDEX_BYTES = 48

Model = Callable[..., Any] | None


class Chains(Versioned):
    """Draws from the posterior itself, from :meth:`FitResult.mcmc`.

    Attributes:
        converged: Whether the draws may be reported. Every entry of every site then has bulk and
            tail effective sample sizes of at least ``min_ess`` and an R-hat of at most 1.01, and
            each standard deviation that :meth:`summary` shows has a Monte Carlo error of at most
            ``2 / sqrt(min_ess)`` of itself. No chain is stuck, and at most 1% of the iterations
            diverged where smaller steps would too. The shares of several modes meet the same
            limits as a latent.
        converged_by_block: Where each row of a plate is a data set of its own, the same verdict on
            each, as a boolean tensor with the plate's size. Otherwise None.
        message: The worst figures and their sites, with the remedy if there is a fault.
        slices: As in :class:`FitResult`.

    >>> chains = bw.BuresWassersteinGuide(model).fit(y, progress=False).mcmc(progress=False)
    >>> chains.converged, chains.get_samples(5)["mu"].shape
    (True, torch.Size([5]))
    """

    def __init__(
        self, sampled: Sampled, q: Particles, modes: Modes, space: Space, source: Source | None
    ) -> None:
        self.converged, self.message = sampled.reason == "converged", sampled.message
        self.converged_by_block, self.slices = sampled.by_block, dict(space.slices)
        self._sampled, self._draws, self._tables = (
            sampled,
            sampled.draws,
            ChainTables(sampled, space, source),
        )
        self._q, self._modes, self._space, self._source = q, modes, space, source

    @interruptible
    def extend(
        self,
        min_ess: int | None = None,
        *,
        num_samples: int | None = None,
        max_seconds: float | None = None,
        progress: bool = True,
        model: Model = None,
    ) -> Chains:
        """New chains that have these draws and more. They go on from where these stopped.

        There is no new warm-up, unless the first was cut short or these draws are of no use, as
        where a chain is stuck. With no other goal, chains that have converged go on for
        ``max_seconds``, or else to twice their length.

        Args:
            min_ess: As in :meth:`FitResult.mcmc`, of all draws. Left out, as it was.
            num_samples: Likewise the fewest draws in all, with the earlier ones.
            max_seconds: A limit on the time of this call.
            progress: Whether to show a progress bar.
            model: The model or log density again, for saved chains that have lost it. It gets the
                arguments that were saved; if those could not be pickled, it must take none.

        Warns:
            ConvergenceWarning: If the chains have not converged.
        """
        source, tuning, size = self._model(model), self._sampled.tuning or {}, self._draws.size
        is_open = self.converged and min_ess is None and num_samples is None
        settings = Settings(
            tuning.get("min_ess", MIN_ESS) if min_ess is None else min_ess,
            self._count,
            max_seconds,
            progress,
            tuning.get("compile", "auto"),
            2 * size if is_open and max_seconds is None else num_samples,
            uses_all_time=is_open and max_seconds is not None,
        )
        earlier = Earlier.to_extend(self._sampled, self._q.loc)
        sampled = sample(source, self._q, self._modes, settings, earlier)
        if num_samples is not None and sampled.draws.size == size:
            warn(f"No draws were added, since num_samples counts the {size:,} that there are.")
        return Chains(sampled, self._q, self._modes, self._space, source)._warned()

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
        latents = {name: make(name)[name] for name in self.slices}
        shape = next(iter(latents.values())).shape[: 1 + group_by_chain]
        return with_decoded(latents, derived, self._source, shape)

    def as_guide(self) -> Callable[..., dict[str, Tensor]]:
        """A Pyro guide that picks among these draws of the continuous latents, for
        ``Predictive(model, guide=...)`` and ``Forecaster``. It has no density to train."""
        return self._model(None).guide(self.get_samples())

    def diagnostics(self) -> dict[str, Any]:
        """As Pyro's ``MCMC`` gives them. Each site has "n_eff", which is its bulk effective sample
        size, and "r_hat". Under "divergences" and "acceptance rate", each "chain 0" and so on has
        the iterations that diverged, and the mean of its moves' acceptance."""
        return self._tables.diagnostics()

    @interruptible
    def summary(
        self,
        quantiles: Levels = (0.05, 0.5, 0.95),
        *,
        sites: SiteNames = None,
        mode: int | None = None,
    ) -> Summary:
        """The table of :meth:`FitResult.summary`, and the columns "mcse_mean" and "mcse_sd", which
        are the Monte Carlo errors, "r_hat", "ess_bulk" and "ess_tail". Those are NaN for an entry
        that never changes.

        Means and standard deviations are of every iteration, and the rest of those that were kept.
        Converged chains show NaN for a moment that a heavy tail keeps them from fixing.

        With ``mode``, an index into :attr:`FitResult.modes`, it is the first table alone, of the
        kept draws that lie in that mode.
        """
        names, levels = (
            read_sites(sites, [*self._draws.moments], self._space),
            read_levels(quantiles),
        )
        summary = self._tables.summary(names, levels, mode)
        summary.fold(self._space.derived if sites is None else ())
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
        model: Model = None,
    ) -> Any:
        """The chains for ArviZ, with the options of :meth:`FitResult.to_arviz`.

        Its ``sample_stats`` are "lp", the log density of the unconstrained latents,
        "acceptance_rate", the mean over an iteration's moves, "energy", the Hamiltonian of its
        last trajectory, "diverging", and "mode" if there are several.

        Args:
            num_draws: Thin the chains evenly, to at most this many draws in all. If there are more
                than a quarter as many chains, only the first are given, since ArviZ needs four
                draws of each. Left out, all that were kept.
            model: As in :meth:`extend`, for either table.
        """
        library, sites, tables = arviz.library(), self._draws.sites, None
        every, chains = 1, self._count
        if num_draws is not None:
            num_draws = require_count("num_draws", num_draws)
            chains = min(chains, max(num_draws // FEWEST_DRAWS, 1))
            every = math.ceil(len(sites.rows) / (num_draws // chains))
        rows = tuple({name: x[:chains] for name, x in row.items()} for row in sites.rows[::every])
        sites = sites._replace(rows=rows, stride=sites.stride * every)
        if log_likelihood or posterior_predictive:
            two = {name: x[:2] for name, x in self._draws.sites.rows[-1].items()}
            target, count = self._model(model).checked(), len(rows) * chains
            tables = Tables(target, two, count, log_likelihood, posterior_predictive)
        names = [name for name in self._draws.stats if name != "moved"]
        groups = {
            "posterior": {name: sites.stacked(name, 1) for name in sites.rows[0]},
            "sample_stats": {
                name: self._draws.stat(name)[:: sites.stride, :chains].T for name in names
            },
        }
        return arviz.export(library, groups, self._space, tables, coords, dims)

    def _model(self, model: Model) -> Source:
        if self._source is None:
            raise Refusal(
                "This needs the model, and these chains were saved by a release that kept none of "
                "it. Fit again, and pass them to mcmc as init_from."
            )
        return self._source.with_model(model)

    def _before(self, source: Source, q: Particles) -> Earlier:
        """For a run on the other data of ``source``, from its fit ``q``."""
        new = source.places()
        old = self._source.places() if self._source else self._space.places_like(new)
        return Earlier.before_new_data(self._sampled, Growth.between(old, new, q.loc.device), q)

    def _warned(self) -> Chains:
        if not self.converged:
            warn(self.message, ConvergenceWarning)
        return self

    def _saved(self) -> dict[str, Any]:
        return {
            **self._sampled.saved(),
            "q": save_particles(self._q),
            "modes": self._modes.saved(),
            "space": self._space.saved(),
            "source": self._source and self._source.saved(),
        }

    def _load(self, saved: dict[str, Any]) -> None:
        q, space = load_particles(saved["q"]), Space.load(saved["space"])
        modes = Modes.load(saved["modes"], q) if "modes" in saved else Modes.of_fit(q)
        source = Source.load(saved["source"], q) if saved.get("source") else None
        Chains.__init__(self, Sampled.load(saved), q, modes, space, source)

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

    @property
    def _count(self) -> int:
        return self._draws.num_chains
