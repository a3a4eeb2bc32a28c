"""What a fit returns."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._diagnostics import MAX_PARETO_K, Diagnostics, diagnose
from ._errors import Refusal, require_count, warn
from ._families import Particles, Posterior
from ._importance import weighted_draws
from ._numerics import draw_seed, narrow, new_generator
from ._summary import Summary, summarise
from ._targets.target import Target

#: Importance sampling uses this many draws, and a tenth of them on a model that needs a loop.
_DRAWS = 20_000
_SUMMARY_DRAWS = 10_000


class FitResult:
    """A fitted posterior, how the fit went, and ways to look at it.

    It refers to the model and the data, so diagnose it before you change them.

    Attributes:
        posterior: A ``MultivariateNormal``, or a ``MixtureSameFamily`` of them, over the flat
            unconstrained vector.
        elbo: The evidence lower bound, on fresh draws.
        converged: Whether the fit reached an optimum. :meth:`diagnose` tells how good that is.
        reason: Why it stopped: "converged", "max_steps", "callback", "interrupted", "diverged"
            (a site ran away), "not_finite" (the density has holes), "rounding" (the dtype is too
            coarse) or "biased" (by the quadrature or by Hessians).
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
        self,
        q: Particles,
        target: Target,
        mixture: bool,
        elbo: float,
        reason: str,
        message: str,
        history: list[float],
        path: list[Particles],
    ) -> None:
        self._q, self._target, self._path = q.triangular(), target, path
        self.posterior: Posterior = q.to_distribution(target.density.like, mixture)
        self.elbo = elbo
        self.converged = reason == "converged"
        self.reason, self.message = reason, message
        self.num_steps, self.history = len(history), history
        self.num_evaluations = target.num_evaluations
        self.route = target.route.name
        self.slices = dict(target.density.slices)

    def diagnose(self, num_draws: int | None = None) -> Diagnostics:
        """Compare the fit with the target by importance sampling, and give a verdict.

        Args:
            num_draws: Left out, 20,000, or 4,000 if those show a close fit; and a tenth of that
                for a model that needs a loop.
        """
        count = self._pool() if num_draws is None else num_draws
        require_count("num_draws", count, minimum=100)
        pilot = count // 5 if num_draws is None else None
        trouble = self.message if self.reason in ("diverged", "not_finite", "rounding") else None
        with self._target.together():
            return diagnose(
                self._target, self._q, count, pilot, self._generator(shared=True), trouble
            )

    def sample(self, n: int, *, resample: bool = False) -> dict[str, Tensor]:
        """Draws by site, of shape ``[n, *site shape]``, constrained, with deterministic sites.

        Args:
            n: How many draws.
            resample: Draw a larger pool, and resample it by Pareto-smoothed importance weights.
                This moves the draws towards the true posterior. Some are then repeated.
        """
        require_count("n", n)
        return self._sample(n, resample, self._generator(shared=resample))

    def summary(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, resample: bool = False
    ) -> Summary:
        """Mean, standard deviation and quantiles by site, from 10,000 draws with a fixed seed.

        It prints as a table, and ``summary[site]["mean"]`` is a tensor; so are "sd" and "5%".
        """
        if not all(0 <= level <= 1 for level in quantiles):
            raise Refusal(f"quantiles must lie between 0 and 1, but got {quantiles!r}.")
        draws = self._sample(_SUMMARY_DRAWS, resample, new_generator(self._q.loc, 0))
        return summarise(draws, quantiles)

    def to_arviz(self, num_draws: int = 1000, *, resample: bool = False) -> Any:
        """One chain of draws as the ``DataTree`` of ArviZ 1.x. Plates become named dimensions."""
        try:
            from arviz_base import from_dict
        except ImportError as error:
            raise ImportError(
                "to_arviz needs ArviZ 1.x: pip install 'arviz>=1', or before Python 3.12, pip "
                "install arviz-base. The extra torch_bwvi[arviz] picks the right one."
            ) from error
        draws = self.sample(num_draws, resample=resample)
        dims = {
            name: [plate or f"{name}_dim_{i}" for i, plate in enumerate(plates)]
            for name, plates in self._target.density.plates.items()
            if name in draws
        }
        posterior = {name: values.cpu().numpy()[None] for name, values in draws.items()}
        return from_dict({"posterior": posterior}, dims=dims)

    def __repr__(self) -> str:
        q = self._q
        family = "Gaussian" if q.count == 1 else f"Mixture of {q.count} Gaussians"
        names = [*list(self.slices)[:8], *["..."] * (len(self.slices) > 8)]
        return "\n".join([
            f"{family} over {q.dim} latent{'s' * (q.dim > 1)} ({', '.join(names)})",
            f"  {self.message}",
            f"  ELBO {self.elbo:.3f}, {self.num_evaluations:,} evaluations by {self.route}",
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'

    def _pool(self) -> int:
        return _DRAWS // 10 if self._target.is_slow else _DRAWS

    def _generator(self, shared: bool) -> torch.Generator:
        seed = draw_seed()
        return new_generator(self._q.loc, self._target.common(seed) if shared else seed)

    def _sample(self, n: int, resample: bool, generator: torch.Generator) -> dict[str, Tensor]:
        if not resample:
            return self._sites(self._q.sample(n, generator)[0])
        count = max(self._pool(), 10 * min(n, self._pool()), n)
        with self._target.together():
            pool = weighted_draws(self._target, self._q, count, generator)
        if not pool.pareto_k <= MAX_PARETO_K:
            warn(
                f"Pareto k is {pool.pareto_k:.2f}, above {MAX_PARETO_K}, so resampling corrects "
                "these draws only in part. diagnose() says what to try."
            )
        weights = pool.log_weights.softmax(0)
        chosen = torch.multinomial(weights, n, replacement=True, generator=generator)
        return self._sites(pool.points[chosen])

    @torch.no_grad()
    def _sites(self, points: Tensor) -> dict[str, Tensor]:
        return self._target.density.sites(narrow(points, self._target.density.like))
