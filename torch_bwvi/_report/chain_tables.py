"""The figures of a run by site: its summary, that of one mode, and Pyro's diagnostics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.errors import Refusal, require_count
from .._core.moments import Moments
from .._core.numerics import narrow
from .._sample import errors
from .._sample.convergence import Mixing
from .._sample.monitor import of_sites
from .._sample.sampled import Sampled
from .._sample.verdict import partly_nan
from .._target.source import Source
from .._target.space import Space
from .summary import Summary, from_kept, of_decoded

#: ArviZ has no diagnostics for shorter chains.
FEWEST_DRAWS = 4


class ChainTables:
    def __init__(self, sampled: Sampled, space: Space, source: Source | None) -> None:
        self._sampled, self._draws, self._space, self._source = (
            sampled,
            sampled.draws,
            space,
            source,
        )

    def summary(self, names: Sequence[str], levels: Sequence[float], mode: int | None) -> Summary:
        draws, space, size = self._draws, self._space, self._sampled.min_ess
        is_in, kept = self._labels_are(mode)[:: draws.sites.stride], draws.moments.keys()

        def chosen(name: str) -> Tensor:
            values = draws.sites.stacked(name)
            return values[is_in.to(values.device)]

        def of_mode(name: str) -> dict[str, Tensor]:
            flat = (values := chosen(name)).reshape(len(values), -1)
            return from_kept(Moments.of(values), [flat], levels, name in space.circular)

        found = {x: self._columns(x, levels) if mode is None else of_mode(x) for x in kept & names}
        if self._source and (decoded := [name for name in names if name not in kept]):
            latents = {name: chosen(name) for name in space.slices}
            found.update(of_decoded(self._source, latents, decoded, levels))
        summary = Summary((name, found[name]) for name in names if name in found)
        if mode is not None:
            share = float(self._labels_are(mode).float().mean())
            summary.remark(f"Mode {mode} alone, which holds {share:.1%} of the draws.")
            return summary
        shown = {name: x for name, x in self._errors.items() if name in summary}
        summary.remark(*partly_nan(draws), errors.remark(shown, size) if size else "")
        return summary

    def diagnostics(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, row in self._draws.sites.rows[0].items():
            like = row[0] if row.is_floating_point() else row[0].float()
            r_hat, n_eff, _ = (narrow(x, like).view_as(like) for x in self.mixing[name])
            found[name] = {"n_eff": n_eff, "r_hat": r_hat}
        flags, rates = (self._draws.stat(x).T.cpu() for x in ("diverging", "acceptance_rate"))
        found["divergences"] = {
            f"chain {i}": x.nonzero()[:, 0].tolist() for i, x in enumerate(flags)
        }
        found["acceptance rate"] = {f"chain {i}": float(x.mean()) for i, x in enumerate(rates)}
        return found

    def _columns(self, name: str, levels: Sequence[float]) -> dict[str, Tensor]:
        sites, circular, size = self._draws.sites, self._space.circular, self._sampled.min_ess
        blocks = (x.flatten(0, 1) for x in sites.blocks(name))
        columns = from_kept(self._draws.moments[name], blocks, levels, name in circular)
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
        for column, values in self.mixing[name]._asdict().items():
            columns[column] = narrow(values, like).view_as(like)
        return columns

    def _labels_are(self, mode: int | None) -> Tensor:
        """``[iterations, chains]``."""
        draws, count = self._draws, self._sampled.num_modes
        if mode is not None and require_count("mode", mode, minimum=0) >= count:
            raise Refusal(f"mode must be below len(result.modes), {count}, but got {mode}.")
        if mode is None or count == 1:
            return torch.ones_like(draws.stat("moved"))
        if (is_in := draws.stat("mode") == mode)[:: draws.sites.stride].sum() < FEWEST_DRAWS:
            raise Refusal(f"Mode {mode} has too few draws for a table. Raise min_ess.")
        return is_in

    @cached_property
    def mixing(self) -> dict[str, Mixing]:
        return self._sampled.mixing or of_sites(self._draws.sites)

    @cached_property
    def _errors(self) -> dict[str, errors.MomentErrors]:
        return errors.of_sites(self._draws.sites, self._space.circular)
