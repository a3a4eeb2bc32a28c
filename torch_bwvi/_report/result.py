"""What a fit returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch

from .._check.diagnostics import Diagnostics
from .._check.finished import Finished
from .._compile import Mode
from .._core.atomic import interruptible
from .._core.errors import require_count, warn
from .._core.formats import Versioned
from .._core.randomness import draw_seed
from .._core.text import as_html
from .._fit.driver import Driver
from .._fit.record import AT_REST
from .._gaussian import Posterior
from .._sample.settings import MIN_ESS, Settings
from .._target.density import Density
from .._target.source import Source
from . import arviz, samples
from .chains import Chains
from .drawing import Correct, Drawing
from .modes import PosteriorMode, described, listed, remember
from .pointwise import SiteChoice, Tables
from .samples import Samples, require_room
from .summary import (
    Levels,
    SiteNames,
    Summary,
    from_draws,
    from_marginals,
    of_decoded,
    read_levels,
    read_sites,
)

#: For sites without exact marginals, a summary takes this many draws,
_SUMMARY_DRAWS = 10_000
#: up to this many entries in all,
_SUMMARY_ENTRIES = 2e7
#: and beyond that this many.
_FEWEST_DRAWS = 1000
#: Bytes that a draw takes beside its latents: its component, its weight and their sorting.
_DRAW_BYTES = 48


class FitResult(Versioned):
    """A fitted posterior, how the fit went, and ways to look at it.

    It keeps the values of the model's own parameters, and refers to the data. If those change, any
    call that must run the model is refused.

    Attributes:
        posterior: A ``MultivariateNormal``, or a ``MixtureSameFamily`` of them, over the flat
            unconstrained vector. Unless it is dense, it builds a d by d matrix only if asked for
            one.
        modes: Each mode that was found, the heaviest first, with its ``share`` of the mass and its
            ``median`` by site. Labellings of one mode count once.
        covariance: The form that was taken: "dense", "sparse", "low_rank" or "diagonal".
        elbo: The evidence lower bound, on fresh draws.
        converged: Whether the fit met its tolerance, or reached a plateau of the ELBO as a network
            does. ``reason`` says which, and :meth:`diagnose` how good the fit is.
        reason: Why it stopped: "converged", "plateau", "max_steps", "max_seconds", "callback",
            "interrupted", "noise", "diverged", "not_finite", "discontinuous", "circular",
            "rounding" or "biased".
        message: The same in a sentence, with the remedy.
        num_steps: How many steps it took.
        num_evaluations: At how many points it evaluated the target.
        history: A noisy estimate of the ELBO at each step.
        route: How the target was batched: "vmap", "plate" or "loop".
        slices: Which entries of the flat vector belong to which site. A plain log density has the
            one site "x".

    >>> result = bw.BuresWassersteinGuide(model).fit(y, progress=False)
    >>> result.slices, result.sample(5)["mu"].shape, result.diagnose().verdict
    ({'mu': slice(0, 1, None)}, torch.Size([5]), 'good')
    """

    def __init__(self, fit: Finished, stand_in: Chains | None = None) -> None:
        self._fit, self._drawing, record = fit, Drawing(fit, stand_in), fit.record
        self._q, self._source, self._space = record.q, fit.source, fit.source.space
        self.covariance = record.q.covariance.name
        self.elbo = record.elbo
        self.converged = record.reason in AT_REST
        self.reason, self.message = record.reason, record.message
        self.num_steps, self.history = len(record.history), record.history
        self.num_evaluations = record.num_evaluations
        self.route = record.batching
        self.slices = dict(self._space.slices)

    @classmethod
    def _of(cls, driver: Driver, density: Density) -> FitResult:
        """Run a fit of ``density`` to its end."""
        record = driver.finish()
        return cls(Finished(record, Source.of(density, record.q, driver.target, driver.deadline)))

    @cached_property
    def posterior(self) -> Posterior:
        record = self._fit.record
        posterior = self._q.to_distribution(self._source.like, record.is_mixture)
        remember(posterior, record.modes, self._source)
        return posterior

    @cached_property
    def modes(self) -> list[PosteriorMode]:
        return listed(self._fit.modes, self._source)

    @interruptible
    def diagnose(self, num_draws: int | None = None) -> Diagnostics:
        """Measure how far the means, standard deviations and intervals are off, and say what to do.

        It uses importance sampling where that is reliable, and short Markov chains where it is not.
        Its work is that of about three fits, or of a second. The clock plays no part.

        Args:
            num_draws: For importance sampling. Left out, as many as the work allows, up to 20,000.
                If given, the correction is also tried where it takes more than three fits.
        """
        if num_draws is not None:
            num_draws = require_count("num_draws", num_draws, minimum=100)
            require_room(num_draws, _DRAW_BYTES, self._q.loc.device, "num_draws")
        return self._fit.diagnose(num_draws)

    @interruptible
    def sample(self, n: int, *, resample: bool = False, correct: Correct = False) -> Samples:
        """Draws by site, of shape ``[n, *site shape]``, constrained.

        The dict's items are the latent sites, so it can be given to ``Predictive``. A deterministic
        site answers to its name, row for row with them, and is made when it is first asked for. So
        does an enumerated site, which is drawn given that row and the data.

        Each option is checked. Where that fails, the draws come from the chains of :meth:`mcmc`
        instead, and a warning says so. Those are run once, and refused unless they converge.

        Args:
            n: How many draws.
            resample: Draw a larger pool, and resample it by Pareto-smoothed importance weights.
                This moves the draws of a small model to the true posterior. Some are then repeated.
            correct: Give draws that can be reported. It first tries the linear-response covariance
                of the global latents, which mends error bars that are too narrow; the other latents
                move with them. That covers every latent of a model with up to 50, and else the
                small sites. A list of site names chooses others, and only those are checked.
        """
        return self._sample(self._count("n", n), resample, correct)

    @interruptible
    def summary(
        self,
        quantiles: Levels = (0.05, 0.5, 0.95),
        *,
        sites: SiteNames = None,
        resample: bool = False,
        correct: Correct = False,
    ) -> Summary:
        """Mean, standard deviation and quantiles by site. The options are those of :meth:`sample`.

        It prints as a table, and ``summary[site]["mean"]`` is a tensor; so are "sd" and "5%". Real,
        positive and interval sites come from their exact marginals, unless they are resampled. The
        others come from 10,000 draws with a fixed seed, or from 1,000 past 2,000 latents. An angle
        has its circular mean, and its other figures are of the turn that is centred there.

        ``sites`` names those that are wanted. Left out, they are the continuous latents and what
        follows from them, of which large deterministic sites are not printed. An enumerated site
        has the columns "P(0)", "P(1)" and so on. ``summary.to_dataframe()`` gives a pandas table.
        """
        levels, source, space = read_levels(quantiles), self._source, self._space
        usual = [x for x in space.names if x in self.slices or x in source.derived]
        wanted = read_sites(sites, usual, space)
        decoded = [name for name in wanted if name in space.decoded]
        entries = source.checked().work if decoded else self._q.dim
        count = _SUMMARY_DRAWS if _SUMMARY_DRAWS * entries <= _SUMMARY_ENTRIES else _FEWEST_DRAWS
        found = self._drawing.points(count, resample, correct, 0)
        if isinstance(found, Chains):
            table = found.summary(levels, sites=sites)
            table.remark("These figures are of the Markov chains.")
            return table
        marginals, chunks = found[0], [*found[1]] if decoded else found[1]
        parts = [Summary() if marginals is None else from_marginals(marginals, source, levels)]
        if names := [name for name in wanted if name not in (*parts[0], *decoded)]:
            is_latent = self.slices.keys() >= {*names}
            drawn = source.latents(chunks) if is_latent else source.sites(chunks, 0)
            parts.append(from_draws(drawn, names, levels, space.circular))
        if decoded:
            (latents,) = source.latents([torch.cat([*chunks])])
            parts.append(of_decoded(source, latents, decoded, levels))
        table = Summary((name, x[name]) for name in wanted for x in parts if name in x)
        for remark in (remark for part in parts for remark in part._remarks):
            table.remark(remark)
            warn(remark)
        table.fold(source.derived if sites is None else ())
        return table

    @interruptible
    def to_arviz(
        self,
        num_draws: int = 1000,
        *,
        resample: bool = False,
        correct: Correct = False,
        log_likelihood: SiteChoice = False,
        posterior_predictive: bool = False,
        coords: arviz.Coords = None,
        dims: arviz.Dims = None,
    ) -> Any:
        """One chain of draws for ArviZ: a ``DataTree`` for 1.x, and an ``InferenceData`` for 0.2x.

        Args:
            num_draws: How many. ``resample`` and ``correct`` are as in :meth:`sample`.
            log_likelihood: Add each data point's log likelihood, for ``az.loo`` and ``az.compare``.
                True gives an array for each observed site, with the factors in its rows. A list of
                observed sites and factors gives one array of those.
            posterior_predictive: Add new data for each draw, for predictive checks. Either option
                also adds ``observed_data``. Masked points are left out of all three.
            coords: Labels by dimension. A plate's dimension has its name.
            dims: By site, a name for each of its dimensions, or None to keep one as it is.
        """
        library = arviz.library()
        count, tables = require_count("num_draws", num_draws), None
        if log_likelihood or posterior_predictive:
            target, two = self._source.checked(), self.sample(2)
            tables = Tables(target, two, count, log_likelihood, posterior_predictive)
        draws = self._sample(self._count("num_draws", count), resample, correct)._with(
            self._source.derived
        )
        groups = {"posterior": {x: draws[x][None] for x in self._space.names if x in draws}}
        return arviz.export(library, groups, self._space, tables, coords, dims)

    def mcmc(
        self,
        min_ess: int = MIN_ESS,
        num_chains: int | None = None,
        max_seconds: float | None = None,
        progress: bool = True,
        compile: Mode = "auto",
        *,
        num_samples: int | None = None,
        init_from: Chains | None = None,
    ) -> Chains:
        """Draw from the posterior itself, by Markov chains that start from this fit.

        The chains run as one batch, adapt by themselves, and use all the data. The guide and this
        result stay as they are. Ctrl-C returns the draws so far.

        Args:
            min_ess: The least bulk and tail effective sample size that any entry may have.
            num_chains: At least two. Left out, as many as suit the model's cost and the device.
            max_seconds: A limit on the time. Left out, a hopeless run gives up by itself.
            progress: Whether to show a progress bar.
            compile: As in :meth:`BuresWassersteinGuide.fit`.
            num_samples: The fewest draws to keep, of all chains together.
            init_from: Chains of the same model on earlier data. Their places and tuning are checked
                in a short warm-up, and reused if they still serve. A site may have grown since.

        Warns:
            ConvergenceWarning: If the chains have not converged.
        """
        if not isinstance(init_from, Chains | None):
            raise TypeError(
                f"init_from must be what mcmc returned, but got {type(init_from).__name__}."
            )
        settings = Settings(min_ess, num_chains, max_seconds, progress, compile, num_samples)
        return self._drawing.chains(settings, init_from=init_from)._warned()

    def __repr__(self) -> str:
        q = self._q
        family = "Gaussian" if q.count == 1 else f"Mixture of {q.count} Gaussians"
        record, modes = self._fit.record, self._fit.modes
        names = [*list(self.slices)[:8], *["..."] * (len(self.slices) > 8)]
        return "\n".join([
            f"{family} over {q.dim:,} latent{'s' * (q.dim > 1)} ({', '.join(names)})",
            f"  {record.form}",
            f"  {self.message}",
            f"  ELBO {self.elbo:.3f}, {self.num_evaluations:,} evaluations {record.route}",
            *(f"  {x}" for x in described(modes, self._source, not modes.are_lacked_by(q))),
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def _saved(self) -> dict[str, Any]:
        stand_in = self._drawing.stand_in
        return {**self._fit.saved(), "stand_in": stand_in and stand_in._saved()}

    def _load(self, saved: dict[str, Any]) -> None:
        stand_in = None
        if saved["stand_in"] is not None:
            (stand_in := Chains.__new__(Chains))._load(saved["stand_in"])
        FitResult.__init__(self, Finished.load(saved), stand_in)

    def _count(self, argument: str, value: object) -> int:
        """Of draws that fit in memory."""
        count, like = require_count(argument, value), self._source.like
        copies = 1 + bool(self._source.derived)  # of the points, from which those are made
        each = copies * len(like) * like.element_size() + _DRAW_BYTES
        require_room(count, each, like.device, argument)
        return count

    def _sample(self, n: int, resample: bool, correct: Correct) -> Samples:
        found = self._drawing.points(n, resample, correct, seed := draw_seed())
        if isinstance(found, Chains):
            return found.get_samples(n)
        return samples.of_points(self._source, found[1], n, seed)
