"""What a fit returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from .._compile import Compiler, Mode
from .._core.atomic import interruptible
from .._core.errors import ConvergenceWarning, Refusal, require_count, warn
from .._core.numerics import own_autograd
from .._core.randomness import draw_seed, new_generator
from .._mcmc.run import Run, Settings
from .._targets.density import Density
from .._targets.target import Target
from ..families import Particles, Posterior
from ..methods._base import Problem
from . import arviz, correction, samples
from .budget import Budget
from .chains import Chains
from .correction import CheckedResponse
from .diagnosis import Status, diagnose
from .diagnostics import Diagnostics
from .importance import resampled
from .pointwise import Sites, Tables
from .response import Response
from .samples import Samples, require_room
from .selection import SMALL_MODEL, chosen_entries, global_entries, sites_of
from .source import Source
from .summary import Levels, Summary, as_html, from_draws, from_marginals, read_levels

#: For sites without exact marginals, a summary takes this many draws,
_SUMMARY_DRAWS = 10_000
#: up to this many entries in all,
_SUMMARY_ENTRIES = 2e7
#: and beyond that this many.
_FEWEST_DRAWS = 1000
#: Bytes that a draw takes beside its latents: its component, its weight and their sorting.
_DRAW_BYTES = 48
#: The effective size of chains that stand in for a correction, in a small model and in a large one.
#: In the first, five times the usual size takes little longer.
_STAND_IN_ESS = 2000, 400
#: The reasons that count as converged.
AT_REST = ("converged", "plateau")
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

    It keeps the values of the model's own parameters, and refers to the data. If those change, any
    call that must run the model is refused.

    Attributes:
        posterior: A ``MultivariateNormal``, or a ``MixtureSameFamily`` of them, over the flat
            unconstrained vector. Unless it is dense, it builds a d by d matrix only if asked for
            one.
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

    #: The chains that stand in where a correction fails.
    _stand_in: Chains | None = None

    def __init__(
        self, q: Particles, target: Target, mixture: bool, record: Record, progress: bool
    ) -> None:
        self._q, self._record, self._progress = q, record, progress
        self._corrections: dict[tuple[int, ...], CheckedResponse] = {}
        self._is_mixture, self._source = mixture, Source.of(target, q)
        #: The response of some entries, where other processes hold part of the model.
        self._respond: Callable[[Tensor], Response] | None = None
        self.covariance = q.covariance.name
        self.elbo = record.elbo
        self.converged = record.reason in AT_REST
        self.reason, self.message = record.reason, record.message
        self.num_steps, self.history = len(record.history), record.history
        self.num_evaluations, self._num_calls = target.num_evaluations, target.num_calls
        self.route = target.batching.name
        self.slices = dict(target.density.slices)

    @cached_property
    def posterior(self) -> Posterior:
        return self._q.to_distribution(self._density.like, self._is_mixture)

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
        is_unsound, trouble = self.reason in _UNSOUND, None
        if not self.converged:
            trouble = f"Do not report it. {self.message}"
            trouble += " Call fit again to go on." * (self.reason == "callback")
            trouble += " Or call result.mcmc()." * (self.reason in ("noise", "biased"))
        status = Status(trouble, is_unsound, is_split=self._respond is not None)
        entries = global_entries(self._q, self.slices)

        def correct(limit: float) -> CheckedResponse | None:
            return self._response(entries, limit, progress=False) if len(entries) else None

        with self._evaluating() as problem:
            return diagnose(problem, self._q, status, self._budget_for(problem), num_draws, correct)

    @interruptible
    def sample(self, n: int, *, resample: bool = False, correct: Correct = False) -> Samples:
        """Draws by site, of shape ``[n, *site shape]``, constrained.

        The dict's items are the latent sites, so it can be given to ``Predictive``. A deterministic
        site answers to its name, row for row with them, and is made when it is first asked for.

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
        resample: bool = False,
        correct: Correct = False,
    ) -> Summary:
        """Mean, standard deviation and quantiles by site. The options are those of :meth:`sample`.

        It prints as a table, and ``summary[site]["mean"]`` is a tensor; so are "sd" and "5%". Real,
        positive and interval sites come from their exact marginals, unless they are resampled. The
        others come from 10,000 draws with a fixed seed, or from 1,000 past 2,000 latents. An angle
        has its circular mean, and its other figures are of the turn that is centred there.
        """
        levels, q, density = read_levels(quantiles), self._q, self._density
        count = _SUMMARY_DRAWS if _SUMMARY_DRAWS * q.dim <= _SUMMARY_ENTRIES else _FEWEST_DRAWS
        found = self._points(count, resample, correct, 0)
        if isinstance(found, Chains):
            table = found.summary(levels)
            table.remark("These figures are of the Markov chains.")
            return table
        marginals, chunks = found
        exact = Summary() if marginals is None else from_marginals(marginals, density, levels)
        names = [name for name in (*self.slices, *self._source.derived) if name not in exact]
        runs_model = self._source.derived or density.has_moving_supports
        target = self._source.checked() if runs_model else self._source.target
        sites = samples.with_deterministic(target, chunks if names else [], 0)
        drawn = from_draws(sites, names, levels, density.circular)
        both = exact | drawn
        table = Summary((name, both[name]) for name in density.site_names if name in both)
        for remark in drawn._remarks:
            table.remark(remark)
            warn(remark)
        return table

    @interruptible
    def to_arviz(
        self,
        num_draws: int = 1000,
        *,
        resample: bool = False,
        correct: Correct = False,
        log_likelihood: Sites = False,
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
        # The released call goes on giving a DataTree wherever it did.
        library = arviz.library(not (log_likelihood or posterior_predictive or coords or dims))
        count, tables, density = require_count("num_draws", num_draws), None, self._density
        if log_likelihood or posterior_predictive:
            target, two = self._source.checked(), self.sample(2)
            tables = Tables(target, two, count, log_likelihood, posterior_predictive)
        draws = self._sample(self._count("num_draws", count), resample, correct)._with_derived()
        groups = {"posterior": {x: draws[x][None] for x in density.site_names if x in draws}}
        plates = arviz.Plates(density.plates, density.plate_rows)
        return arviz.export(library, groups, plates, tables, coords, dims)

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
        chains = self._chains(Settings(min_ess, num_chains, max_seconds, progress, compile))
        if not chains.converged:
            warn(chains.message, ConvergenceWarning)
        return chains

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
        return as_html(repr(self))

    @property
    def _density(self) -> Density:
        """For what needs no evaluation."""
        return self._source.target.density

    @property
    def _constrained(self) -> set[str]:
        return self._density.constrained

    @contextmanager
    def _evaluating(self, seed: int | None = None) -> Iterator[Problem]:
        """A block in which all processes evaluate the model on all the data, at the same points."""
        with self._source.target.together(), own_autograd():
            target = self._source.checked()
            if target.density.is_noisy:
                raise Refusal(
                    "This needs the exact density, and the model draws random numbers of its own. "
                    "Subsample with a plate's subsample_size, or fit again on all the data."
                )
            seed = target.common(draw_seed() if seed is None else seed)
            with target.compiling(Compiler(self._record.compile and "auto")):
                yield Problem(target, new_generator(self._q.loc, seed))

    def _budget_for(self, problem: Problem) -> Budget:
        return Budget.after_fit(problem.target, self._q, self._num_calls, self.num_evaluations)

    def _count(self, argument: str, value: object) -> int:
        """Of draws that fit in memory."""
        count, like = require_count(argument, value), self._density.like
        copies = 1 + bool(self._source.derived)  # of the points, from which those are made
        each = copies * len(like) * like.element_size() + _DRAW_BYTES
        require_room(count, each, like.device, argument)
        return count

    @interruptible
    def _chains(self, settings: Settings, seed: int | None = None) -> Chains:
        if self._respond is not None:
            raise Refusal(
                "mcmc needs all latents in one process, and this fit's groups are split among "
                "ranks. Fit in one process, with subsample_size if the data are large."
            )
        if self.reason in ("circular", "rounding"):
            raise Refusal(f"The fault that stopped the fit would mislead mcmc too. {self.message}")
        with self._evaluating(seed) as problem:
            globals_ = global_entries(self._q, self.slices)
            outcome = Run(problem.target, self._q, globals_, problem.generator, settings).finish()
        if self._density.parameters:
            note = "The model's own parameters were held at their fitted values."
            outcome = outcome._replace(message=f"{outcome.message} {note}")
        return Chains(outcome, self._q, self._source)

    def _sample(self, n: int, resample: bool, correct: Correct) -> Samples:
        found = self._points(n, resample, correct, seed := draw_seed())
        if isinstance(found, Chains):
            return found.get_samples(n)
        return samples.of_points(self._source, found[1], n, seed)

    def _points(
        self, n: int, resample: bool, correct: Correct, seed: int
    ) -> Chains | tuple[Particles | None, Iterator[Tensor]]:
        """Particles with the marginals of the draws, if there are any, and the draws in chunks. Or
        the chains that stand in for them."""
        q, response = self._q, self._corrected(correct) if correct else None
        if isinstance(response, Chains):
            return response
        if resample:
            with self._evaluating(seed) as problem:
                chunks = resampled(problem, q, n, response.widen if response else None)
            if chunks is None:
                return self._instead("The importance weights are too uneven for resample=True")
            return None, chunks
        drawn = (points for points, _ in q.draws(n, new_generator(q.loc, seed)))
        return (response.marginals, map(response.widen, drawn)) if response else (q, drawn)

    @interruptible
    def _corrected(self, correct: Correct) -> Response | Chains:
        entries = chosen_entries(self._q, self.slices, correct)
        if not self.converged:
            return self._instead("The fit has not converged")
        if self._q.count > 1 or not len(entries):
            return self._instead("A linear response needs one Gaussian with global latents")
        if self._respond is not None:  # where no chain can check it
            response = self._respond(entries)
            return self._instead("The linear response fails") if len(response.failed) else response
        found = self._response(entries, math.inf, self._progress)
        assert found is not None
        if found.is_right(None if correct is True else sites_of(self.slices, entries)):
            return found.response
        return self._instead("The linear response of correct= does not pass its check")

    def _response(self, entries: Tensor, limit: float, progress: bool) -> CheckedResponse | None:
        """Computed once. None if it takes more work than ``limit``."""
        key = tuple(entries.tolist())
        if key not in self._corrections:
            with (
                self._evaluating(0) as problem,
                tqdm(desc="Correcting", disable=not progress) as bar,
            ):
                budget = self._budget_for(problem)
                found = correction.compute(problem, self._q, entries, budget, limit, bar.update)
            if found is None:
                return None
            self._corrections[key] = found
        return self._corrections[key] if self._corrections[key].work < limit else None

    def _instead(self, cause: str) -> Chains:
        if (chains := self._stand_in) is None:
            size = _STAND_IN_ESS[self._q.dim > SMALL_MODEL]
            settings = Settings(size, None, None, self._progress, self._record.compile and "auto")
            try:
                chains = self._chains(settings, 0)
            except Refusal as refusal:
                raise Refusal(f"{cause}, so the draws must come from mcmc. {refusal}") from None
            if chains._was_interrupted:
                raise KeyboardInterrupt
            self._stand_in = chains
        if not chains.converged:
            raise Refusal(f"{cause}, so result.mcmc() was run in its place. {chains.message}")
        warn(f"{cause}, so these draws come from Markov chains, as of result.mcmc().")
        return chains
