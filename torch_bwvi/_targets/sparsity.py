"""Find which entries of a target's Hessian are not zero, from the target alone, and check them.

A product of the Hessian with the indicator of some columns is non-zero in just the rows that touch
one of them. Rows that touch nearly any few columns are the globals. For the rest, a regular pattern
is guessed from a few columns; any other is decoded from the columns' remainders modulo a few
primes, in a few times sqrt(d) products. Either way, fresh random products check the result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._core.randomness import randn
from ..families import Particles
from ..families.nodes import signs
from ..families.sparse import Pattern
from ..families.sparse.pattern import Indices
from . import dense_directions
from .target import Target

#: Up to this dimension every column is probed alone.
_EXHAUSTIVE = 200
#: A row is global if it touches all but one of this many random sets of columns, of the second
#: size. One that touches a tenth of all columns nearly always does.
_SETS, _SET_SIZE = 8, 32
#: With more globals than this, or a typical row with more entries, a Hessian is not sparse.
_MAX_GLOBALS, _MAX_DEGREE = 300, 200
#: Rows that touch this many sets may belong to a dense term of low rank. So many such terms are
#: looked for, until the third number of searches has failed.
_SUSPECT, _MAX_TERMS, _SUM_TRIES = 2, 8, 3
#: What is left of such a term, once subtracted, is rounding below this many units of it; or
#: the second number, where its weights were measured at another point.
_SUM_ROUNDING, _FOLLOWED_ROUNDING = 8, 40
#: Columns from which the diagonals of a regular pattern are guessed, and the most diagonals.
_SAMPLE, _MAX_DIAGONALS = 12, 24
#: The most candidate entries, and primes. Each prime leaves a third of the false candidates or
#: less.
_MAX_CANDIDATES, _MAX_PRIMES = 3e7, 8
#: The most entries of the products that are held at once.
_CHUNK_ENTRIES = 2**22
#: What a pattern may leave unexplained of a row, relative to the rest of the row: for
#: second derivatives, and for differences of gradients, whose rounding is worse.
_EXACT, _DIFFERENCED = 1e-4, 1e-3
#: Second derivatives miss a kink if, along a chord, they miss this share of the change in gradient.
_KINK = 0.02


class Hessian:
    """Products with the Hessian at one random point of ``q``, in units of its conditional
    scales."""

    def __init__(
        self,
        target: Target,
        q: Particles,
        generator: torch.Generator,
        tick: Callable[[int], object],
    ) -> None:
        q = q.heaviest()
        self.target, self.dim, self.generator, self._tick = target, q.dim, generator, tick
        self.point = q.place(randn((1, 1, q.dim), q.loc, generator))[0]
        self.units = q.covariance.conditional_scales[0]
        self.terms: list[tuple[np.ndarray, np.ndarray]] = []
        self._rounding = _SUM_ROUNDING
        self.rng = np.random.default_rng(
            int(torch.randint(2**31, (), generator=generator, device=generator.device))
        )

    def deflate(self, sums: np.ndarray, strength: np.ndarray) -> None:
        """From now on, leave out the term ``-sums^T strength sums``."""
        self.terms.append((sums, strength))

    def follow(self, pattern: Pattern) -> Hessian:
        """Leave out the sums of a known pattern, and no others."""
        self.terms, self._rounding = [], _FOLLOWED_ROUNDING
        if len(pattern.sums):
            (chosen, left, right), units = pattern.anchors, self.units.cpu().numpy()
            self.deflate(
                pattern.sums * units,
                -left @ (self.read(chosen) / units[chosen, None] / units) @ right,
            )
        return self

    def read(self, chosen: Indices) -> np.ndarray:
        """These columns, as rows."""
        index = torch.arange(self.dim, device=self.units.device)
        return (
            self((index == torch.from_numpy(chosen).to(index)[:, None]).to(self.units))
            .cpu()
            .numpy()
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        self._tick(len(vectors))
        steps, target = vectors * self.units, self.target
        if target.trusts_hessians:
            products = target.hessian_products(self.point, torch.ones_like(self.units[:1]), steps)
            if products is not None:
                return self._deflated(vectors, (products * self.units).nan_to_num(0.0))
            target.trusts_hessians = False
        # A step long enough to cross any kink nearby. What rounding could explain counts as zero.
        ahead, behind = (target.values_and_grads(self.point + k * steps)[1] for k in (4, -4))
        rounding = 30 * target.eps * (ahead.abs() + behind.abs())
        change = (ahead - behind).where((ahead - behind).abs() > rounding, 0.0)
        return (change * self.units / 8).nan_to_num(0.0)

    def _deflated(self, vectors: Tensor, products: Tensor) -> Tensor:
        rounding = torch.zeros_like(products[:1])
        for term in self.terms:
            sums, strength = (torch.from_numpy(x).to(products) for x in term)
            products = products + vectors @ sums.T @ strength @ sums
            sizes = (vectors.square() @ sums.square().T).sqrt()
            rounding = rounding + sizes @ strength.abs() @ sums.abs()
        slack = self._rounding * max(self.target.eps, 1e-12)
        return products.where(products.abs() > slack * rounding, 0.0) if self.terms else products

    def of_sets(self, labels: Indices, count: int) -> Iterator[Tensor]:
        """Products with random weights on the columns labelled 0, 1, ..., a chunk at a time."""
        like, given = self.units, torch.from_numpy(labels).to(self.units.device)
        weights = 1 + torch.rand(
            self.dim, generator=self.generator, dtype=like.dtype, device=like.device
        )
        weights = weights * signs((self.dim,), like, self.generator) / 1.5
        width = max(4, _CHUNK_ENTRIES // self.dim)
        for first in range(0, count, width):
            chunk = torch.arange(first, min(first + width, count), device=like.device)
            yield self((given == chunk.unsqueeze(-1)) * weights)

    def touching(self, labels: Indices, count: int) -> np.ndarray:
        """Which rows touch each set of columns, ``[count, d]``."""
        parts = [(x != 0).cpu().numpy() for x in self.of_sets(labels, count)]
        return np.concatenate([np.zeros((0, self.dim), dtype=bool), *parts])

    def columns(self, chosen: Indices) -> tuple[Indices, Indices]:
        """The rows and the columns of all entries in the chosen columns."""
        labels = np.full(self.dim, -1)
        labels[chosen] = np.arange(len(chosen))
        which, rows = self.touching(labels, len(chosen)).nonzero()
        return rows, chosen[which]


def find_pattern(hessian: Hessian) -> Pattern | None:
    """The pattern at one point, or None if it is not sparse."""
    dim, hessian.terms = hessian.dim, []
    if dim <= _EXHAUSTIVE:
        return _with_globals(dim, *hessian.columns(np.arange(dim)))
    labels = np.full(dim, -1)
    size = min(_SET_SIZE, dim // 64)
    labels[hessian.rng.permutation(dim)[: _SETS * size]] = np.arange(_SETS * size) % _SETS
    counts, failures = hessian.touching(labels, _SETS).sum(0), 0
    while failures < _SUM_TRIES and len(hessian.terms) < _MAX_TERMS:
        # The latents of a dense term are the busiest, apart from the few globals.
        least = max(_SUSPECT, np.sort(counts)[-dense_directions.MIN_COVERED] - 1)
        suspects = np.flatnonzero(counts >= least)
        if len(suspects) < dense_directions.MIN_COVERED or not hessian.target.trusts_hessians:
            break
        if (
            term := dense_directions.find(hessian.read, suspects, hessian.rng, hessian.target.eps)
        ) is None:
            failures += 1
        else:
            hessian.deflate(*term)
            counts = hessian.touching(labels, _SETS).sum(0)
    pattern = _around_globals(hessian, np.flatnonzero(counts >= _SETS - 1))
    if pattern is None or not hessian.terms:
        return pattern
    sums = np.concatenate([sums for sums, _ in hessian.terms])
    return pattern.with_sums(sums / hessian.units.cpu().numpy())


def _around_globals(hessian: Hessian, busy: Indices) -> Pattern | None:
    dim = hessian.dim
    if len(busy) > _MAX_GLOBALS:
        return None
    known = hessian.columns(busy)
    others = np.delete(np.arange(dim), busy)
    rows, columns = hessian.columns(hessian.rng.permutation(others)[:_SAMPLE])
    local = ~np.isin(rows, busy)
    degree = np.median(np.unique(columns[local], return_counts=True)[1]) if local.any() else 0
    if degree > _MAX_DEGREE:
        return None

    offsets = np.unique(np.abs(rows - columns)[local])
    if len(offsets) <= _MAX_DIAGONALS:
        first = np.tile(others, len(offsets))
        second = first + np.repeat(offsets, len(others))
        guess = Pattern.of(dim, busy, first[second < dim], second[second < dim])
        guess = _pruned(hessian, guess)
        if is_complete(hessian, guess):
            return _merged(guess, known)
    decoded = _decode(hessian, busy, degree)
    return None if decoded is None else _merged(_pruned(hessian, decoded), known)


def _merged(pattern: Pattern, known: tuple[Indices, Indices]) -> Pattern:
    rows, columns = (
        np.concatenate(x) for x in zip((pattern.first, pattern.second), known, strict=True)
    )
    return _with_globals(pattern.dim, rows, columns)


def _with_globals(dim: int, rows: Indices, columns: Indices) -> Pattern:
    """Globals touch a quarter of all latents, or are the few that touch very many more than
    most."""
    whole = Pattern.of(dim, rows[:0], rows, columns)
    degrees = whole.degrees
    rare = np.flatnonzero(degrees > max(100, 30 * np.median(degrees)))
    common = np.flatnonzero(degrees > max(4, dim / 4))
    globals_ = np.union1d(common, rare) if len(rare) <= len(common) + _SETS else common
    return Pattern.of(dim, globals_, whole.first, whole.second)


def _primes(least: int) -> Iterator[int]:
    return (n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def _decode(hessian: Hessian, skipped: Indices, degree: float) -> Pattern | None:
    """Candidates by the Chinese remainder theorem from two primes, which further primes thin out.
    No entry is ever lost, and a false one only costs time."""
    dim, index = hessian.dim, np.arange(hessian.dim)
    primes = _primes(max(math.isqrt(dim) + 1, int(6 * degree)))

    def hits(prime: int) -> np.ndarray:
        labels = index % prime
        labels[skipped] = -1
        found = hessian.touching(labels, prime)
        found[:, skipped] = False
        return found

    a, b = next(primes), next(primes)
    by_a, by_b = hits(a), hits(b)
    (rows_a, left), (rows_b, right) = by_a.T.nonzero(), by_b.T.nonzero()
    counts = np.bincount(rows_b, minlength=dim)
    starts, repeats = np.cumsum(counts) - counts, counts[rows_a]
    if repeats.sum() > _MAX_CANDIDATES:
        return None
    rows, left = np.repeat(rows_a, repeats), np.repeat(left, repeats)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    columns = left + a * ((right[starts[rows] + within] - left) * pow(a, -1, b) % b)
    keep = (rows < columns) & (columns < dim)
    rows, columns = rows[keep], columns[keep]
    keep = by_a[rows % a, columns] & by_b[rows % b, columns]  # the Hessian is symmetric
    rows, columns = rows[keep], columns[keep]
    # Each entry accounts for two hits, less those that share one.
    for prime in itertools.islice(primes, _MAX_PRIMES):
        if len(rows) <= 0.55 * len(rows_a) and prime > dim**0.5 > 100:
            break
        found = hits(prime)
        keep = found[columns % prime, rows] & found[rows % prime, columns]
        rows, columns = rows[keep], columns[keep]
        if keep.mean() > 0.8 if len(keep) else True:
            break
    return Pattern.of(dim, skipped, rows, columns)


def _pruned(hessian: Hessian, pattern: Pattern) -> Pattern:
    """Without the entries that are zero."""
    if not len(pattern.first):
        return pattern
    colours, rows, columns = pattern.colouring
    keep = hessian.touching(colours, pattern.colouring.size)[colours[columns], rows]
    if keep.all():
        return pattern
    return Pattern(pattern.dim, pattern.globals_, pattern.first[keep], pattern.second[keep])


def is_complete(hessian: Hessian, pattern: Pattern) -> bool:
    """Whether the Hessian has no entry outside the pattern.

    Each check probes a random set of columns, and looks at the rows that the pattern says touch
    none of them. No value is compared with another, so it holds for differences of gradients too.
    """
    dim, graph, rng = pattern.dim, pattern.graph().astype(np.float32), hessian.rng
    count = int(min(4 * (pattern.degrees.mean() + 1), 64)) + 2
    labels = rng.integers(count, size=dim)
    labels[pattern.globals_] = -1
    worst, scale = np.zeros(dim), np.zeros(dim)
    products = (x for chunk in hessian.of_sets(labels, count) for x in chunk.abs().cpu().numpy())
    for label, found in enumerate(products):
        chosen = labels == label
        expected = chosen | (graph @ chosen.astype(np.float32) > 0)
        worst, scale = np.maximum(worst, found * ~expected), np.maximum(scale, found)
    worst[pattern.globals_] = 0
    slack = _EXACT if hessian.target.trusts_hessians else _DIFFERENCED
    return bool((worst <= slack * scale).all())


def check_hessians(target: Target, q: Particles, generator: torch.Generator) -> None:
    """Stop trusting second derivatives that miss part of the change in gradient along a chord."""
    if not target.trusts_hessians:
        return
    q = q.heaviest()
    offsets = q.covariance.colour(randn((1, 2, q.dim), q.loc, generator))[0]
    centre, chord = q.loc + offsets[:1], 0.3 * offsets[1:]
    # Two-point Gauss-Legendre quadrature, which is exact for a gradient of degree four.
    inner = centre + torch.cat([chord, -chord]) / math.sqrt(3)
    products = target.hessian_products(inner, torch.ones_like(inner[:, 0]), chord)
    if products is not None:
        ahead, behind = target.values_and_grads(centre + torch.cat([chord, -chord]))[1]
        missed, size = (ahead - behind - products[0]) * chord[0], (products[0] * chord[0]).abs()
        rounding = 100 * target.eps * ((ahead.abs() + behind.abs()) * chord[0].abs() + size)
        missed = (missed.abs() - rounding - _KINK * size).clamp(min=0).nan_to_num(0.0, 0.0)
        # Against the curvature of one latent, which is what a missed kink would distort.
        if not missed.sum() > _KINK * math.sqrt(q.dim) * size.nan_to_num(0.0, 0.0).mean():
            return
    target.trusts_hessians = False
