"""What a fit returns."""

from __future__ import annotations

import copy
import html
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._compile import Compiler, Mode
from .._core.errors import ConvergenceWarning, Refusal, require_count, warn
from .._core.numerics import narrow, own_autograd
from .._core.randomness import draw_seed, new_generator
from .._mcmc.run import Run, Settings
from .._targets.target import Target
from ..families import Particles, Posterior
from ..methods._base import Problem
from . import arviz, correction
from .budget import Budget
from .chains import Chains
from .correction import Correction, doubts, quoted
from .diagnosis import Status, diagnose
from .diagnostics import Diagnostics
from .importance import MAX_PARETO_K, resampled
from .matching import matched
from .pointwise import Source
from .response import Response
from .selection import chosen_entries, global_entries, sites_of
from .summary import Summary, from_draws, from_marginals, require_levels

#: A summary takes this many draws,
_SUMMARY_DRAWS = 10_000
#: up to this many entries in all.
_SUMMARY_ENTRIES = 2e7
#: Beyond that, sites with exact marginals take none, and the others this many.
_FEWEST_DRAWS = 1000
#: After these, more steps would not help, and no check is needed to call the fit poor.
_UNSOUND = ("diverged", "not_finite", "rounding", "discontinuous", "circular")

Correct = bool | Sequence[str]


class Record(NamedTuple):
    """How a fit went."""

    elbo: float
    reason: str
    message: str
    form: str
    history: list[float]
    path: list[Particles]
    #: How the target was evaluated, in words, and what the user asked for.
    route: str = ""
    compile: Mode = "auto"


class FitResult:
    """A fitted posterior, how the fit went, and ways to look at it.

    It refers to the model and the data, so diagnose, correct and export it before you change them.

    Attributes:
        posterior: A ``MultivariateNormal``, or a ``MixtureSameFamily`` of them, over the flat
            unconstrained vector. Unless it is dense, it builds a d by d matrix only if asked for
            one.
        covariance: The form that was taken: "dense", "sparse", "low_rank" or "diagonal".
        elbo: The evidence lower bound, on fresh draws.
        converged: Whether the fit met its tolerance, or reached a plateau of the ELBO as a network
            does. ``message`` says which, and :meth:`diagnose` how good the fit is.
        reason: Why it stopped: "converged", "max_steps", "max_seconds", "callback", "interrupted",
            "noise", "diverged", "not_finite", "discontinuous", "circular", "rounding" or "biased".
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

    def __init__(
        self, q: Particles, target: Target, mixture: bool, record: Record, progress: bool
    ) -> None:
        self._q, self._target, self._record, self._progress = q, target, record, progress
        self._corrections: dict[tuple[int, ...], Correction] = {}
        self._is_mixture, self._source = mixture, Source(target, target.density.likelihood())
        #: The response of some entries, where other processes hold part of the model.
        self._respond: Callable[[Tensor], Response] | None = None
        self.covariance = q.covariance.name
        self.elbo = record.elbo
        self.converged = record.reason == "converged"
        self.reason, self.message = record.reason, record.message
        self.num_steps, self.history = len(record.history), record.history
        self.num_evaluations, self._num_calls = target.num_evaluations, target.num_calls
        self.route = target.batching.name
        self.slices = dict(target.density.slices)

    @cached_property
    def posterior(self) -> Posterior:
        return self._q.to_distribution(self._target.density.like, self._is_mixture)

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
        is_unsound, trouble = self.reason in _UNSOUND, None
        if not self.converged:
            trouble = f"Do not report it. {self.message}"
            trouble += " Call fit again to go on." * (self.reason == "callback")
            trouble += " Or call result.mcmc()." * (self.reason in ("noise", "biased"))
        status = Status(trouble, is_unsound, is_split=self._respond is not None)
        entries = global_entries(self._q, self.slices)

        def correct(limit: float) -> Correction | None:
            return self._correction(entries, limit, progress=False) if len(entries) else None

        with self._evaluating() as problem:
            return diagnose(problem, self._q, status, self._budget, num_draws, correct)

    def sample(
        self, n: int, *, resample: bool = False, correct: Correct = False
    ) -> dict[str, Tensor]:
        """Draws by site, of shape ``[n, *site shape]``, constrained, with deterministic sites.

        Args:
            n: How many draws.
            resample: Draw a larger pool, and resample it by Pareto-smoothed importance weights.
                This moves the draws of a small model towards the true posterior. Some are then
                repeated.
            correct: Give the global latents their linear-response covariance, which mends error
                bars that are too narrow. The other latents move with them. True covers every latent
                of a model with up to 50, and else the small sites; a list of site names chooses
                others. It is computed and checked once, and leaves the guide as it was. A warning
                names the sites where it is not to be trusted.
        """
        n = require_count("n", n)
        draws: dict[str, Tensor] = {}
        done = 0
        for chunk in self._draws(n, resample, correct, draw_seed()):
            for name, values in chunk.items():
                if name not in draws:
                    draws[name] = values.new_empty(n, *values.shape[1:])
                draws[name][done : done + len(values)] = values
            done += len(values)
        return draws

    def summary(
        self,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        resample: bool = False,
        correct: Correct = False,
    ) -> Summary:
        """Mean, standard deviation and quantiles by site. The options are those of :meth:`sample`.

        It prints as a table, and ``summary[site]["mean"]`` is a tensor; so are "sd" and "5%". It
        comes from 10,000 draws with a fixed seed. Past 2,000 latents, real, positive and interval
        sites come from their exact marginals instead, and the others from 1,000 draws.
        """
        require_levels(quantiles)
        q, density = self._q, self._target.density
        count, exact = _SUMMARY_DRAWS, Summary()
        if count * q.dim > _SUMMARY_ENTRIES:
            count = _FEWEST_DRAWS
            if correct and not resample:
                response = self._corrected(correct)
                exact = from_marginals(response.marginals, density, quantiles, response.shape)
            elif not resample:
                exact = from_marginals(q, density, quantiles)
        names = [name for name in density.site_names if name not in exact]
        if names:
            chunks = self._draws(count, resample, correct, 0)
            exact.update(from_draws(chunks, names, quantiles))
        return Summary((name, exact[name]) for name in density.site_names if name in exact)

    def to_arviz(
        self,
        num_draws: int = 1000,
        *,
        resample: bool = False,
        correct: Correct = False,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        coords: arviz.Coords = None,
        dims: arviz.Dims = None,
    ) -> Any:
        """One chain of draws for ArviZ: a ``DataTree`` for 1.x, and an ``InferenceData`` for 0.2x.

        Args:
            num_draws: How many. ``resample`` and ``correct`` are as in :meth:`sample`.
            log_likelihood: Add each data point's log likelihood, for ``az.loo`` and ``az.compare``.
            posterior_predictive: Add new data for each draw, for predictive checks. Either option
                also adds ``observed_data``. Masked points are left out of all three.
            coords: Labels by dimension. A plate's dimension has its name.
            dims: By site, a name for each of its dimensions, or None to keep one as it is.
        """
        # The released call goes on giving a DataTree wherever it did.
        library = arviz.library(not (log_likelihood or posterior_predictive or coords or dims))
        count, tables = require_count("num_draws", num_draws), None
        if log_likelihood or posterior_predictive:
            two = self.sample(2)
            tables = self._source.tables(two, count, log_likelihood, posterior_predictive)
        draws = self.sample(count, resample=resample, correct=correct)
        groups = {"posterior": {name: values[None] for name, values in draws.items()}}
        return arviz.export(library, groups, self._target.density.plates, tables, coords, dims)

    def mcmc(
        self,
        min_ess: int = 400,
        num_chains: int | None = None,
        max_seconds: float | None = None,
        progress: bool = True,
        compile: Mode = "auto",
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

        Warns:
            ConvergenceWarning: If the chains have not converged.
        """
        settings = Settings(min_ess, num_chains, max_seconds, progress, compile)
        density = self._target.density
        if self._respond is not None:
            raise Refusal(
                "mcmc needs all latents in one process, and this fit's groups are split among "
                "ranks. Fit in one process, with subsample_size if the data are large."
            )
        if self.reason in ("circular", "rounding"):
            raise Refusal(f"The fault that stopped the fit would mislead mcmc too. {self.message}")
        with self._evaluating() as problem:
            globals_ = global_entries(self._q, self.slices)
            outcome = Run(problem.target, self._q, globals_, problem.generator, settings).finish()
        if density.parameters:
            note = "The model's own parameters were held at their fitted values."
            outcome = outcome._replace(message=f"{outcome.message} {note}")
        if not outcome.converged:
            warn(outcome.message, ConvergenceWarning)
        return Chains(outcome, self._q, self._source)

    def __repr__(self) -> str:
        q = self._q
        family = "Gaussian" if q.count == 1 else f"Mixture of {q.count} Gaussians"
        route = self._record.route or f"by {self.route}"
        names = [*list(self.slices)[:8], *["..."] * (len(self.slices) > 8)]
        return "\n".join([
            f"{family} over {q.dim:,} latent{'s' * (q.dim > 1)} ({', '.join(names)})",
            f"  {self._record.form}",
            f"  {self.message}",
            f"  ELBO {self.elbo:.3f}, {self.num_evaluations:,} evaluations {route}",
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'

    @property
    def _constrained(self) -> set[str]:
        return self._target.density.constrained

    @contextmanager
    def _evaluating(self, seed: int | None = None) -> Iterator[Problem]:
        """A block in which all processes evaluate the model on all the data, at the same points."""
        target = self._target
        with target.together(), own_autograd():
            target.use_all_data()
            if target.density.is_noisy:
                raise Refusal(
                    "This needs the exact density, and the model draws random numbers of its own. "
                    "Subsample with a plate's subsample_size, or fit again on all the data."
                )
            seed = target.common(draw_seed() if seed is None else seed)
            # A twin, since other threads may use this result too.
            with (twin := copy.copy(target)).compiling(Compiler(self._record.compile and "auto")):
                yield Problem(twin, new_generator(self._q.loc, seed))

    @cached_property
    def _budget(self) -> Budget:
        return Budget.after_fit(self._target, self._q, self._num_calls, self.num_evaluations)

    def _correction(self, entries: Tensor, limit: float, progress: bool) -> Correction | None:
        """Computed once. None if its response takes more work than ``limit``."""
        key = tuple(entries.tolist())
        if key not in self._corrections and self._respond is not None:
            response = matched(self._respond(entries), self._target.density)
            self._corrections[key] = Correction(response)
        if key not in self._corrections:
            with (
                self._evaluating(0) as problem,
                tqdm(desc="Correcting", disable=not progress) as bar,
            ):
                found = correction.compute(
                    problem, self._q, entries, self._budget, self.converged, limit, bar.update
                )
            if found is None:
                return None
            self._corrections[key] = found
        return self._corrections[key] if self._corrections[key].work < limit else None

    def _corrected(self, correct: Correct) -> Response:
        if self._q.count > 1:
            raise Refusal(
                "correct needs one Gaussian, and this fit is a mixture. Use resample=True, or "
                "correct a fit of BuresWassersteinGuide."
            )
        entries = chosen_entries(self._q, self.slices, correct)
        found = self._correction(entries, math.inf, self._progress)
        assert found is not None
        if not self.converged:
            names = quoted(sites_of(self.slices, entries))
            warn(
                f"The fit has not converged, so the correction of {names} is not to be trusted. "
                f"{self.message}"
            )
        for doubt in doubts(found, self.slices, is_for_all=correct is True):
            warn(doubt)
        return found.response

    def _draws(
        self, n: int, resample: bool, correct: Correct, seed: int
    ) -> Iterator[dict[str, Tensor]]:
        """Draws by site, a chunk at a time."""
        q, density = self._q, self._target.density
        response = self._corrected(correct) if correct else None
        if resample:
            with self._evaluating(seed) as problem:
                chunks, pareto_k = resampled(problem, q, n, response.widen if response else None)
            if not pareto_k <= MAX_PARETO_K:
                warn(
                    f"Pareto k is {pareto_k:.2f}, above {MAX_PARETO_K}, so resampling corrects "
                    "these draws only in part. diagnose() says what to try."
                )
        else:
            drawn = (points for points, _ in q.draws(n, new_generator(q.loc, seed)))
            chunks = map(response.apply, drawn) if response else drawn
        for points in chunks:
            with torch.no_grad():
                sites = density.sites(narrow(points, density.like))
            yield sites
