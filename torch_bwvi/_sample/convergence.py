"""Rank-normalised split R-hat, and bulk and tail effective sample sizes.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ does, and are found on
the device of the draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # whose slow parts then load only when chains are run
import torch
from torch import Tensor

from .._core.limits import check_time
from .._core.memory import free_memory
from .._core.numerics import has_float64
from .._target.precision import without_autocast

#: Fewer draws in a chain give no diagnostics: each half needs a few autocorrelations.
MIN_DRAWS = 8
#: The tail's effective size is the lesser of those for these quantiles.
_TAILS = (0.05, 0.95)
#: The most draws, over all entries, that are worked on at once. The first stay in a CPU's cache. An
#: accelerator takes the second, or one for each this many bytes that are free.
_CHUNK_ENTRIES, _ACCELERATED_ENTRIES, _BYTES_AN_ENTRY = 2**18, 2**26, 256
#: An accelerator finds the autocovariances of chains up to this long by one matrix product. It
#: would plan an FFT anew for each length.
_SHORT = 512


class Mixing(NamedTuple):
    """For each entry. An entry that never changes has NaN."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor


def mixing(draws: Tensor) -> Mixing:
    """From ``[draws, chains, entries]``. The answers are on the CPU."""
    return Mixing(*by_entry(_mixing, draws, len(Mixing._fields)))


def by_entry(figures: Callable[[Tensor], list[Tensor]], draws: Tensor, size: int) -> Tensor:
    """``[size, entries]`` on the CPU, from a function of ``[entries, chains, draws]``."""
    draws, most = draws if has_float64(draws.device) else draws.cpu(), _CHUNK_ENTRIES
    if not draws.is_cpu and draws.numel() > most:
        most = min(free_memory(draws.device) // _BYTES_AN_ENTRY, _ACCELERATED_ENTRIES)
    count, chains, entries = draws.shape
    found = draws.new_full((size, entries), math.nan, dtype=torch.float64)
    width = max(1, most // (count * chains))
    for first in range(0, entries if count >= MIN_DRAWS else 0, width):
        check_time()
        part = draws[..., first : first + width].permute(2, 1, 0)
        part = part if part.dtype == torch.float64 else part.float()
        with without_autocast(part.device):
            found[:, first : first + width] = torch.stack(figures(part.contiguous()))
    return found.cpu()


def effective_size(x: Tensor) -> Tensor:
    """Of the mean of ``[entries, chains, draws]`` in float32."""
    return _ess(_halves(x))


def _halves(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _mixing(x: Tensor) -> list[Tensor]:
    whole, x = x, _halves(x)
    scores, ordered = _normal_scores(x)
    # The halves of an odd chain lack its middle draw, which still counts for the tails' quantiles.
    everything = _sorted(whole.flatten(1)) if whole.numel() > x.numel() else ordered

    def quantile(ordered: Tensor, level: float) -> Tensor:
        position = level * (ordered.shape[1] - 1)
        low, high = ordered[:, math.floor(position)], ordered[:, math.ceil(position)]
        return (low + position % 1 * (high - low))[:, None, None]

    folded, _ = _normal_scores((x - quantile(ordered, 0.5)).abs_())
    r_hat = _r_hat(scores).fmax(_r_hat(folded))
    tails = [_ess((x <= quantile(everything, level)).float()) for level in _TAILS]
    varies = ordered[:, 0] < ordered[:, -1]
    return [y.where(varies, math.nan) for y in (r_hat, _ess(scores), torch.minimum(*tails))]


def _sorted(x: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(x.numpy())) if x.is_cpu else x.sort().values


def _normal_scores(x: Tensor) -> tuple[Tensor, Tensor]:
    """The normal quantiles of each entry's ranks, which ties share; and its sorted draws."""
    if not x.is_cpu:
        return _scores_by_search(x)
    scores, ordered = _scores_in_numpy(x.numpy())
    return torch.from_numpy(scores), torch.from_numpy(ordered)


def _scores_by_search(x: Tensor) -> tuple[Tensor, Tensor]:
    ordered, order = x.flatten(1).sort()
    size = ordered.shape[1]
    below, up_to = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    halves = torch.arange(2 * size + 1, dtype=torch.float64, device=x.device)
    by_half_rank = (2 * (halves / 2 + 1 / 8) / (size + 1 / 4) - 1).erfinv().float() * math.sqrt(2)
    scores = by_half_rank[below.add_(up_to)]
    return torch.empty_like(scores).scatter_(1, order, scores).view_as(x), ordered


def _scores_in_numpy(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On a CPU, it sorts several times as fast as torch."""
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    order = (_order(flat) + size * np.arange(len(x))[:, None]).ravel()
    ordered = flat.ravel()[order]
    is_first = np.ones(len(ordered), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    is_first[::size] = True
    firsts = np.flatnonzero(is_first)
    ties, ranks = np.diff(firsts, append=len(ordered)), firsts - firsts // size * size
    by_half_rank = scipy.special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(len(ordered), dtype=np.float32)
    scores[order] = by_half_rank.astype(np.float32)[2 * ranks + ties - 1].repeat(ties)
    return scores.reshape(x.shape), ordered.reshape(flat.shape)


def _order(x: np.ndarray) -> np.ndarray:
    """``argsort`` of each row. Sorting a float32's bits with its place below them takes half as
    long."""
    if x.dtype != np.float32:
        return x.argsort(-1)
    bits = x.view(np.int32)
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) << 32 | np.arange(x.shape[1])
    keys.sort(-1)
    return keys & 0xFFFFFFFF


def _r_hat(x: Tensor) -> Tensor:
    count, means = x.shape[-1], x.mean(-1)
    within = (x.square().mean((1, 2)) - means.square().mean(1)).clamp(min=0)
    return ((within + means.var(1)) / within * (count - 1) / count).sqrt()


def _ess(x: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence, over ``[entries, chains, draws]``."""
    count, total, means = x.shape[-1], x[0].numel(), x.mean(-1, keepdim=True)
    by_lag = _lagged_by_product if count <= _SHORT and not x.is_cpu else _lagged_by_fft
    covariances = by_lag(x - means) / total
    variance = covariances[:, :1] + means.var(1)
    correlations = 1 - (covariances[:, :1] * count / (count - 1) - covariances) / variance
    correlations[:, :1].fill_(1)
    last = (count - 3) // 2
    pairs = correlations[:, : 2 * last + 2].unflatten(1, (-1, 2)).sum(-1)
    # The sum ends before the first pair that is not positive, and takes that one's even lag.
    monotone = pairs[:, :last].cummin(1).values
    end = (monotone > 0).sum(1, keepdim=True)
    even = correlations.gather(1, 2 * end)
    even = even.where(pairs.gather(1, end) >= 0, even.clamp(min=0))
    time = 2 * monotone.where(monotone > 0, 0.0).sum(1) - 1 + even[:, 0]
    return (total / time.clamp(min=1 / math.log10(total))).where(variance[:, 0] > 0, total)


def _lagged_by_fft(x: Tensor) -> Tensor:
    """``[entries, lags]``: the sums of all products of two draws that lie so far apart."""
    length = scipy.fft.next_fast_len(2 * x.shape[-1], real=True)
    power = torch.view_as_real(torch.fft.rfft(x, length)).square_().sum(1).double().sum(-1)
    return torch.fft.irfft(power, length)[:, : x.shape[-1]]


def _lagged_by_product(x: Tensor) -> Tensor:
    count = x.shape[-1]
    products = torch.nn.functional.pad(x.mT @ x, [0, count])
    return products.as_strided(products.shape[:2] + (count,), (2 * count**2, 2 * count + 1, 1)).sum(
        1, dtype=torch.float64
    )
