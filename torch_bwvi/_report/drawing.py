"""Where a result's draws come from: the fit, its correction, resampling, or the chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._check.finished import Finished
from .._check.importance import resampled
from .._check.response import Response
from .._core.atomic import interruptible
from .._core.errors import Refusal, warn
from .._core.randomness import new_generator
from .._fit.record import AT_REST
from .._fit.search.modes import Modes
from .._gaussian import Particles
from .._sample.launch import sample
from .._sample.settings import Settings
from .._target.globals import MAX_GLOBALS, SMALL_MODEL
from .chains import Chains

#: The effective size of chains that stand in for a correction, in a small model and in a large one.
#: In the first, five times the usual size takes little longer.
_STAND_IN_ESS = 2000, 400
_LACKS_MODES = "The fit lacks some of the posterior's modes"

Correct = bool | Sequence[str]


class Drawing:
    """``stand_in`` are the chains that were run where a correction failed."""

    def __init__(self, fit: Finished, stand_in: Chains | None = None) -> None:
        self._fit, self.stand_in = fit, stand_in

    def points(
        self, n: int, resample: bool, correct: Correct, seed: int
    ) -> Chains | tuple[Particles | None, Iterator[Tensor]]:
        """Particles with the marginals of the draws, if there are any, and the draws in chunks. Or
        the chains that stand in for them."""
        q, response = self._fit.q, self.corrected(correct) if correct else None
        if isinstance(response, Chains):
            return response
        if resample and self._fit.modes.are_lacked_by(q):
            return self._instead(_LACKS_MODES)
        if resample:
            with self._fit.evaluating(seed) as problem:
                chunks = resampled(problem, q, n, response.widen if response else None)
            if chunks is None:
                return self._instead("The importance weights are too uneven for resample=True")
            return None, chunks
        drawn = (points for points, _ in q.draws(n, new_generator(q.loc, seed)))
        return (response.marginals, map(response.widen, drawn)) if response else (q, drawn)

    @interruptible
    def corrected(self, correct: Correct) -> Response | Chains:
        fit = self._fit
        entries = fit.globals_ if correct is True else self._named(correct)
        if fit.record.reason not in AT_REST:
            return self._instead("The fit has not converged")
        if fit.modes.are_lacked_by(fit.q):
            return self._instead(_LACKS_MODES)
        if fit.q.count > 1 or not len(entries):
            return self._instead("A linear response needs one Gaussian with global latents")
        if fit.split is not None:  # where no chain can check it
            is_covered = fit.q.dim <= SMALL_MODEL or torch.isin(entries, fit.split.entries).all()
            is_right = is_covered and not len(fit.split.failed)
            return fit.split if is_right else self._instead("The linear response fails")
        found = fit.response(entries)
        assert found is not None
        if found.is_right(None if correct is True else fit.source.space.sites_of(entries)):
            return found.response
        return self._instead("The linear response of correct= does not pass its check")

    @interruptible
    def chains(
        self, settings: Settings, seed: int | None = None, init_from: Chains | None = None
    ) -> Chains:
        fit = self._fit
        if fit.split is not None:
            raise Refusal(
                "mcmc needs all latents in one process, and this fit's groups are split among "
                "ranks. Fit in one process, with subsample_size if the data are large."
            )
        is_misled = fit.record.reason in ("circular", "rounding")
        modes = fit.modes
        if not modes.is_complete:  # shares would mean nothing, and jumps only cost
            modes = modes._replace(q=Modes.of_fit(fit.q).q)
        q = modes.covering(fit.q)
        earlier = init_from._before(fit.source, q) if init_from else None
        sampled = sample(
            fit.source, q, modes, settings, earlier, seed, fit.record.message * is_misled
        )
        return Chains(sampled, q, modes, fit.source.space, fit.source)

    def _named(self, correct: object) -> Tensor:
        space, names = self._fit.source.space, [correct] if isinstance(correct, str) else correct
        if not isinstance(names, Sequence) or not all(
            isinstance(x, str) and x in space.slices for x in names
        ):
            raise Refusal(
                "correct must be True, False or a list of latent sites from "
                f"{list(space.slices)[:20]}, but got {correct!r}."
            )
        if len(chosen := space.entries(names)) > MAX_GLOBALS:
            raise Refusal(
                f"correct names {len(chosen):,} latents, and can serve {MAX_GLOBALS:,}. Name the "
                "global sites alone: the others widen with them."
            )
        return torch.tensor(chosen, dtype=torch.long, device=self._fit.q.loc.device)

    def _instead(self, cause: str) -> Chains:
        if (chains := self.stand_in) is None:
            record = self._fit.record
            size = _STAND_IN_ESS[record.q.dim > SMALL_MODEL]
            settings = Settings(size, None, None, record.progress, record.compile and "auto")
            try:
                chains = self.chains(settings, 0)
            except Refusal as refusal:
                raise Refusal(f"{cause}, so the draws must come from mcmc. {refusal}") from None
            if chains._sampled.reason == "interrupted":
                raise KeyboardInterrupt
            self.stand_in = chains
        if not chains.converged:
            raise Refusal(f"{cause}, so result.mcmc() was run in its place. {chains.message}")
        warn(f"{cause}, so these draws come from Markov chains, as of result.mcmc().")
        return chains
