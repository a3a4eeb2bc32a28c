"""Rank-normalised split R-hat, and bulk and tail effective sample sizes.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ does. NumPy does the
work, since it sorts several times as fast as torch.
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

#: Fewer draws in a chain give no diagnostics: each half needs a few autocorrelations.
MIN_DRAWS = 8
#: The tail's effective size is the lesser of those for these quantiles.
_TAILS = (0.05, 0.95)
#: The most draws, over all entries, that are worked on at once. This many stay in a CPU's cache.
_CHUNK_ENTRIES = 2**18


class Mixing(NamedTuple):
    """For each entry. An entry that never changes has NaN."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor


def mixing(draws: Tensor) -> Mixing:
    """From ``[draws, chains, entries]``. The answers are on the CPU."""
    return Mixing(*by_entry(_mixing, draws, len(Mixing._fields)))


def by_entry(figures: Callable[[np.ndarray], list[np.ndarray]], draws: Tensor, size: int) -> Tensor:
    """``[size, entries]``, from a function of ``[entries, chains, draws]``."""
    count, chains, entries = draws.shape
    found = np.full((size, entries), np.nan)
    width = max(1, _CHUNK_ENTRIES // (count * chains))
    for first in range(0, entries if count >= MIN_DRAWS else 0, width):
        check_time()
        part = draws[..., first : first + width].permute(2, 1, 0).cpu()
        part = part if part.dtype == torch.float64 else part.float()
        with np.errstate(all="ignore"):
            found[:, first : first + width] = figures(part.contiguous().numpy())
    return torch.from_numpy(found)


def effective_size(x: np.ndarray) -> np.ndarray:
    """Of the mean of ``[entries, chains, draws]`` in float32."""
    return _ess(_halves(x))


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[-1] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], 1)


def _mixing(x: np.ndarray) -> list[np.ndarray]:
    whole, x = x, _halves(x)
    scores, ordered = _normal_scores(x)
    # The halves of an odd chain lack its middle draw, which still counts for the tails' quantiles.
    everything = np.sort(whole.reshape(len(x), -1)) if whole.size > x.size else ordered

    def quantile(ordered: np.ndarray, level: float) -> np.ndarray:
        position = level * (ordered.shape[1] - 1)
        low, high = ordered[:, math.floor(position)], ordered[:, math.ceil(position)]
        return (low + position % 1 * (high - low))[:, None, None]

    folded, _ = _normal_scores(np.abs(x - quantile(ordered, 0.5)))
    r_hat = np.fmax(_r_hat(scores), _r_hat(folded))
    tails = [_ess((x <= quantile(everything, level)).astype(np.float32)) for level in _TAILS]
    varies = ordered[:, 0] < ordered[:, -1]
    return [np.where(varies, y, np.nan) for y in (r_hat, _ess(scores), np.minimum(*tails))]


def _normal_scores(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantiles of each entry's ranks, which ties share; and its sorted draws."""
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


def _r_hat(x: np.ndarray) -> np.ndarray:
    count = x.shape[-1]
    means = np.einsum("ecn->ec", x) / count
    within = (np.einsum("ecn,ecn->e", x, x) / x[0].size - np.square(means).mean(1)).clip(0)
    return np.sqrt((within + means.var(1, ddof=1)) / within * (count - 1) / count)


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, over ``[entries, chains, draws]``."""
    count, total, fft = x.shape[-1], x[0].size, scipy.fft
    means, length = np.einsum("ecn->ec", x) / count, fft.next_fast_len(2 * count, real=True)
    waves = fft.rfft(x - means[..., None], length).view(np.float32)
    power = np.einsum("ecf,ecf->ef", waves, waves).astype(np.float64)
    covariances = fft.irfft(power[:, ::2] + power[:, 1::2], length)[:, :count] / total
    variance = covariances[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlations = 1 - (covariances[:, :1] * count / (count - 1) - covariances) / variance
    correlations[:, 0] = 1
    last = (count - 3) // 2
    pairs = correlations[:, : 2 * last + 2].reshape(len(x), -1, 2).sum(-1)
    # The sum ends before the first pair that is not positive, and takes that one's even lag.
    is_summed = np.logical_and.accumulate(pairs[:, :last] > 0, 1)
    end, rows = is_summed.sum(1), np.arange(len(x))
    even = correlations[rows, 2 * end]
    even = np.where(pairs[rows, end] >= 0, even, even.clip(0))
    time = 2 * np.minimum.accumulate(pairs[:, :last], 1).sum(1, where=is_summed) - 1 + even
    return np.where(variance[:, 0] > 0, total / time.clip(1 / math.log10(total)), total)
